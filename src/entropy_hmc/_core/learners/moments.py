"""Running moments of positions and gradients, which judge the warm-up and choose among the linear structures."""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import blend, leading, row, row_count, select
from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.learners.step_size import MAX_FISHER
from entropy_hmc._core.maps.cholesky import CholeskyFactor, on_diagonal
from entropy_hmc._core.outliers import FAR, is_stuck
from entropy_hmc._core.schedule import ADVANTAGE, EQUILIBRIUM_START, MEMORY, MIN_LAG, SETTLING_START, delay_from
from entropy_hmc._core.target import Point

# At equilibrium the gradient's mean is zero. This many of its standard deviations away, the chains are in the
# transient.
_MAX_DRIFT = 0.5
# For a smooth density sd(q)·sd(∇U) ≥ 1 in each coordinate. Far below that, the chains have not yet spread.
_MIN_SPREAD = 0.3
# And cov(q, ∇U) = 1. Far above that, some chain is where it should not be.
_MAX_VIRIAL = 4.0

# Neighbours' gradients agree in sign this much more, or less, than those of strangers at a correlation of about 0.1.
_MIN_SERIALITY = 0.06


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
    boundary_rate: tf.Tensor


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
        is_fresh = (clock.step <= clock.step_at(EQUILIBRIUM_START)) | (clock.step == clock.step_at(SETTLING_START) + 1)
        count = tf.where(is_fresh, tf.ones_like(moments.count), moments.count + 1)
        reference = tf.where(is_fresh, info.before.learning.centre, moments.reference)
        seen = (point.position - row(reference), point.gradient, info.linear.fisher)
        q, g, fisher = select(tf.math.is_finite(point.potential), seen, (tf.zeros((), count.dtype),) * 3)
        coordinates = tf.reduce_mean(tf.stack([q, g, q * q, g * g, q * g], -3), -2)
        chains = tf.stack([fisher, info.shared_accept_prob, tf.cast(info.hits_boundary, fisher.dtype)], -2)
        pairs = (moments.coordinates, coordinates), (moments.chains, chains)
        moments = Moments(count, reference, *(tf.where(is_fresh, new, old + (new - old) / count) for old, new in pairs))
        is_late = tf.reduce_any(state.workings.arrival.delay >= delay_from(tf.constant(SETTLING_START, count.dtype)))
        has_settled = (state.step + 1 == state.num_steps) & ~is_late & is_settled(summarise(moments), point)
        return state._replace(is_settled=has_settled).with_learner_state(moments=moments)


def is_settled(seen: Summary, point: Point) -> tf.Tensor:
    """Whether all chains move, and obey the identities that integration by parts gives at equilibrium."""
    error, spread = FAR * (seen.count * row_count(point.position)) ** -0.5, seen.spread
    is_centred = tf.square(seen.mean_gradient) <= tf.square(_MAX_DRIFT + error) * seen.gradient_variance
    # A wall adds boundary terms to the first two identities.
    holds = tf.reduce_all(is_centred & (spread > _MIN_SPREAD), -1) | tf.reduce_any(seen.boundary_rate > 0, -1)
    holds &= tf.reduce_all(seen.covariance < _MAX_VIRIAL + error * spread, -1)
    moves = ~is_stuck(seen.accept_prob) & tf.math.is_finite(point.potential)
    return tf.reduce_all(holds) & tf.reduce_all(moves)


def best_diagonal(seen: Summary) -> tuple[tf.Tensor, tf.Tensor]:
    """The diagonal scale with the least Fisher divergence |z - g̃|², and that divergence."""
    # Where a variance is zero there is no such scale, and an infinite Fisher divergence loses every comparison.
    divergences = tf.where(seen.spread > 0, seen.spread - seen.covariance, tf.constant(float("inf"), seen.spread.dtype))
    return tf.sqrt(seen.position_variance / seen.spread), 2 * tf.reduce_mean(divergences, -1)


@dataclasses.dataclass(frozen=True)
class DiagonalChoice(Learner):
    """Drops a dense factor for good if the best diagonal one would have fitted the same draws better."""

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        seen = summarise(state.workings.moments)
        scale, fisher = best_diagonal(seen)
        # Noise alone never makes a dense factor that poor. One that loses to such a diagonal has yet to converge.
        bar = tf.minimum(ADVANTAGE * tf.reduce_mean(seen.fisher, -1), MAX_FISHER)
        drops = info.clock.is_at(SETTLING_START) & (seen.count > MIN_LAG) & (fisher < bar)
        is_diagonal, factor = state.learning.is_diagonal | drops, state.learning.factor
        factor = select(drops, CholeskyFactor(row(scale) + 0 * factor.lower, row(1 / scale) + 0 * factor.lower), factor)
        is_kept = on_diagonal(scale.shape[-1]) | leading(~is_diagonal, factor.lower)
        factor = CholeskyFactor(*(tf.where(is_kept, x, tf.zeros((), x.dtype)) for x in factor))
        return state.with_learning(factor=factor, is_diagonal=is_diagonal)


@dataclasses.dataclass(frozen=True)
class BandChoice(Learner):
    """Opens an empty band if the gradients of neighbouring coordinates change together."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        return state.with_learner_state(seriality=tf.zeros_like(state.learning.step_size))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        signs = tf.sign(info.point.gradient - info.trajectory.start.point.gradient)
        axis, far = signs.shape.rank - 1, signs.shape[-1] // 7
        agreement = tf.reduce_mean(signs * (tf.roll(signs, 1, axis) - tf.roll(signs, far, axis)), [-2, -1])
        seriality = blend(state.workings.seriality, agreement, MEMORY)
        factor = state.learning.factor
        factor = factor._replace(base=factor.base.opened(tf.square(seriality) > _MIN_SERIALITY**2))
        return state.with_learning(factor=factor).with_learner_state(seriality=seriality)
