"""Recognising TFP's own distributions, and seeing through the wrappers that only repeat or regroup one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

_WRAPPERS = ("Independent", "Sample", "BatchBroadcast")
POSITIVE = [
    "BetaQuotient",
    "Chi",
    "Chi2",
    "Exponential",
    "Gamma",
    "GammaGamma",
    "HalfNormal",
    "InverseGamma",
    "InverseGaussian",
    "LogLogistic",
    "LogNormal",
    "NoncentralChi2",
    "Weibull",
]
IN_UNIT_INTERVAL = ["Beta", "ContinuousBernoulli", "Kumaraswamy", "LogitNormal", "RelaxedBernoulli"]
ON_SPHERE = ["PowerSpherical", "SphericalUniform", "VonMisesFisher"]
# A parameter of these may set a bound of the support.
MOVABLE_BOUNDS = [
    "GeneralizedPareto",
    "Pareto",
    "TransformedDistribution",
    "TruncatedCauchy",
    "TruncatedNormal",
    "Uniform",
]


def family(thing: object) -> str:
    """Returns the name of a class of TFP's, mended or not, and "" for a user's own, whose density may be anything.

    `isinstance` does not serve: around a part that is no composite tensor, `tfd.Sample(...)` makes a `_Sample`.
    """
    return _name(type(thing))


def family_defining(thing: object, *methods: str) -> str:
    """As `family`, for the nearest of its classes that defines one of these methods."""
    return _name(next((kind for kind in type(thing).__mro__ if vars(kind).keys() & methods), object))


def _name(kind: type) -> str:
    return kind.__name__.lstrip("_") if kind.__module__.startswith(("tensorflow_probability.", "entropy_hmc.")) else ""


def has_own_density(part: tfd.Distribution) -> bool:
    """Whether it is a joint distribution whose subclass may make it other than the product of its parts."""
    return isinstance(part, tfd.JointDistribution) and not family_defining(part, "log_prob", "_log_prob")


def within(part: tfd.Distribution) -> Iterator[tfd.Distribution]:
    """The part, and all the distributions that it is made of. A Markov chain's steps and a joint's makers are not."""
    yield part
    for given in part.parameters.values():
        for inner in given if isinstance(given, list | tuple) else [given]:
            if isinstance(inner, tfd.Distribution) and inner is not part:
                yield from within(inner)


class Unwrapped(NamedTuple):
    """The distribution within some wrappers, and how its values are laid out in theirs.

    `tfd.Sample` puts its axes between the batch and the event, where they meet the parameters of a batch wrongly.
    Moved to the front, they broadcast.
    """

    core: tfd.Distribution
    moves: tuple[tuple[int, int], ...]  # From the outside in: how many axes move, and how many lie to their right.

    def to_core(self, value: tf.Tensor) -> tf.Tensor:
        return tf.transpose(value, self._order(len(value.shape))) if self.moves else value

    def from_core(self, value: tf.Tensor) -> tf.Tensor:
        return tf.transpose(value, np.argsort(self._order(len(value.shape)))) if self.moves else value

    def _order(self, rank: int) -> list[int]:
        order = list(range(rank))
        for count, to_the_right in self.moves:
            end = rank - to_the_right
            order = order[end - count : end] + order[: end - count] + order[end:]
        return order


def unwrap(part: tfd.Distribution) -> Unwrapped:
    moves = []
    while family(part) in _WRAPPERS:
        inner = part.distribution
        if family(part) == "Sample" and not tf.nest.is_nested(inner.dtype) and batch_rank(inner):
            moves.append((event_rank(part) - event_rank(inner), event_rank(inner)))
        part = inner
    return Unwrapped(part, tuple(moves))


def batch_rank(part: tfd.Distribution) -> int:
    rank = part.batch_shape.rank
    return part.batch_shape_tensor().shape[0] if rank is None else rank


def event_rank(part: tfd.Distribution) -> int:
    rank = part.event_shape.rank
    return part.event_shape_tensor().shape[0] if rank is None else rank


def is_fixed(part: tfd.Distribution) -> bool:
    return isinstance(unwrap(part).core, tfd.Deterministic | tfd.VectorDeterministic)


def is_open(bound: tf.Tensor) -> tf.Tensor:
    """Whether a bound stands for none: it is infinite, or so large that its square is."""
    return tf.abs(bound) > np.sqrt(bound.dtype.max)


def move_axis(x: tf.Tensor, source: int, destination: int) -> tf.Tensor:
    order = list(range(x.shape.rank))
    order.insert(destination, order.pop(source))
    return x if source == destination else tf.transpose(x, order)
