"""The feedback rules of the paper's objective: β follows the acceptance rate, and γ the eigenvalue's penalty."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.arrays import blend, column, finite_or_zero
from entropy_hmc._core.dynamics import Trajectory
from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.learners.entropy import penalty
from entropy_hmc._core.learners.objectives import Multipliers, PathWeights
from entropy_hmc._core.learners.path_gradient import bound_influence
from entropy_hmc._core.maps.base import MAX_SPECTRAL_STEP
from entropy_hmc._core.plan import AdaptationSettings, Plan
from entropy_hmc._core.schedule import MEMORY, SETTLING_START

# The paper's target for MALA, and a higher one for longer trajectories. At 0.67 those reject in runs so long that,
# among a thousand coordinates, some coordinate's variance always suffers.
_MALA_ACCEPTANCE, _FIXED_LENGTH_ACCEPTANCE = 0.67, 0.8
# β steers acceptance through the optimiser, which lags more and more as its rate falls. This much direct feedback on
# the size of C keeps the two from oscillating.
_DAMPING_GAIN = 0.04
# If no chain's energy error reaches this, C can safely grow as fast as any update may change it.
_NEGLIGIBLE_ERROR = 0.02


def initial_multipliers(like: tf.Tensor, settings: AdaptationSettings) -> Multipliers:
    beta = min(max(1.0, settings.beta_range[0]), settings.beta_range[1])
    return Multipliers(*(tf.constant(x, like.dtype, like.shape) for x in (beta, settings.gamma_range[0], 0.0)))


def excess_acceptance(info: TransitionInfo, target: tf.Tensor | None) -> tf.Tensor:
    """How far the mean acceptance of fixed trajectories is above its target."""
    if target is None:
        is_mala = tf.cast(info.trajectory.num_steps == 1, info.accept_prob.dtype)
        target = blend(_FIXED_LENGTH_ACCEPTANCE, _MALA_ACCEPTANCE, is_mala)
    return tf.reduce_mean(info.shared_accept_prob, -1) - target


def update_multipliers(
    multipliers: Multipliers, info: TransitionInfo, eigenvalue: tf.Tensor, plan: Plan
) -> Multipliers:
    """β ← β(1 + ρ_β(a - a*)) and γ ← γ + ρ_γ·penalty(μ), each within its range, and the mean jump λ of the rivals."""
    settings = plan.settings
    beta = multipliers.beta * (1 + settings.beta_rate * excess_acceptance(info, plan.target_accept_prob))
    excess = tf.reduce_mean(penalty(eigenvalue, settings.eigenvalue_threshold)[0], -1)
    jump = tf.reduce_mean(finite_or_zero(info.accept_prob * info.trajectory.squared_jump), -1)
    return Multipliers(
        tf.clip_by_value(beta, *settings.beta_range),
        tf.clip_by_value(multipliers.gamma + settings.gamma_rate * excess, *settings.gamma_range),
        tf.where(multipliers.mean_jump > 0, blend(multipliers.mean_jump, jump, MEMORY), jump),
    )


def path_weights(plan: Plan, trajectory: Trajectory, multipliers: Multipliers) -> PathWeights:
    """The objective's derivatives in the energy error and the jump, with each chain's influence bounded."""
    weights = plan.objective.path_weights(trajectory.energy_error, trajectory.squared_jump, multipliers)
    scale = plan.objective.path_scale(multipliers)[..., None]
    return PathWeights(*(scale * w for w in bound_influence(trajectory, weights, plan.settings.max_influence)))


@dataclasses.dataclass(frozen=True)
class Damping(Learner):
    """Late in warm-up, lets acceptance scale C directly. Once β is at its bound, the entropy alone sets that size."""

    plan: Plan

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        beta = state.workings.multipliers.beta
        is_steering = info.clock.has_reached(SETTLING_START) & (beta < self.plan.settings.beta_range[1] / 2)
        excess = tf.cast(is_steering, beta.dtype) * excess_acceptance(info, self.plan.target_accept_prob)
        scale = column(tf.exp(_DAMPING_GAIN * excess)) * tf.ones_like(state.learning.centre)
        return state.with_learning(factor=state.learning.factor.scaled(scale))


@dataclasses.dataclass(frozen=True)
class Widening(Learner):
    """Early in warm-up, grows all of a C that is far too small. A jump objective would grow only its longest part."""

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        is_tiny = tf.reduce_all(tf.abs(info.trajectory.energy_error) < _NEGLIGIBLE_ERROR, -1)
        is_due = tf.cast(is_tiny & ~info.clock.is_past_transient, state.learning.centre.dtype)
        scale = column(tf.exp(is_due * MAX_SPECTRAL_STEP)) * tf.ones_like(state.learning.centre)
        return state.with_learning(factor=state.learning.factor.scaled(scale))
