"""The map from unconstrained reals onto a part's support.

That of a wrapper is built from that of the distribution within, since TFP's default for a wrapper can have a wrong
Jacobian. An innermost family has TFP's default, except where that is faulty or slow.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._model import bijectors
from entropy_hmc._model.bijectors import Support
from entropy_hmc._model.families import (
    ON_SPHERE,
    batch_rank,
    event_rank,
    family,
    family_defining,
    is_fixed,
    is_open,
    unwrap,
    within,
)

# The support of an innermost family, given the wrappers around it from the outside in.
Innermost = Callable[[tfd.Distribution, tuple[tfd.Distribution, ...]], Support]


class NoSupport(ValueError):
    """No map reaches a part's support. The text follows the part's name."""


class NotContinuous(NoSupport):
    """A part is discrete, or has no default bijector."""

    def __init__(self, text: str = "") -> None:
        super().__init__(
            text
            or "is a latent variable that is discrete, or for whose support TFP has no default bijector, and HMC "
            "needs gradients. If it is data, give its value in `observed`. If it is discrete, sum it out, for instance "
            "with tfd.MixtureSameFamily. Otherwise write an unconstrained log density and pass that with "
            "`initial_state`."
        )


def support_kind(part: tfd.Distribution) -> str:
    """The family that gives a part its support. A subclass has its parent's, unless it has a bijector of its own."""
    return family_defining(part, "_default_event_space_bijector")


def innermost_support(part: tfd.Distribution, wrappers: tuple[tfd.Distribution, ...] = ()) -> Support:
    kind = support_kind(part)
    if kind == "WishartLinearOperator":  # TFP's adds a float32 constant to the diagonal, and so fails in float64.
        factors = bijectors.onto(tfb.FillScaleTriL(tfb.Exp(), diag_shift=None), 2)
        return bijectors.gram_matrix(factors, False, part.input_output_cholesky)
    if kind == "LKJ":  # TFP's counts the fixed diagonal in its Jacobian, which adds 1/2 to the concentration.
        return bijectors.gram_matrix(bijectors.onto(tfb.CorrelationCholesky(), 2), True, part.input_output_cholesky)
    if kind in ("TruncatedNormal", "TruncatedCauchy"):  # TFP's is NaN with an open bound.
        return bijectors.interval(tf.convert_to_tensor(part.low), tf.convert_to_tensor(part.high))
    if kind == "InverseGaussian":  # TFP's fails in float64.
        return bijectors.onto(tfb.Chain([tfb.Reciprocal(), tfb.Exp()]), 0)
    if kind == "Chi":  # The logarithm of the square.
        return bijectors.onto(tfb.Chain([part.bijector, tfb.Exp()]), 0)
    if kind == "VonMises":  # TFP's has a seam at ±π.
        return bijectors.angle()
    if kind in ON_SPHERE:  # TFP's reaches only the positive orthant.
        return bijectors.direction()
    return default_support(part, _on_log_scale)


def default_support(part: tfd.Distribution, change: Callable[[tfb.Bijector], tfb.Bijector] = lambda x: x) -> Support:
    try:
        bijector = part.experimental_default_event_space_bijector()
    except NotImplementedError:
        bijector = None
    if bijector is None:
        raise NotContinuous
    name = family(bijector := change(bijector))
    if name == "Identity":
        return bijectors.real(event_rank(part))
    if name == "Sigmoid":
        return bijectors.summed(bijectors.sigmoid(bijector.low, bijector.high), event_rank(part))
    return bijectors.onto(bijector, event_rank(part), name if name in ("Exp", "SoftmaxCentered") else "")


def _on_log_scale(bijector: tfb.Bijector) -> tfb.Bijector:
    """Replaces a Softplus of all the reals by Exp.

    Softplus is linear above one, so a scale of 40,000 in raw units lies 40,000 units from the start instead of ten.
    """
    if family(bijector) == "Softplus" and bijector.low is None and bijector.hinge_softness is None:
        return tfb.Exp()
    if family(bijector) == "Chain" and bijector.bijectors:
        *outer, first = bijector.bijectors
        return bijector if (new := _on_log_scale(first)) is first else tfb.Chain([*outer, new])
    return bijector


def support_of(name: str, part: tfd.Distribution, innermost: Innermost = innermost_support) -> Support:
    """Returns the map for a latent part, or says why the part cannot be sampled."""
    try:
        if not all(tf.as_dtype(dtype).is_floating for dtype in tf.nest.flatten(part.dtype)):
            raise NotContinuous
        return _support(part, innermost, ())
    except NoSupport as refusal:
        raise type(refusal)(f"'{name}' ({type(part).__name__}) {refusal}") from refusal.__cause__


def _support(part: tfd.Distribution, innermost: Innermost, wrappers: tuple[tfd.Distribution, ...]) -> Support:
    def inner(held: tfd.Distribution) -> Support:
        support = _support(held, innermost, (*wrappers, part))
        if tf.nest.is_nested(support.rank):
            raise NoSupport("wraps a transformed joint distribution. Make each of its parts a part of the model.")
        return support

    kind = support_kind(part)
    if kind == "Blockwise":
        raise NoSupport("is a latent Blockwise, whose bijector in TFP fails. Make each block a part.")
    if kind == "TransformedDistribution" and not tf.nest.is_nested(part.distribution.dtype):
        return bijectors.through(part.bijector, inner(part.distribution), event_rank(part.distribution))
    if tf.nest.is_nested(part.dtype) or kind == "TransformedDistribution":
        return _structured_support(part)
    if kind in ("Mixture", "MixtureSameFamily"):
        return _common_support(part, inner)
    if kind == "MarkovChain":
        return _path_support(part, inner)
    if kind == "Autoregressive":
        return inner(part.distribution_fn(*([] if part.sample0 is None else [part.sample0])))
    if kind not in ("Independent", "Sample", "BatchBroadcast", "BatchReshape", "Masked"):
        return innermost(part, wrappers)
    held, support = part.distribution, inner(part.distribution)
    count = event_rank(part) - event_rank(held)
    if kind == "Masked":
        is_given = not getattr(part.safe_sample_fn, "__module__", "").startswith("tensorflow_probability")
        filler = tf.stop_gradient(part.safe_sample_fn(held)) if is_given else None
        return bijectors.masked(support, tf.convert_to_tensor(part.validity_mask), event_rank(held), filler)
    if kind == "BatchReshape" and not support.name:
        return bijectors.reshaped(support, tuple(held.batch_shape), tuple(part.batch_shape), event_rank(held))
    if kind == "Sample" and batch_rank(held) and not support.name:
        return bijectors.repeated(support, count, event_rank(held))
    return bijectors.summed(support, count)


def _structured_support(part: tfd.Distribution) -> Support:
    """Around a joint distribution it is TFP's own bijector.

    The check sees if its Jacobian is wrong, but not that it reaches only a corner of a sphere.
    """
    cure = "Make each of its parts a part of the model, with the repeated shape if it has one."
    if any(support_kind(inner) in ON_SPHERE for inner in _within_joints(part)):
        raise NoSupport(f"wraps a joint distribution that holds a direction. {cure}")
    try:
        bijector = part.experimental_default_event_space_bijector()
        support = bijectors.onto(bijector, tf.nest.map_structure(lambda shape: shape.rank, part.event_shape))
        if tf.executing_eagerly():  # Some fail only when they are used, and some only in a graph.
            free = support.inverse(part.sample(seed=(0, 0)))
            trace_model(support.forward, free)(free)
        return support
    except (TypeError, ValueError, AttributeError, NotImplementedError, tf.errors.InvalidArgumentError) as error:
        raise NoSupport(f"wraps a joint distribution, and TFP failed to build the default bijector. {cure}") from error


def _within_joints(part: tfd.Distribution) -> Iterator[tfd.Distribution]:
    for inner in within(part):
        yield inner
        if isinstance(inner, tfd.JointDistribution):
            for made in tf.nest.flatten(inner.sample_distributions(seed=(0, 0))[0]):
                yield from _within_joints(made)


def _common_support(mixture: tfd.Distribution, inner: Callable[[tfd.Distribution], Support]) -> Support:
    """TFP gives mixtures no bijector. Stacked components lie along the last axis of one distribution's batch."""
    is_stacked = support_kind(mixture) == "MixtureSameFamily"
    components = [mixture.components_distribution] if is_stacked else mixture.components
    if any(map(is_fixed, components)):
        raise NotContinuous
    supports = list(map(inner, components))
    if supports[0].name and len({support.name for support in supports}) == 1:
        return supports[0]
    for component, support in zip(components, supports, strict=True):
        is_masked = any(family(held) == "Masked" for held in within(component))
        if is_masked or event_rank(unwrap(component).core) or support.rank != event_rank(component):
            raise NotContinuous(
                "is a latent mixture whose support is no interval for each element. Mix on the reals, and put the "
                "bijector around the mixture."
            )
    ends = tf.concat([_ends(*pair, is_stacked) for pair in zip(components, supports, strict=True)], 1)
    if tf.executing_eagerly() and not np.allclose(ends, ends[:, :1], atol=0):
        raise NoSupport(
            "is a latent mixture whose components have different supports, so that its density jumps. Give them one "
            "support, or write an unconstrained log density and pass that with `initial_state`."
        )
    support = bijectors.interval(tf.reduce_min(ends[0], 0), tf.reduce_max(ends[1], 0))
    return bijectors.summed(support, event_rank(mixture))


def _ends(component: tfd.Distribution, support: Support, is_stacked: bool) -> tf.Tensor:
    """Returns the bounds of elementwise supports as [2, components, ...]."""
    far = _filled(component, math.inf)
    left, right = support.forward(-far).value, support.forward(far).value
    ends = [tf.where(is_open(x), tf.sign(x) * far, x) for x in (tf.minimum(left, right), tf.maximum(left, right))]
    return tf.stack([tf.stack(tf.unstack(x, axis=-1 - event_rank(component))) if is_stacked else x[None] for x in ends])


def _path_support(chain: tfd.Distribution, inner: Callable[[tfd.Distribution], Support]) -> Support:
    """The steps have one support whatever the state before them, so a single call maps them all."""
    prior, count = chain.initial_state_prior, int(tf.get_static_value(chain.num_steps)) - 1

    def steps_from(states: tf.Tensor) -> Support:
        return inner(chain.transition_fn(tf.range(count), states))

    if is_fixed(prior):
        first = start = prior.mean()
    else:
        first = inner(prior)
        shape = tuple(size or 1 for size in _filled(prior, 0).shape)
        start = first.forward(tf.zeros(first.shape(shape), prior.dtype)).value
    states = tf.repeat(start[None], count, 0)

    @functools.cache
    def steps_with(num_new_axes: int) -> Support:
        return steps_from(states[(slice(None), *[None] * num_new_axes)])

    def steps_for(rank: int) -> Support:
        return steps_with(max(rank + event_rank(prior) - start.shape.rank, 0))

    steps = steps_for(0)
    if steps.name and isinstance(first, Support) and first.name == steps.name:
        return bijectors.summed(steps, 1)
    if tf.executing_eagerly():
        free = tf.fill(steps.shape(tuple(states.shape)), tf.constant(0.3, start.dtype))
        moved = steps.forward(free).value
        is_alike = first is start or first.shape(tuple(start.shape)) == tuple(free.shape[1:])
        if not (is_alike and np.array_equal(moved, steps_from(moved).forward(free).value)):
            raise NoSupport(
                "is a latent Markov chain whose support moves with its state, or has another dimension at the start. "
                "Make its steps the latent part, and build the path from them as a tfd.Deterministic."
            )
    return bijectors.path(first, steps_for, event_rank(prior))


def _filled(part: tfd.Distribution, number: float) -> tf.Tensor:
    return tf.fill(
        tf.concat([part.batch_shape_tensor(), part.event_shape_tensor()], 0), tf.constant(number, part.dtype)
    )
