"""Running moments of positions and gradients, and what they tell about the warm-up."""

from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._adaptation.schedule import MOMENTS_START, STRUCTURE_CHOICE, Clock
from entropy_hmc._arrays import blend, chain_count, select
from entropy_hmc._target import Point

# At equilibrium the gradient's mean is zero. This many of its standard deviations away, the chains still travel.
_MAX_DRIFT = 0.5
# For a smooth density sd(q)·sd(∇U) ≥ 1 in each coordinate. Far below that, the chains have not yet spread.
_MIN_SPREAD = 0.3
# And cov(q, ∇U) = 1. Far above that, some chain is where it should not be.
_MAX_VIRIAL = 4.0
# Each of these tests allows so many standard errors on top.
_STANDARD_ERRORS = 6.0
# A chain that accepts less than this is stuck.
_MIN_ACCEPTANCE = 0.05


class Moments(NamedTuple):
    """Means over the chains and the steps since the last fresh start."""

    count: tf.Tensor
    mean: tf.Tensor  # [*groups, 2, d]: of q and of ∇U
    variance: tf.Tensor
    covariance: tf.Tensor  # [*groups, d]
    misfit: tf.Tensor  # |z - g̃|², the Fisher divergence from the Gaussian that the factor stands for
    acceptance: tf.Tensor  # for each chain
    wall_rate: tf.Tensor


def initial_moments(position: tf.Tensor) -> Moments:
    vector = tf.zeros([*position.shape[:-2], position.shape[-1]], position.dtype)
    pair, number = tf.stack([vector, vector], -2), vector[..., 0]
    return Moments(tf.zeros((), position.dtype), pair, pair, vector, number, tf.zeros_like(position[..., 0]), number)


def update_moments(
    moments: Moments, clock: Clock, point: Point, misfit: tf.Tensor, accept_prob: tf.Tensor, hit_wall: tf.Tensor
) -> Moments:
    is_fresh = (clock.steps_since(MOMENTS_START) <= 0) | (clock.steps_since(STRUCTURE_CHOICE) == 1)
    old = select(is_fresh, tf.nest.map_structure(tf.zeros_like, moments), moments)
    weight = 1 / (old.count + 1)
    values = tf.stack([point.position, point.gradient], -2)
    mean = blend(old.mean, tf.reduce_mean(values, -3), weight)
    deviation, moved = values - mean[..., None, :, :], mean - old.mean
    variance = blend(old.variance + tf.square(moved), tf.reduce_mean(tf.square(deviation), -3), weight)
    product = tf.reduce_mean(tf.reduce_prod(deviation, -2), -2)
    return Moments(
        old.count + 1,
        mean,
        tf.where(is_fresh, tf.reduce_mean(tf.square(deviation), -3), variance),
        tf.where(is_fresh, product, blend(old.covariance + tf.reduce_prod(moved, -2), product, weight)),
        blend(old.misfit, tf.reduce_mean(misfit, -1), weight),
        blend(old.acceptance, accept_prob, weight),
        blend(old.wall_rate, tf.reduce_mean(tf.cast(hit_wall, weight.dtype), -1), weight),
    )


def _spread(moments: Moments) -> tf.Tensor:
    return tf.reduce_prod(tf.sqrt(moments.variance), -2)


def best_diagonal(moments: Moments) -> tuple[tf.Tensor, tf.Tensor]:
    """The diagonal scale with the least Fisher divergence, and that divergence."""
    scale = tf.sqrt(tf.sqrt(moments.variance[..., 0, :]) / tf.sqrt(moments.variance[..., 1, :]))
    return scale, 2 * tf.reduce_sum(_spread(moments) - moments.covariance, -1)


def is_settled(moments: Moments, point: Point) -> tf.Tensor:
    """Whether all chains move, and obey the identities that integration by parts gives at equilibrium."""
    error = _STANDARD_ERRORS * tf.math.rsqrt(moments.count * chain_count(point.position))
    spread = _spread(moments)
    is_centred = tf.abs(moments.mean[..., 1, :]) <= (_MAX_DRIFT + error) * tf.sqrt(moments.variance[..., 1, :])
    # A wall adds boundary terms to the first two identities.
    holds = (is_centred & (spread > _MIN_SPREAD)) | (moments.wall_rate > 0)[..., None]
    holds &= moments.covariance < _MAX_VIRIAL + error * spread
    moves = (moments.acceptance > _MIN_ACCEPTANCE) & tf.math.is_finite(point.potential)
    return tf.reduce_all(holds) & tf.reduce_all(moves)
