"""One step of Adam down the misfit of a hierarchical map, on stored points.

Half the misfit |z - g̃|² is, up to a constant, the sum of two terms: minus the proposal's entropy to first order in the
curvature, |g̃|²/2 - log det J, and minus the log-likelihood of the draws under the map, |z|²/2 + log det J.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._arrays import finite_or_zero, mean_square, row, tamed
from entropy_hmc._learners.adam import AdamState, adam_step, initial_adam
from entropy_hmc._learners.hierarchy.replay import Replay
from entropy_hmc._learners.hierarchy.survey import MEAN_ABSOLUTE
from entropy_hmc._maps.base import BaseProducts, Factor
from entropy_hmc._maps.hierarchical.hierarchy import Bends, Hierarchy
from entropy_hmc._maps.hierarchical.modulation import NUM_FEATURES, Modulation

# All weights are in whitened units. Hundreds act on each coordinate, so the rate is a sixth of a linear factor's.
_RATE = 0.025
_ADAM = {"beta_1": 0.9, "beta_2": 0.98, "epsilon": 0.05}
# A warp has few weights, and far to go.
_WARP_PACE = 2.0
# A weight that the draws say nothing about returns to zero.
_RIDGE = 0.002
# The loss of a point is the logarithm of one plus its misfit over this, so that no point can outweigh the rest.
_ROBUST_MISFIT = 0.4


class Slope(NamedTuple):
    misfit: tf.Tensor  # of each row
    bends: Bends  # minus the gradient of the mean loss
    factor: BaseProducts  # and that in the factor
    tightness: tf.Tensor  # for each coordinate, its marginal scale over its conditional one


def _transposed(factor: Factor, x: tf.Tensor) -> tf.Tensor:
    """Cᵀx, whose gradient does not go through the loops of a band."""

    @tf.custom_gradient
    def product(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
        return factor.apply_transpose(tf.stop_gradient(x)), factor.apply

    return product(x)


def slope_at(hierarchy: Hierarchy, rows: Replay) -> Slope:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(hierarchy.bends)
        at = hierarchy.inverse(rows.position)
        outer_force = hierarchy.force_after_factor(at, rows.gradient)
        force = _transposed(hierarchy.factor, outer_force)
        residual = at.z - hierarchy.force_from_factor(at, force)
    known = tf.where(residual == residual, tamed(residual), tf.constant(1e15, residual.dtype))
    misfit = mean_square(known)
    cotangent = known * (-1 / rows.position.shape[-2] / (1 + misfit / _ROBUST_MISFIT))[..., None]
    bends, of_position, of_force = tape.gradient(residual, (hierarchy.bends, at.before_factor, force), cotangent)
    # C ← C(I + E) takes w to (I - E)w and the force f to (I + E)ᵀf.
    left, right = (tamed(tf.concat(x, -2)) for x in ([-of_position, force], [at.before_factor, of_force]))
    sizes = [tf.reduce_mean(tf.maximum(x, -x), -2) for x in map(tamed, (at.after_factor, outer_force))]
    tightness = tf.maximum(MEAN_ABSOLUTE**-2 * sizes[0] * sizes[1], 1.0)
    return Slope(misfit, bends, BaseProducts(left, right, tf.zeros((), left.dtype)), tightness)


def _row_counts(bends: Bends) -> list[int]:
    return [math.prod(x.shape) // math.prod(bends.shift.shape) for x in tf.nest.flatten(bends)]


def _table(bends: Bends) -> tf.Tensor:
    """All the weights as rows of length d, so that Adam compiles once for them."""
    *groups, dim = bends.shift.shape
    return tf.concat([tf.reshape(x, [*groups, -1, dim]) for x in tf.nest.flatten(bends)], -2)


def initial_optimiser(hierarchy: Hierarchy) -> AdamState:
    return initial_adam((tf.zeros_like(_table(hierarchy.bends)), hierarchy.factor.zero_step()))


def with_drivers(hierarchy: Hierarchy, drivers: tf.Tensor) -> Hierarchy:
    """A driver is not modulated itself."""
    bends, follows = hierarchy.bends, row(tf.concat([1 - tf.reduce_sum(drivers, -2)] * NUM_FEATURES, -1))
    inner, outer = (Modulation(*(follows * x for x in weights)) for weights in (bends.inner, bends.outer))
    return hierarchy._replace(drivers=drivers, bends=bends._replace(inner=inner, outer=outer))


def descend(
    hierarchy: Hierarchy, adam: AdamState, rows: Replay, count: tf.Tensor, pace: tf.Tensor
) -> tuple[Hierarchy, AdamState, tf.Tensor]:
    """The map and its optimiser after their `count`-th step, and each row's misfit before it."""
    slope, bends = slope_at(hierarchy, rows), hierarchy.bends
    counts, leaves = _row_counts(bends), tf.nest.flatten(bends)
    owners = np.repeat([name for name, part in bends._asdict().items() for _ in tf.nest.flatten(part)], counts)[:, None]

    # The outer weights are in units of a coordinate's marginal scale, but must move in those of its conditional one.
    one, follows = tf.ones((), count.dtype), row(1 - tf.reduce_sum(hierarchy.drivers, -2))
    unit = tf.where(owners == "inner", follows, tf.where(owners == "outer", follows / row(slope.tightness), one))
    weights = _table(bends)
    factor_gradient, take = hierarchy.factor.project(slope.factor)
    gradient = unit * finite_or_zero(_table(slope.bends)) - _RIDGE * weights
    (step, factor_step), adam = adam_step(adam, (gradient, factor_gradient), count, _RATE * pace, **_ADAM)
    weights += tf.where(owners == "warp", _WARP_PACE * one, unit) * step
    parts = [tf.reshape(part, x.shape) for part, x in zip(tf.split(weights, counts, -2), leaves, strict=True)]
    return (
        hierarchy._replace(bends=tf.nest.pack_sequence_as(bends, parts), factor=take(factor_step)),
        adam,
        slope.misfit,
    )
