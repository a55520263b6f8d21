"""The integration time for `num_leapfrog_steps="auto"`: a quarter period of the longest whitened direction.

A quarter period gives independent draws of a Gaussian. Twice that would mix means superbly, and variances never.
"""

import math
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._arrays import blend, column, exp, normalised, row, row_count, tamed
from entropy_hmc._learners.schedule import FULL_RATE_END, Clock

QUARTER_PERIOD = math.pi / 2
# The time is jittered by this fraction at a quarter period, and by up to the second as it grows, since a long time
# means directions of many periods, of which none may resonate.
_JITTER = (0.1, 0.8)
# The weight of a step in the moving averages. It starts high, to forget the approach to the typical set.
_MEMORY, _MEMORY_DECAY = 0.15, 0.1
# No draw counts as further out than this many of the standard deviations seen so far.
_MAX_DEVIATIONS = 5.0
# Early on the factor may be too small by any amount. A variance above this would take long to forget once it has grown.
_MAX_EARLY_VARIANCE = 1e4
# While more trajectories than this end beyond a wall, they are shortened. Smaller steps would not help.
_WALL_RATE = 0.25
# Early trajectories are cut to this many steps, doubling at each such fraction of warm-up: until the factor has
# been learnt, long ones are wasted.
_FIRST_CAP, _DOUBLING = 3.0, 0.07
# How often a chain takes short steps: under leapfrog so much for each step of the trajectory, within a range.
_CAUTION, _CAUTION_RANGE, _SPLIT_CAUTION = 0.02, (0.1, 0.25), 0.015
# And how short.
_LEAST_STEP, _MOST_STEP = 0.2, 0.7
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
    recent: tf.Tensor  # for each chain, the mean of its last few whitened positions
    reach: tf.Tensor  # the fraction of the time that walls allow


def initial_length_state(length: tf.Tensor, position: tf.Tensor) -> LengthState:
    periods, dim = length / QUARTER_PERIOD, position.shape[-1]
    variance = column(tf.square(tf.maximum(periods, 1.0))) + tf.zeros(dim + 1, position.dtype)
    direction = tf.fill([*length.shape, dim], tf.constant(dim**-0.5, position.dtype))
    return LengthState(direction, variance, tf.zeros_like(position), tf.minimum(periods, 1.0))


def step_cap(clock: Clock, max_steps: tf.Tensor) -> tf.Tensor:
    most = tf.cast(max_steps, clock.dtype)
    return tf.where(clock.is_adapting, tf.minimum(_FIRST_CAP * 2 ** (clock.progress / _DOUBLING), most), most)


def plan_trajectory(
    length: tf.Tensor, step_size: tf.Tensor, jitter: tf.Tensor, cap: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The step of each group, the number of steps that all groups take, and how many they would without the cap."""
    width = _JITTER[1] * length - (_JITTER[1] - _JITTER[0]) * tf.minimum(length, QUARTER_PERIOD)
    time = length + width * (2 * jitter - 1)
    wanted = tf.maximum(tf.math.ceil(tf.reduce_max(time / step_size)), 1.0)
    count = tf.cast(tf.where(wanted < cap, wanted, cap), tf.int32)
    return tf.minimum(time / tf.cast(count, time.dtype), step_size), count, wanted


def cautious_steps(uniform: tf.Tensor, num_steps: tf.Tensor, frequency: tf.Tensor) -> tf.Tensor:
    """For each chain, a factor on its step that is now and then small, so that no stiff region can hold it for long."""
    chance = tf.clip_by_value(_CAUTION * tf.cast(num_steps, uniform.dtype), *_CAUTION_RANGE)
    share = uniform / column(blend(chance, _SPLIT_CAUTION, frequency))
    return tf.where(share < 1, blend(_LEAST_STEP, _MOST_STEP, share), tf.ones((), uniform.dtype))


def update_length(
    state: LengthState, clock: Clock, position: tf.Tensor, wall_rate: tf.Tensor, frequency: tf.Tensor
) -> tuple[LengthState, tf.Tensor]:
    """The state after seeing these whitened positions, and the time to integrate for."""
    memory = clock.decayed(_MEMORY, _MEMORY_DECAY)
    has_arrived = column(clock.has_arrived)
    own_memory = column(column(clock.decayed(_OWN_MEMORY, _MEMORY_DECAY)))
    position = tamed(position)
    recent = tf.where(column(has_arrived), blend(state.recent, position, own_memory), position)
    position -= state.recent
    # The variance is measured along the old direction. One fitted to the same draws would inflate it in high dimension.
    direction = normalised(state.direction)
    along = tf.reduce_sum(position * row(direction), -1, keepdims=True)
    # The factor makes the variance that of the draws, if they are independent.
    squares = tf.square(tf.concat([position, along], -1)) * (1 - own_memory / 2)
    squares = tf.reduce_mean(tf.minimum(squares, _MAX_DEVIATIONS**2 * (1 + row(state.variance))), -2)
    variance = tf.where(has_arrived, blend(state.variance, squares, column(memory)), state.variance)
    variance = tf.where(clock.has_reached(FULL_RATE_END), variance, tf.minimum(variance, _MAX_EARLY_VARIANCE))
    pull = normalised(tamed(tf.reduce_sum(position * along, -2)))
    reach = tf.clip_by_value(state.reach * exp(2 * memory * (_WALL_RATE - wall_rate)), 1e-6, 1.0)
    # The largest of many noisy variances is too large, by about three of their standard errors.
    noise = 1 + 3 * (memory / row_count(position)) ** 0.5
    longest = tf.maximum(variance[..., -1], tf.reduce_max(variance, -1) / noise)
    square = blend(_STRETCH, _SPLIT_STRETCH, frequency) * longest - blend(_DISCOUNT, _SPLIT_DISCOUNT, frequency)
    length = QUARTER_PERIOD * state.reach * tf.maximum(square, blend(1.0, _LEAST_SPLIT_TURN**2, frequency)) ** 0.5
    return LengthState(blend(direction, pull, column(memory)), variance, recent, reach), length
