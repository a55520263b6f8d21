"""One step of Adam on a hierarchical map, down its Fisher divergence at stored points."""

import math
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import clipped, custom_gradient, finite_or_zero, row
from entropy_hmc._core.learners.adam import AdamState, initial_adam
from entropy_hmc._core.learners.fisher import descent_step, fisher_slope
from entropy_hmc._core.learners.hierarchy.survey import MEAN_ABSOLUTE
from entropy_hmc._core.learners.history import History
from entropy_hmc._core.maps.base import BaseProducts, Factor
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy, NonlinearWeights
from entropy_hmc._core.maps.hierarchical.modulation import Conditional, Modulation
from entropy_hmc._core.maps.hierarchical.warp import Warp

# All weights move in whitened units. Hundreds act on each coordinate, so the rate is a sixth of a linear factor's.
_RATE = 0.025
# A gradient below this takes a proportionally smaller step, so that the weights come to rest.
_EPSILON = 0.05
# Warps and log scales have far to go. If a log scale lags, the other weights bend to a funnel that is not there.
_FAST_PACE = 2.0
# The noise in every follower's slopes adds up in a driver's force. Beyond this many, each moves more slowly.
_CROWD = 40
# A weight that the draws say nothing about returns to zero.
_RIDGE = 0.005


class Slope(NamedTuple):
    fisher: tf.Tensor  # of each row
    bends: NonlinearWeights  # minus the gradient of the mean loss
    factor: BaseProducts  # and that in the factor
    units: NonlinearWeights  # how far each weight may move for a whitened unit


def _transposed(factor: Factor, x: tf.Tensor) -> tf.Tensor:
    """Cᵀx, whose gradient does not go through the loops of a band."""

    @custom_gradient
    def product(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
        return factor.apply_transpose(tf.stop_gradient(x)), factor.apply

    return product(x)


def slope_at(hierarchy: Hierarchy, rows: History, has_funnels: bool = True) -> Slope:
    """A driver's force is how a funnel shows, but it is noisy, and descending it shortens the driver's tails.

    So where sites have removed the funnels it is held fixed, and the drivers get the gradient of their likelihood.
    """
    one, follows = tf.ones_like(hierarchy.centre), _followers(hierarchy.drivers)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(hierarchy.bends)
        at = hierarchy.inverse(rows.position)
        passed = at.tape
        outer_force = hierarchy.force_after_factor(passed, rows.gradient)
        force = _transposed(hierarchy.factor, outer_force)
        pulled = hierarchy.force_from_factor(passed, force)
        residual = at.z - (pulled if has_funnels else tf.where(follows > 0, pulled, tf.stop_gradient(pulled)))
    fisher, (bends, of_position, of_force) = fisher_slope(tape, residual, (hierarchy.bends, at.before_factor, force))
    # C ← C(I + E) takes w to (I - E)w and the force f to (I + E)ᵀf.
    left, right = (clipped(tf.concat(x, -2)) for x in ([-of_position, force], [at.before_factor, of_force]))
    # Until the outer log scale is learnt, it acts on values that are far wider than their conditional scale.
    tightness = tf.maximum(_mean(_size(at.after_factor)) * _mean(_size(outer_force)), 1.0)
    inner = _units(at.inner, force, row(one))
    outer = _units(at.outer, rows.gradient * row(hierarchy.scale), tightness)
    units = NonlinearWeights(Warp(*[_FAST_PACE * one] * 4), inner.only_for(follows), one, outer.only_for(follows))
    return Slope(fisher, bends, BaseProducts(left, right, tf.zeros((), left.dtype)), units)


def _size(x: tf.Tensor) -> tf.Tensor:
    x = clipped(x)
    return tf.maximum(x, -x) / MEAN_ABSOLUTE


def _mean(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(x, -2, keepdims=True)


def _followers(drivers: tf.Tensor) -> tf.Tensor:
    return 1 - tf.reduce_sum(drivers, -2, keepdims=True)


def _units(at: Conditional, gradient: tf.Tensor, tightness: tf.Tensor) -> Modulation:
    """A mean or an offset moves by the conditional scale where its step acts, which is one over the gradient there."""
    sizes = _size(tf.concat([gradient, gradient * at.scale], -1))
    reach = tf.square(at.steps.values) + 1e-6
    steps = tf.matmul(reach, sizes, transpose_a=True) / tf.reduce_sum(reach, -2)[..., None]
    log_scale, pace = _FAST_PACE / tightness, min(_CROWD / gradient.shape[-1], 1) ** 0.5
    hinges = tf.broadcast_to(pace * log_scale, [*steps.shape[:-1], log_scale.shape[-1]])
    return Modulation(hinges, log_scale, pace / tf.maximum(steps, 1.0), 1 / tf.maximum(_mean(sizes), 1.0))


def _row_counts(bends: NonlinearWeights) -> list[int]:
    return [math.prod(x.shape) // math.prod(bends.shift.shape) for x in tf.nest.flatten(bends)]


def _table(bends: NonlinearWeights) -> tf.Tensor:
    """All the weights as rows of length d, so that Adam compiles once for them."""
    *groups, dim = bends.shift.shape
    return tf.concat([tf.reshape(x, [*groups, -1, dim]) for x in tf.nest.flatten(bends)], -2)


def initial_optimiser(hierarchy: Hierarchy) -> AdamState:
    return initial_adam((tf.zeros_like(_table(hierarchy.bends)), hierarchy.factor.zero_step()))


def with_drivers(hierarchy: Hierarchy, drivers: tf.Tensor) -> Hierarchy:
    """A driver is not modulated itself."""
    bends = hierarchy.bends
    inner, outer = (weights.only_for(_followers(drivers)) for weights in (bends.inner, bends.outer))
    return hierarchy._replace(drivers=drivers, bends=bends._replace(inner=inner, outer=outer))


def descend(
    hierarchy: Hierarchy, adam: AdamState, rows: History, count: tf.Tensor, pace: tf.Tensor, has_funnels: bool = True
) -> tuple[Hierarchy, AdamState, tf.Tensor]:
    """The map and its optimiser after their `count`-th step, and each row's Fisher divergence before it."""
    slope, bends = slope_at(hierarchy, rows, has_funnels), hierarchy.bends
    counts, leaves = _row_counts(bends), tf.nest.flatten(bends)
    weights, unit = _table(bends), _table(slope.units)
    factor_gradient, take = hierarchy.factor.project(slope.factor)
    gradient = unit * finite_or_zero(_table(slope.bends)) - _RIDGE * weights
    (step, factor_step), adam = descent_step(adam, (gradient, factor_gradient), count, _RATE * pace, _EPSILON)
    weights += unit * step
    parts = [tf.reshape(part, x.shape) for part, x in zip(tf.split(weights, counts, -2), leaves, strict=True)]
    return (
        hierarchy._replace(bends=tf.nest.pack_sequence_as(bends, parts), factor=take(factor_step)),
        adam,
        slope.fisher,
    )
