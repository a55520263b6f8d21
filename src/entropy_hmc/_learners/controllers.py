"""The feedback rules for single numbers: β, γ, λ, the step size, the centre and the integrator."""

import tensorflow as tf

from entropy_hmc._arrays import blend, column, exp, finite_or_zero, is_finite, mean_square, tamed
from entropy_hmc._learners.entropy import penalty
from entropy_hmc._learners.objectives import Multipliers
from entropy_hmc._learners.schedule import FULL_RATE_END, INTEGRATOR_CHOICE, Clock
from entropy_hmc._learning import Learning
from entropy_hmc._settings import AdaptationSettings
from entropy_hmc._transitions.dynamics import Phase, Trajectory

# With a fixed L: the paper's target for MALA, and a higher one for longer trajectories. At 0.67 those reject in runs
# so long that, among a thousand coordinates, some coordinate's variance always suffers.
_MALA_ACCEPTANCE, _FIXED_LENGTH_ACCEPTANCE = 0.67, 0.8
# With automatic trajectories the target rises from the first figure at one step, where a second would double the
# cost, to the second for long ones, whose targets have stiff regions that a bold step would stick in.
_ACCEPTANCE = (0.62, 0.8)
# One step of the split integrator is nearly an independence sampler, which sticks in any tail heavier than a
# Gaussian's unless it is accepted this often.
_SPLIT_ACCEPTANCE = 0.96
# With more steps its errors fall fast, so that rejections are cheap to avoid. The target then runs from the first
# figure, where one step would almost do, to the second. A step can shrink fast but grow only slowly against a target
# so near one, so these wait until the factor's structure and the integrator are chosen.
_STRICT_ACCEPTANCE = (0.99, 0.88)
# An energy error this large means a region too stiff for the step, which a mean acceptance hardly shows. It counts as
# so many rejections more times the square of the number of steps, within a range: a chain that needs many steps to
# cross the target is slow to find such a region in warm-up, and slow to leave it afterwards.
_BLOW_UP, _BLOW_UP_COST, _BLOW_UP_COST_RANGE = 10.0, 0.25, (2.0, 90.0)
_STEP_GAIN, _STEP_GAIN_DECAY = 0.5, 0.1
# One blow-up among few chains must not undo the step.
_MAX_ERROR = 3.0
# A step size this far above the trajectory's length covers it in one step, whatever the jitter.
_MAX_STEP_OVER_LENGTH = 1.2
# A flow fits worst in the tails, where it has seen few draws and a single step would stick. It takes at least two.
_MAX_FLOW_STEP_OVER_LENGTH = 0.6
_MIN_STEP_SIZE = 1e-7
# A whitened velocity has a mean square of one. It is seldom above the first of these, plus the second divided by d.
_ORDINARY_SPEED = (4.0, 20.0)
# A whitened force is about one in each coordinate. This is far beyond it.
_STRAGGLER_FORCE = 4.0
# β steers acceptance through the optimiser, which lags more and more as its rate falls. This much direct feedback on
# the size of C keeps the two from oscillating.
_DAMPING_GAIN = 0.04
_JUMP_MEMORY = 0.05
_CENTRE_GAIN, _CENTRE_GAIN_DECAY = 0.3, 0.1
# Solving the Gaussian part exactly pays when it leaves less than this share of the squared force.
_MAX_RESIDUAL = 0.1
_RESIDUAL_MEMORY = 0.08
# One straggler must not keep the average above that for long after it has arrived.
_MAX_MISFIT = 4.0


def initial_multipliers(like: tf.Tensor, settings: AdaptationSettings) -> Multipliers:
    beta = min(max(1.0, settings.beta_range[0]), settings.beta_range[1])
    return Multipliers(*(tf.constant(x, like.dtype, like.shape) for x in (beta, settings.gamma_range[0], 0.0)))


def excess_acceptance(accept_prob: tf.Tensor, num_steps: tf.Tensor, target: tf.Tensor | None) -> tf.Tensor:
    """How far the mean acceptance of fixed trajectories is above its target."""
    if target is None:
        target = blend(_FIXED_LENGTH_ACCEPTANCE, _MALA_ACCEPTANCE, tf.cast(num_steps == 1, accept_prob.dtype))
    return tf.reduce_mean(accept_prob, -1) - target


def damping_scale(beta: tf.Tensor, excess: tf.Tensor, settings: AdaptationSettings) -> tf.Tensor:
    """What to multiply C by. Once β is at its bound, the entropy alone sets the size of C, and this is one."""
    is_steering = tf.cast(beta < settings.beta_range[1] / 2, beta.dtype)
    return exp(_DAMPING_GAIN * is_steering * excess)


def update_multipliers(
    multipliers: Multipliers,
    trajectory: Trajectory,
    accept_prob: tf.Tensor,
    eigenvalue: tf.Tensor,
    target_accept_prob: tf.Tensor | None,
    settings: AdaptationSettings,
) -> Multipliers:
    beta = multipliers.beta * (
        1 + settings.beta_rate * excess_acceptance(accept_prob, trajectory.num_steps, target_accept_prob)
    )
    excess = tf.reduce_mean(penalty(eigenvalue, settings.eigenvalue_threshold)[0], -1)
    jump = tf.reduce_mean(finite_or_zero(trajectory.accept_prob * trajectory.squared_jump), -1)
    return Multipliers(
        tf.clip_by_value(beta, *settings.beta_range),
        tf.clip_by_value(multipliers.gamma + settings.gamma_rate * excess, *settings.gamma_range),
        tf.where(multipliers.mean_jump > 0, blend(multipliers.mean_jump, jump, _JUMP_MEMORY), jump),
    )


def hits_wall(trajectory: Trajectory) -> tf.Tensor:
    """Whether a chain left the support at an ordinary speed, rather than because the integrator blew up."""
    end = trajectory.end
    ordinary = _ORDINARY_SPEED[0] + _ORDINARY_SPEED[1] / end.velocity.shape[-1]
    return ~is_finite(end.point.potential) & (mean_square(end.velocity) < ordinary)


def _default_acceptance(learning: Learning, clock: Clock, num_steps: tf.Tensor) -> tf.Tensor:
    share = tf.minimum(learning.step_size / learning.trajectory_length, 1.0)
    usual = blend(_ACCEPTANCE[1], blend(_ACCEPTANCE[0], _SPLIT_ACCEPTANCE, learning.frequency), share)
    is_strict = clock.has_reached(INTEGRATOR_CHOICE[1]) & (num_steps > 1) & (learning.frequency > 0)
    return tf.where(is_strict, blend(_STRICT_ACCEPTANCE[1], _STRICT_ACCEPTANCE[0], share), usual)


def update_step_size(
    learning: Learning,
    clock: Clock,
    trajectory: Trajectory,
    accept_prob: tf.Tensor,
    hit_wall: tf.Tensor,
    target_accept_prob: tf.Tensor | None,
) -> tf.Tensor:
    step_size, length = learning.step_size, learning.trajectory_length
    if target_accept_prob is None:
        target_accept_prob = _default_acceptance(learning, clock, trajectory.num_steps)
        # While chains still travel, the length says little.
        steps = tf.where(clock.has_reached(FULL_RATE_END), length / step_size, tf.ones_like(length))
        cost = column(tf.clip_by_value(_BLOW_UP_COST * steps * steps, *_BLOW_UP_COST_RANGE))
        accept_prob -= cost * tf.cast(trajectory.energy_error > _BLOW_UP, length.dtype)
    error = tf.where(hit_wall, tf.zeros((), length.dtype), accept_prob - column(target_accept_prob))
    step_size *= exp(clock.decayed(_STEP_GAIN, _STEP_GAIN_DECAY) * tf.maximum(tf.reduce_mean(error, -1), -_MAX_ERROR))
    longest = length * (_MAX_FLOW_STEP_OVER_LENGTH if learning.flow else _MAX_STEP_OVER_LENGTH)
    return tf.clip_by_value(step_size, _MIN_STEP_SIZE, longest)


def update_centre(learning: Learning, clock: Clock, start: Phase) -> tf.Tensor:
    """A moving average of q - CCᵀ∇U, which has the mean of q, and no noise at all on a whitened Gaussian."""
    # A straggler's force is huge and its Newton step means little. Outside the support it means nothing.
    is_possible = tf.cast(is_finite(start.point.potential), start.force.dtype)
    weights = is_possible / tf.maximum(mean_square(tamed(start.force)) / _STRAGGLER_FORCE**2, 1.0)
    weights = column(weights / tf.reduce_sum(weights, -1, keepdims=True))
    mean = tf.reduce_sum(weights * (start.point.position - learning.factor.apply(start.force)), -2)
    averaged = blend(learning.centre, mean, column(clock.decayed(_CENTRE_GAIN, _CENTRE_GAIN_DECAY)))
    updated = tf.where(column(clock.has_arrived), averaged, mean)
    return tf.where(is_finite(updated), updated, learning.centre)


def update_residual(residual: tf.Tensor, misfit: tf.Tensor) -> tf.Tensor:
    """A moving average of the squared force that a standard Gaussian leaves unexplained, per coordinate."""
    return blend(residual, tf.reduce_mean(tf.minimum(misfit, _MAX_MISFIT), -1), _RESIDUAL_MEMORY)


def update_frequency(frequency: tf.Tensor, clock: Clock, residual: tf.Tensor) -> tf.Tensor:
    is_open = clock.has_reached(INTEGRATOR_CHOICE[0]) & ~clock.has_reached(INTEGRATOR_CHOICE[1])
    return tf.where(is_open, tf.cast(residual < _MAX_RESIDUAL, frequency.dtype), frequency)
