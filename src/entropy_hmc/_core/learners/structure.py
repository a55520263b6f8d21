"""The choice among linear structures: drop correlations that are mostly noise, or add a band for a series."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.arrays import blend, leading, row, select
from entropy_hmc._core.learners.base import Learner, TransitionInfo
from entropy_hmc._core.learners.moments import Summary, summarise
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.maps.cholesky import CholeskyFactor, on_diagonal
from entropy_hmc._core.schedule import STRUCTURE_CHOICE
from entropy_hmc._core.target import Point

# The dense factor is still noisy when it is judged, so a diagonal one must beat it by this factor.
_DIAGONAL_ADVANTAGE = 0.9
# Noise alone never makes a dense factor worse than this. One that loses to so poor a diagonal has yet to converge.
_MAX_DIAGONAL_FISHER = 10.0
_MIN_STEPS_TO_CHOOSE = 10
# Neighbours' gradients agree in sign this much more, or less, than those of strangers at a correlation of about 0.1.
_MIN_SERIALITY = 0.06
# Over the steps that this memory spans, noise is a tenth of that.
_SERIALITY_MEMORY = 0.05


def best_diagonal(seen: Summary) -> tuple[tf.Tensor, tf.Tensor]:
    """The diagonal scale with the least Fisher divergence |z - g̃|², and that Fisher divergence."""
    # Where a variance is zero there is no such scale, and an infinite Fisher divergence loses every comparison.
    divergences = tf.where(seen.spread > 0, seen.spread - seen.covariance, tf.constant(float("inf"), seen.spread.dtype))
    return tf.sqrt(seen.position_variance / seen.spread), 2 * tf.reduce_mean(divergences, -1)


@dataclasses.dataclass(frozen=True)
class DiagonalChoice(Learner):
    """Drops a dense factor for good if the best diagonal one would have fitted the same draws better."""

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        seen = summarise(state.workings.moments)
        scale, fisher = best_diagonal(seen)
        bar = tf.minimum(_DIAGONAL_ADVANTAGE * tf.reduce_mean(seen.fisher, -1), _MAX_DIAGONAL_FISHER)
        drops = info.clock.is_at(STRUCTURE_CHOICE) & (seen.count > _MIN_STEPS_TO_CHOOSE) & (fisher < bar)
        is_diagonal, factor = state.learning.is_diagonal | drops, state.learning.factor
        factor = select(drops, CholeskyFactor(row(scale) + 0 * factor.lower, row(1 / scale) + 0 * factor.lower), factor)
        is_kept = on_diagonal(scale.shape[-1]) | leading(~is_diagonal, factor.lower)
        factor = CholeskyFactor(*(tf.where(is_kept, x, tf.zeros((), x.dtype)) for x in factor))
        return state.with_learning(factor=factor, is_diagonal=is_diagonal)


@dataclasses.dataclass(frozen=True)
class BandChoice(Learner):
    """Opens the band of a serial factor if the gradients of neighbouring coordinates change together."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        return state.with_learner_state(seriality=tf.zeros_like(state.learning.step_size))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        signs = tf.sign(info.point.gradient - info.trajectory.start.point.gradient)
        axis, far = signs.shape.rank - 1, signs.shape[-1] // 7
        agreement = tf.reduce_mean(signs * (tf.roll(signs, 1, axis) - tf.roll(signs, far, axis)), [-2, -1])
        seriality = blend(state.workings.seriality, agreement, _SERIALITY_MEMORY)
        factor = state.learning.factor
        factor = factor._replace(base=factor.base.opened(tf.square(seriality) > _MIN_SERIALITY**2))
        return state.with_learning(factor=factor).with_learner_state(seriality=seriality)
