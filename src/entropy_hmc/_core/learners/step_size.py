"""The step size, by feedback from the acceptance rate, and the choice of the integrator."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.arrays import blend, column, exp
from entropy_hmc._core.learners.base import Learner, TransitionInfo
from entropy_hmc._core.learners.multipliers import excess_acceptance
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.schedule import FULL_RATE_END, INTEGRATOR_CHOICE, Clock
from entropy_hmc._core.target import Point
from entropy_hmc._core.transitions.proposals import QUARTER_PERIOD

# The target rises from the first figure at one step, where a second would double the cost, to the second for long
# trajectories, whose targets have stiff regions that a bold step would stick in.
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
# cross the target is slow to find such a region in warm-up, and slow to leave it afterwards. Under a
# hierarchical map it always counts most: the region is then a corner that the map has missed.
_LARGE_ERROR, _LARGE_ERROR_COST, _LARGE_ERROR_COST_RANGE = 10.0, 0.25, (2.0, 90.0)
_STEP_GAIN, _STEP_GAIN_DECAY = 0.5, 0.1
# One large energy error among few chains must not undo the step.
_MAX_ERROR = 3.0
# A step size this far above the trajectory's length covers it in one step, whatever the jitter.
_MAX_STEP_OVER_LENGTH = 1.2
# A flow fits worst in the tails, where it has seen few draws and a single step would stick. It takes at least two.
_MAX_FLOW_STEP_OVER_LENGTH = 0.6
_MIN_STEP_SIZE = 1e-7
# Solving the Gaussian part exactly pays when it leaves less than this share of the squared force.
# Under a hierarchical map the rest lies in a few far corners, which suit leapfrog no better, so more is allowed.
_MAX_RESIDUAL, _MAX_HIERARCHICAL_RESIDUAL = 0.1, 0.3
_RESIDUAL_MEMORY = 0.08
# One outlier chain must not keep an average of Fisher divergences high for long after it has arrived.
MAX_FISHER = 4.0


def _default_acceptance(learning: Learning, clock: Clock, num_steps: tf.Tensor) -> tf.Tensor:
    share = tf.minimum(learning.step_size / learning.trajectory_length, 1.0)
    # Under a hierarchical map a bold step is as dear as under the split integrator: it sticks in any corner that
    # the map has missed.
    is_careful = (
        tf.maximum(learning.frequency, learning.hierarchy.is_used) if learning.hierarchy else learning.frequency
    )
    usual = blend(_ACCEPTANCE[1], blend(_ACCEPTANCE[0], _SPLIT_ACCEPTANCE, is_careful), share)
    is_strict = clock.has_reached(INTEGRATOR_CHOICE[1]) & (num_steps > 1) & (learning.frequency > 0)
    return tf.where(is_strict, blend(_STRICT_ACCEPTANCE[1], _STRICT_ACCEPTANCE[0], share), usual)


def _steered(step_size: tf.Tensor, error: tf.Tensor, clock: Clock, longest: tf.Tensor) -> tf.Tensor:
    step_size *= exp(clock.decayed(_STEP_GAIN, _STEP_GAIN_DECAY) * tf.maximum(error, -_MAX_ERROR))
    return tf.clip_by_value(step_size, _MIN_STEP_SIZE, longest)


@dataclasses.dataclass(frozen=True)
class StepSize(Learner):
    """For jittered trajectories. Without a target it picks the acceptance rate that suits their length."""

    target_accept_prob: tf.Tensor | None

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        learning, clock, trajectory = info.before.learning, info.clock, info.trajectory
        step_size, length, target = learning.step_size, learning.trajectory_length, self.target_accept_prob
        accept_prob = info.shared_accept_prob
        if target is None:
            target = _default_acceptance(learning, clock, trajectory.num_steps)
            # While chains are in the transient, the length says little.
            steps = tf.where(clock.has_reached(FULL_RATE_END), length / step_size, tf.ones_like(length))
            cost = column(tf.clip_by_value(_LARGE_ERROR_COST * steps * steps, *_LARGE_ERROR_COST_RANGE))
            if learning.hierarchy:
                cost = blend(cost, _LARGE_ERROR_COST_RANGE[1], column(learning.hierarchy.is_used))
            accept_prob -= cost * tf.cast(trajectory.energy_error > _LARGE_ERROR, length.dtype)
        error = tf.where(info.hits_wall, tf.zeros((), length.dtype), accept_prob - column(target))
        longest = length * (_MAX_FLOW_STEP_OVER_LENGTH if learning.flow else _MAX_STEP_OVER_LENGTH)
        steered = _steered(step_size, tf.reduce_mean(error, -1), clock, longest)
        return state.with_learning(step_size=tf.where(clock.is_first, step_size, steered))


@dataclasses.dataclass(frozen=True)
class FixedStepSize(Learner):
    """For a fixed L under a map whose size acceptance does not steer. The time stays near a quarter period or below."""

    target_accept_prob: tf.Tensor | None

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        longest = _MAX_STEP_OVER_LENGTH * QUARTER_PERIOD / tf.cast(info.trajectory.num_steps, info.clock.dtype)
        error = excess_acceptance(info, self.target_accept_prob)
        return state.with_learning(step_size=_steered(state.learning.step_size, error, info.clock, longest))


@dataclasses.dataclass(frozen=True)
class IntegratorChoice(Learner):
    """Solves the Gaussian part of the motion exactly while a standard Gaussian explains nearly all of the force."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        return state.with_learner_state(residual=1 - state.learning.frequency)

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        fisher = tf.reduce_mean(tf.minimum(info.whitened.fisher, MAX_FISHER), -1)
        residual, clock = blend(state.workings.residual, fisher, _RESIDUAL_MEMORY), info.clock
        is_open = clock.has_reached(INTEGRATOR_CHOICE[0]) & ~clock.has_reached(INTEGRATOR_CHOICE[1])
        is_used = state.learning.hierarchy.is_used if state.learning.hierarchy else 0.0
        most = blend(_MAX_RESIDUAL, _MAX_HIERARCHICAL_RESIDUAL, is_used)
        frequency = tf.where(is_open, tf.cast(residual < most, fisher.dtype), state.learning.frequency)
        return state.with_learning(frequency=frequency).with_learner_state(residual=residual)
