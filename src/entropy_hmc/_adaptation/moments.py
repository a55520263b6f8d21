"""Running moments of positions and gradients, and what they tell about the warm-up."""

from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._adaptation.schedule import MOMENTS_START, STRUCTURE_CHOICE, Clock
from entropy_hmc._arrays import blend, is_finite, row_count, select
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
    reference: tf.Tensor  # positions are measured from here, so that their squares keep their digits
    coordinates: tf.Tensor  # [*groups, 5, d]: of q, ∇U, q², ∇U² and q·∇U
    chains: tf.Tensor  # [*groups, 3, chains]: of the misfit, the acceptance probability and hitting a wall

    @property
    def deviations(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The standard deviations of q and of ∇U."""
        variance = self.coordinates[..., 2:4, :] - tf.square(self.coordinates[..., :2, :])
        return tf.unstack(tf.sqrt(tf.maximum(variance, 0.0)), axis=-2)

    @property
    def covariance(self) -> tf.Tensor:
        return self.coordinates[..., 4, :] - self.coordinates[..., 0, :] * self.coordinates[..., 1, :]


def initial_moments(centre: tf.Tensor, potential: tf.Tensor) -> Moments:
    coordinates, chains = tf.stack([centre] * 5, -2), tf.stack([potential] * 3, -2)
    return Moments(tf.zeros((), centre.dtype), centre, tf.zeros_like(coordinates), tf.zeros_like(chains))


def update_moments(
    moments: Moments,
    clock: Clock,
    centre: tf.Tensor,
    point: Point,
    misfit: tf.Tensor,
    accept_prob: tf.Tensor,
    hit_wall: tf.Tensor,
) -> Moments:
    is_fresh = (clock.steps_since(MOMENTS_START) <= 0) | (clock.steps_since(STRUCTURE_CHOICE) == 1)
    count = tf.where(is_fresh, tf.ones_like(moments.count), moments.count + 1)
    reference = tf.where(is_fresh, centre, moments.reference)
    seen = (point.position - reference[..., None, :], point.gradient, misfit)
    q, g, misfit = select(is_finite(point.potential), seen, tf.nest.map_structure(tf.zeros_like, seen))
    coordinates = tf.reduce_mean(tf.stack([q, g, q * q, g * g, q * g], -3), -2)
    chains = tf.stack([misfit, accept_prob, tf.cast(hit_wall, misfit.dtype)], -2)
    pairs = (moments.coordinates, coordinates), (moments.chains, chains)
    return Moments(count, reference, *(tf.where(is_fresh, new, blend(old, new, 1 / count)) for old, new in pairs))


def best_diagonal(moments: Moments) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The diagonal scale with the least misfit |z - g̃|², that misfit, and the present factor's."""
    of_position, of_gradient = moments.deviations
    scale = tf.sqrt(of_position / of_gradient)
    # Where a deviation is zero there is no such scale, and the NaN loses every comparison.
    misfit = 2 * tf.reduce_mean(of_position * of_gradient - moments.covariance + 0 * tf.math.log(scale), -1)
    return scale, misfit, tf.reduce_mean(moments.chains[..., 0, :], -1)


def is_settled(moments: Moments, point: Point) -> tf.Tensor:
    """Whether all chains move, and obey the identities that integration by parts gives at equilibrium."""
    error = _STANDARD_ERRORS * tf.math.rsqrt(moments.count * row_count(point.position))
    of_position, of_gradient = moments.deviations
    spread = of_position * of_gradient
    is_centred = tf.abs(moments.coordinates[..., 1, :]) <= (_MAX_DRIFT + error) * of_gradient
    # A wall adds boundary terms to the first two identities.
    holds = (is_centred & (spread > _MIN_SPREAD)) | (tf.reduce_max(moments.chains[..., 2, :], -1, keepdims=True) > 0)
    holds &= moments.covariance < _MAX_VIRIAL + error * spread
    moves = (moments.chains[..., 1, :] > _MIN_ACCEPTANCE) & is_finite(point.potential)
    return tf.reduce_all(tf.concat([holds, moves], -1))
