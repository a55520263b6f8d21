"""One part of a model: its shape, draws in the shape of its data, and its log density entry by entry."""

import contextlib
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.data.values import full_shape
from entropy_hmc._model.families import event_rank, family
from entropy_hmc._nests import flatten_named

Shape = tuple[int, ...]


def shapes_of(name: str, part: tfd.Distribution) -> dict[str, Shape]:
    """The shape of each tensor of one draw. Needs eager mode."""
    if tf.nest.is_nested(part.dtype):
        return {key: tuple(leaf.shape) for key, leaf in flatten_named(part.sample(seed=(0, 0)), name).items()}
    return {name: full_shape(part)}


def fits(own: Shape, shape: Shape) -> bool:
    """Whether data of `shape` are one draw of a part of shape `own`, or repeat it."""
    return len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))


def draw(part: tfd.Distribution, own: Shape, shape: Shape, seed: Any) -> Any:
    """Draws a value of `shape`, with separate noise for every entry that repeats the part."""
    extra = len(shape) - len(own)
    if shape[extra:] != own:
        part = tfd.BatchBroadcast(part, to_shape=shape[extra : len(shape) - part.event_shape.rank])
    return part.sample(shape[:extra], seed=seed)


def without_nan(part: tfd.Distribution) -> tuple[tfd.Distribution, tf.Tensor]:
    """The part with ones for the NaN among its parameters, and which entries of its value those would reach.

    TFP's samplers turn NaN into a certain zero, or never return. A mask may hide it on purpose.
    """
    changes, is_void, kind = {}, tf.constant(False), family(part)
    is_entrywise = kind in ("Independent", "BatchBroadcast") or (
        kind == "TransformedDistribution" and _acts_entrywise(part.bijector)
    )
    for key, given in part.parameters.items() if kind not in ("", "Masked") else ():
        listed = given if isinstance(given, list | tuple) else [given]
        if listed and all(isinstance(x, tfd.Distribution) for x in listed):
            inner, voids = zip(*map(without_nan, listed), strict=True)
            changes[key] = list(inner) if listed is given else inner[0]
            is_void |= voids[0] if is_entrywise else tf.reduce_any(list(map(tf.reduce_any, voids)))
        elif isinstance(given, tf.Tensor | np.ndarray) and tf.as_dtype(given.dtype).is_floating:
            is_nan = tf.math.is_nan(given)
            if tf.is_symbolic_tensor(given) or np.isnan(given).any():
                changes[key] = tf.where(is_nan, tf.ones_like(given), given)
                is_void |= _by_event(part, key, is_nan)
    return (part.copy(**changes) if changes else part), is_void


def _by_event(part: tfd.Distribution, key: str, is_nan: tf.Tensor) -> tf.Tensor:
    """In a shape that broadcasts against the part's value."""
    rank = None
    with contextlib.suppress(NotImplementedError, KeyError):
        rank = type(part).parameter_properties()[key].event_ndims
    if not isinstance(rank, int) or tf.nest.is_nested(part.dtype):
        return tf.reduce_any(is_nan)
    return tf.reduce_any(is_nan, list(range(-rank, 0)))[(..., *[None] * event_rank(part))]


def pointwise_log_prob(part: tfd.Distribution, value: tf.Tensor) -> tf.Tensor:
    """The log density of each independent entry, in the order of the value's axes, which must all be there.

    Wrappers that only sum independent terms are undone. A part with a joint event gives one number for each event.
    """
    if family(part) in ("Independent", "BatchBroadcast"):
        return pointwise_log_prob(part.distribution, value)
    if family(part) == "Sample":
        first = value.shape.rank - part.event_shape.rank
        count = part.event_shape.rank - part.distribution.event_shape.rank
        axes, leading = list(range(first, first + count)), list(range(count))
        inner = pointwise_log_prob(part.distribution, _move_axes(value, axes, leading))
        return _move_axes(inner, leading, axes)
    if family(part) == "Masked" and part.event_shape.rank:
        inner = pointwise_log_prob(part.distribution, value)
        added = inner.shape.rank - value.shape.rank + part.event_shape.rank
        return tf.where(tf.convert_to_tensor(part.validity_mask)[(..., *[None] * added)], inner, 0)
    if family(part) == "TransformedDistribution" and part.event_shape.rank and _acts_entrywise(part.bijector):
        before = part.bijector.inverse(value)
        if not isinstance(before, tuple):  # As from a bijector that is not injective, such as AbsoluteValue.
            inner = pointwise_log_prob(part.distribution, before)
            # Of one whole event TFP's own density knows better: that of counts has no Jacobian.
            if (rank := value.shape.rank - inner.shape.rank) < part.event_shape.rank:
                return inner + part.bijector.inverse_log_det_jacobian(value, rank)
    return part.log_prob(value)


def _acts_entrywise(bijector: Any) -> bool:
    return bijector.forward_min_event_ndims == bijector.inverse_min_event_ndims == 0


def _move_axes(x: tf.Tensor, sources: list[int], destinations: list[int]) -> tf.Tensor:
    order = [axis for axis in range(x.shape.rank) if axis not in sources]
    for source, destination in zip(sources, destinations, strict=True):
        order.insert(destination, source)
    return tf.transpose(x, order)
