"""Whether the recent draws call for a hierarchical map, and which coordinates the others follow.

In a Gaussian no coordinate predicts the size of another's deviation or gradient, since both are symmetric about zero.
A scale does. Each candidate's squared covariances with all those sizes are summed over pairs of independent draws,
which leaves no bias however many coordinates there are, and costs O(d).
"""

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import blend, clipped, column, dot, normalised, repeated, row
from entropy_hmc._core.learners.history import History
from entropy_hmc._core.maps.base import Factor
from entropy_hmc._core.outliers import FAR
from entropy_hmc._core.schedule import MIN_LAG

# A driver's sum is this many standard errors above zero. Chains that mix slowly reach 8 by chance.
_MIN_SIGNIFICANCE = 10.0
# And it is at least this. A log scale with a standard deviation of 0.1 that governs ten effects has about 0.2.
_MIN_STRENGTH = 0.15
# Any driver will do to start the map, but each further one is a coordinate that can no longer follow the others.
_MIN_FURTHER_STRENGTH = 0.45
# A coordinate that the drivers explain but for this share of its variance has little to add. One whose gradient's size
# they explain by more than this share is an effect. It must stay free to follow them, though a chain that lingers where
# it is large can make it pass for a scale.
_SMALL_SHARE = 0.2
# No size counts as less than this share of the usual.
_LEAST_SIZE = 0.45
# A posterior is curved if no linear function of the position explains this share of the force. Below it, a linear map
# already gives a nearly independent draw in a step or two.
_MIN_CURVATURE = 0.03
MEAN_ABSOLUTE = 0.8  # of a standard normal


def _centred(x: tf.Tensor) -> tf.Tensor:
    return x - tf.reduce_mean(x, -2, keepdims=True)


def _standardised(x: tf.Tensor) -> tf.Tensor:
    x = _centred(clipped(x))
    return MEAN_ABSOLUTE * x / tf.maximum(tf.reduce_mean(tf.maximum(x, -x), -2, keepdims=True), 1e-30)


def unexplained_share(replay: History, factor: Factor) -> tf.Tensor:
    """Of the whitened force, by least squares. Unlike the Fisher divergence, it leaves out the factor's errors."""
    rows, dim = replay.position.shape[-2:]
    z, force = factor.solve(_centred(replay.position)), _centred(factor.apply_transpose(replay.gradient))
    gram = tf.matmul(z, z, transpose_a=True) + 1e-3 * tf.eye(dim, dtype=z.dtype)
    explained = tf.linalg.triangular_solve(tf.linalg.cholesky(gram), tf.matmul(z, force, transpose_a=True))
    shares = tf.reduce_sum(tf.square(explained), -2) / tf.reduce_sum(tf.square(force), -2)
    return (1 - tf.reduce_mean(shares, -1)) * rows / (rows - dim)


def is_curved(replay: History, factor: Factor) -> tf.Tensor:
    """For each group. With too few draws for a regression, only drivers can show that."""
    *groups, rows, dim = replay.position.shape
    return tf.zeros(groups, tf.bool) if 4 * dim > rows else unexplained_share(replay, factor) > _MIN_CURVATURE


def find_drivers(replay: History, rows_per_step: int, drivers: tf.Tensor) -> tf.Tensor:
    """`drivers` with its empty rows filled, greedily, for as long as some coordinate stands out."""
    (rows, dim), dtype = replay.position.shape[-2:], drivers.dtype
    offsets = tf.abs(tf.subtract(np.arange(rows, dtype=np.int32)[:, None], np.arange(rows, dtype=np.int32)))
    is_pair = tf.cast((offsets % rows_per_step != 0) | (offsets >= MIN_LAG * rows_per_step), dtype)
    position, gradient = tf.split(_standardised(tf.concat(replay, -1)), 2, -1)
    of_position, of_gradient = (tf.math.log(x * x + _LEAST_SIZE**2) for x in (position, gradient))
    # Where a coordinate is nearly independent of the rest, its two sizes share their noise.
    sizes = _centred(tf.concat([of_gradient, of_gradient - of_position], -1))
    candidates = _centred(tf.clip_by_value(position, -FAR, FAR))

    def variation(sizes: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.square(sizes[..., :dim]), -2)

    least_variation = (1 - _SMALL_SHARE) * variation(sizes)

    def choose(index: tf.Tensor, state: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, ...]:
        drivers, s, sizes = state
        kernel = is_pair * tf.matmul(sizes, sizes, transpose_b=True)
        total = tf.reduce_sum(s * tf.matmul(kernel, s), -2)
        error = tf.sqrt(2 * tf.reduce_sum(s * s * tf.matmul(kernel * kernel, s * s), -2))
        strength = total / rows**2 / tf.maximum(tf.reduce_mean(s * s, -2), _SMALL_SHARE)
        bar = blend(_MIN_STRENGTH, _MIN_FURTHER_STRENGTH, tf.cast(index > 0, dtype))
        is_free = variation(sizes) >= least_variation
        stands_out = tf.cast((total > _MIN_SIGNIFICANCE * error) & (strength > bar) & is_free, dtype)
        stands_out *= 1 - tf.reduce_sum(drivers, -2)
        best = tf.one_hot(tf.argmax(stands_out * strength, -1), dim, dtype=dtype) * stands_out
        slot = column(tf.one_hot(index, drivers.shape[-2], dtype=dtype))
        known = tf.reduce_sum(slot * drivers, -2, keepdims=True)
        new = (1 - tf.reduce_sum(known, -1, keepdims=True)) * row(best)
        # What this driver explains is taken out, lest the effects that move with it be taken for drivers too.
        along = column(normalised(dot(s, known + new)))
        return drivers + slot * new, *(x - along * tf.reduce_sum(along * x, -2, keepdims=True) for x in (s, sizes))

    return repeated(drivers.shape[-2], choose, (drivers, candidates, sizes))[0]
