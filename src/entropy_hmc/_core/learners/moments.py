"""Running moments of positions and gradients, and what they tell about the warm-up."""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import is_finite, row, row_count, select
from entropy_hmc._core.learners.base import Learner, TransitionInfo
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.schedule import LATE_DELAY, MOMENTS_START, STRUCTURE_CHOICE
from entropy_hmc._core.target import Point

# At equilibrium the gradient's mean is zero. This many of its standard deviations away, the chains are in the
# transient.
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
    chains: tf.Tensor  # [*groups, 3, chains]: of the Fisher divergence, the acceptance probability and hitting a wall


class Summary(NamedTuple):
    """What the moments say of each coordinate, and of each chain."""

    count: tf.Tensor
    mean_gradient: tf.Tensor
    position_variance: tf.Tensor
    gradient_variance: tf.Tensor
    spread: tf.Tensor  # sd(q)·sd(∇U)
    covariance: tf.Tensor  # of q and ∇U
    fisher: tf.Tensor
    accept_prob: tf.Tensor
    wall_rate: tf.Tensor


def summarise(moments: Moments) -> Summary:
    q, g, qq, gg, qg = tf.unstack(moments.coordinates, axis=-2)
    variances = tf.maximum(qq - q * q, 0.0), tf.maximum(gg - g * g, 0.0)
    spread = tf.sqrt(variances[0] * variances[1])
    return Summary(moments.count, g, *variances, spread, qg - q * g, *tf.unstack(moments.chains, axis=-2))


@dataclasses.dataclass(frozen=True)
class RunningMoments(Learner):
    """Keeps the moments, and in the last step judges by them whether warm-up settled."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        centre = state.learning.centre
        coordinates, chains = tf.stack([centre] * 5, -2), tf.stack([point.potential] * 3, -2)
        zeros = tf.zeros_like(coordinates), tf.zeros_like(chains)
        return state.with_learner_state(moments=Moments(tf.zeros((), centre.dtype), centre, *zeros))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        moments, clock, point = state.workings.moments, info.clock, info.trajectory.start.point
        is_fresh = (clock.step <= clock.step_at(MOMENTS_START)) | (clock.step == clock.step_at(STRUCTURE_CHOICE) + 1)
        count = tf.where(is_fresh, tf.ones_like(moments.count), moments.count + 1)
        reference = tf.where(is_fresh, info.before.learning.centre, moments.reference)
        seen = (point.position - row(reference), point.gradient, info.linear.fisher)
        q, g, fisher = select(is_finite(point.potential), seen, (tf.zeros((), count.dtype),) * 3)
        coordinates = tf.reduce_mean(tf.stack([q, g, q * q, g * g, q * g], -3), -2)
        chains = tf.stack([fisher, info.shared_accept_prob, tf.cast(info.hits_wall, fisher.dtype)], -2)
        pairs = (moments.coordinates, coordinates), (moments.chains, chains)
        moments = Moments(count, reference, *(tf.where(is_fresh, new, old + (new - old) / count) for old, new in pairs))
        is_late = tf.reduce_any(state.workings.arrival.delay > LATE_DELAY)
        has_settled = (state.step + 1 == state.num_steps) & ~is_late & is_settled(summarise(moments), point)
        return state._replace(is_settled=has_settled).with_learner_state(moments=moments)


def is_settled(seen: Summary, point: Point) -> tf.Tensor:
    """Whether all chains move, and obey the identities that integration by parts gives at equilibrium."""
    error, spread = _STANDARD_ERRORS * (seen.count * row_count(point.position)) ** -0.5, seen.spread
    is_centred = tf.square(seen.mean_gradient) <= tf.square(_MAX_DRIFT + error) * seen.gradient_variance
    # A wall adds boundary terms to the first two identities.
    holds = tf.reduce_all(is_centred & (spread > _MIN_SPREAD), -1) | tf.reduce_any(seen.wall_rate > 0, -1)
    holds &= tf.reduce_all(seen.covariance < _MAX_VIRIAL + error * spread, -1)
    moves = (seen.accept_prob > _MIN_ACCEPTANCE) & is_finite(point.potential)
    return tf.reduce_all(holds) & tf.reduce_all(moves)
