"""The integration time for `num_leapfrog_steps="auto"`: a quarter period of the longest whitened direction.

A quarter period gives independent draws of a Gaussian. Twice that would mix means superbly, and variances never.
"""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import blend, clipped, column, exp, normalised, row, row_count
from entropy_hmc._core.learners.base import Learner, TransitionInfo
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.schedule import FULL_RATE_END
from entropy_hmc._core.target import Point
from entropy_hmc._core.transitions.proposals import QUARTER_PERIOD

# The weight of a step in the moving averages. It starts high, to forget the approach to the typical set.
_MEMORY, _MEMORY_DECAY = 0.15, 0.1
# No draw counts as further out than this many of the standard deviations seen so far.
_MAX_DEVIATIONS = 5.0
# Early on the factor may be too small by any amount. A variance above this would take long to forget once it has grown.
_MAX_EARLY_VARIANCE = 1e4
# While more trajectories than this end beyond a wall, they are shortened. Smaller steps would not help.
_WALL_RATE = 0.25
# Deviations are measured from each chain's own recent mean, with this weight on its last position at first. A distance
# that longer trajectories would not cover, such as that to another mode, then does not lengthen them.
_OWN_MEMORY = 0.15
# The time is for the longest variance times this, less that. Near one, stopping short saves more than it costs. Far
# above, the ridge is usually curved, and reaches further than its variance shows.
_STRETCH, _DISCOUNT = 2.0, 1.2
# Under the split integrator the target is close to Gaussian, and the other directions would near half a period.
_SPLIT_STRETCH, _SPLIT_DISCOUNT = 1.0, 0.6
# It turns at least this far, in quarter periods. Rejections and short steps correlate successive draws, and going a
# little too far cancels that for means, at a cost to variances that is of second order.
_LEAST_SPLIT_TURN = 1.03


class LengthState(NamedTuple):
    direction: tf.Tensor  # the longest whitened direction, by Oja's rule; not quite of unit length
    variance: tf.Tensor  # of each whitened coordinate, and last along that direction
    virial: tf.Tensor  # likewise the covariance with the force, which is one but for sampling error
    recent: tf.Tensor  # for each chain, the mean of its last few whitened positions
    recent_force: tf.Tensor
    reach: tf.Tensor  # the fraction of the time that walls allow


def initial_length_state(length: tf.Tensor, position: tf.Tensor) -> LengthState:
    periods, dim = length / QUARTER_PERIOD, position.shape[-1]
    variance = column(tf.square(tf.maximum(periods, 1.0))) + tf.zeros(dim + 1, position.dtype)
    direction = tf.fill([*length.shape, dim], tf.constant(dim**-0.5, position.dtype))
    zeros = tf.zeros_like(position)
    return LengthState(direction, variance, tf.ones_like(variance), zeros, zeros, tf.minimum(periods, 1.0))


@dataclasses.dataclass(frozen=True)
class TrajectoryLength(Learner):
    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        return state.with_learner_state(length=initial_length_state(state.learning.trajectory_length, point.position))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        seen, frequency = _updated(state.workings.length, info), info.before.learning.frequency
        # Draws that happen to be spread widely have a large virial too. On a Gaussian the ratio has no noise at all.
        variance = seen.variance / tf.maximum(seen.virial, 1.0)
        # The largest of many noisy variances is too large, by about three of their standard errors.
        noise = 1 + 3 * (info.clock.decayed(_MEMORY, _MEMORY_DECAY) / row_count(seen.recent)) ** 0.5
        longest = tf.maximum(variance[..., -1], tf.reduce_max(variance, -1) / noise)
        square = blend(_STRETCH, _SPLIT_STRETCH, frequency) * longest - blend(_DISCOUNT, _SPLIT_DISCOUNT, frequency)
        length = QUARTER_PERIOD * seen.reach * tf.maximum(square, blend(1.0, _LEAST_SPLIT_TURN**2, frequency)) ** 0.5
        return state.with_learning(trajectory_length=length).with_learner_state(length=seen)


def _updated(state: LengthState, info: TransitionInfo) -> LengthState:
    clock = info.clock
    memory, has_arrived = clock.decayed(_MEMORY, _MEMORY_DECAY), column(clock.has_arrived)
    own_memory = column(column(clock.decayed(_OWN_MEMORY, _MEMORY_DECAY)))
    # The variance is measured along the old direction. One fitted to the same draws would inflate it in high dimension.
    direction = normalised(state.direction)

    def deviations(x: tf.Tensor, recent: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """From the recent mean, with that along the direction last; and the new recent mean."""
        x = clipped(x)
        along = tf.reduce_sum((x - recent) * row(direction), -1, keepdims=True)
        return tf.concat([x - recent, along], -1), tf.where(column(has_arrived), blend(recent, x, own_memory), x)

    def averaged(old: tf.Tensor, products: tf.Tensor, limit: tf.Tensor | float) -> tf.Tensor:
        # The factor makes the covariance that of the draws, if they are independent.
        mean = tf.reduce_mean(tf.clip_by_value(products * (1 - own_memory / 2), -limit, limit), -2)
        return tf.where(has_arrived, blend(old, mean, column(memory)), old)

    position, recent = deviations(info.whitened.position, state.recent)
    force, recent_force = deviations(info.whitened.force, state.recent_force)
    variance = averaged(state.variance, position * position, _MAX_DEVIATIONS**2 * (1 + row(state.variance)))
    variance = tf.where(clock.has_reached(FULL_RATE_END), variance, tf.minimum(variance, _MAX_EARLY_VARIANCE))
    virial = averaged(state.virial, position * force, 2 * _MAX_DEVIATIONS**2)
    pull = normalised(clipped(tf.reduce_sum(position[..., :-1] * position[..., -1:], -2)))
    wall_rate = tf.reduce_mean(tf.cast(info.hits_wall, clock.dtype), -1)
    reach = tf.clip_by_value(state.reach * exp(2 * memory * (_WALL_RATE - wall_rate)), 1e-6, 1.0)
    return LengthState(blend(direction, pull, column(memory)), variance, virial, recent, recent_force, reach)
