"""The reference for a part whose plain `log_prob` will not do: one with gaps, or one whose values lie on a surface."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.families import event_rank, family, move_axis, within


def _sample_axes(part: tfd.Distribution, rank: int) -> list[int]:
    """The order that puts the axes of a `Sample` first, in a value of this rank."""
    own = range(rank - event_rank(part), rank - event_rank(part.distribution))
    return [*own, *(axis for axis in range(rank) if axis not in own)]


def log_prob_around_gaps(part: tfd.Distribution, value: tf.Tensor, gaps: tf.Tensor) -> tf.Tensor:
    if family(part) == "Sample":
        order = _sample_axes(part, value.shape.rank)
        value, gaps = tf.transpose(value, order), tf.transpose(gaps, order)
    if family(part) in ("Sample", "Independent", "BatchBroadcast"):
        return log_prob_around_gaps(part.distribution, value, gaps)
    terms = part.log_prob(value)
    return tf.where(tf.reduce_any(gaps, list(range(terms.shape.rank, gaps.shape.rank))), tf.zeros_like(terms), terms)


# TFP's density of these is not per area of the surface on which their values lie, but per volume of these functions.
_CHARTS: dict[str, Callable[[Any, tf.Tensor], tf.Tensor]] = {
    "CholeskyLKJ": lambda part, x: x - tf.linalg.band_part(x, 0, -1),
    "ExpRelaxedOneHotCategorical": lambda part, x: x - x[..., :1],
    **dict.fromkeys(
        ("LKJ", "WishartTriL", "WishartLinearOperator"),
        lambda part, x: tf.matmul(x, x, transpose_b=True) if part.input_output_cholesky else x,
    ),
}


def is_curved(part: tfd.Distribution) -> bool:
    """Whether a part whose values lie on a surface may have its density in another measure than that surface's area."""
    return any(family(inner) in (*_CHARTS, "TransformedDistribution") for inner in within(part))


def on_surface(part: tfd.Distribution, value: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The log density, and the numbers whose density it is, which have the value's axes in front of its events.

    TFP has no one measure for a transformed surface, so its base stands in.
    """
    kind, rank = family(part), value.shape.rank - event_rank(part)
    if kind == "TransformedDistribution" and not tf.nest.is_nested(part.distribution.dtype):
        return on_surface(part.distribution, part.bijector.inverse(value))
    if kind == "MarkovChain":
        states, batch = move_axis(value, rank, 0), value.shape[:rank]
        first = on_surface(part.initial_state_prior, states[0])
        rest = on_surface(part.transition_fn(tf.range(states.shape[0] - 1), states[:-1]), states[1:])
        charts = first[1], move_axis(rest[1], 0, rank)
        return first[0] + tf.reduce_sum(rest[0], 0), tf.concat([tf.reshape(x, [*batch, -1]) for x in charts], -1)
    if kind not in ("Sample", "Independent", "BatchBroadcast", "BatchReshape", "Masked"):
        for inner in within(part):
            if family(inner) in _CHARTS:
                return part.log_prob(value), _CHARTS[family(inner)](inner, value)
        return part.log_prob(value), value
    held, leading = part.distribution, value.shape[: value.shape.rank - event_rank(part.distribution)]
    if kind == "Sample":
        order = _sample_axes(part, value.shape.rank)
        log_prob, chart = on_surface(held, tf.transpose(value, order))
        back = list(np.argsort(order[: leading.rank]))
        log_prob, chart = (tf.transpose(x, [*back, *range(leading.rank, x.shape.rank)]) for x in (log_prob, chart))
    elif kind == "BatchReshape":
        log_prob, chart = on_surface(held, tf.reshape(value, [-1, *held.batch_shape, *held.event_shape]))
        log_prob, chart = tf.reshape(log_prob, leading), tf.reshape(chart, [*leading, -1])
    else:
        log_prob, chart = on_surface(held, value)
    if kind == "Masked":
        log_prob = tf.where(part.validity_mask, log_prob, tf.zeros_like(log_prob))
    return tf.reduce_sum(log_prob, list(range(rank, leading.rank))), chart
