"""The integration time for `num_leapfrog_steps="auto"`, steered to the most effective draws per unit of time.

Each whitened coordinate, its square, and the same two for the longest direction are features f. With J = 1 - ρ, for ρ
a feature's autocorrelation at lag one, its effective sample size is about J/(2 - J). The time grows while that of the
slowest features grows faster than in proportion. Watching squares keeps it away from half a period, where means mix
superbly and variances never.
"""

import math
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._adaptation.schedule import APPROACH_END, Clock
from entropy_hmc._arrays import blend, dot, finite_or_zero, normalised
from entropy_hmc._dynamics import Trajectory

# A quarter of a whitened Gaussian's period gives independent draws, and no whitened target needs less.
QUARTER_PERIOD = math.pi / 2
# The time is jittered by this fraction at a quarter period, and by up to the second as it grows, since a long time
# means directions of many periods, of which none may resonate.
_JITTER = (0.1, 0.8)
# The weight of a step in the features' moving averages.
_MEMORY = 0.03
# Features count in proportion to J to the minus this power: a soft minimum.
_SHARPNESS = 4.0
_GAIN, _GAIN_DECAY = 0.1, 0.2
# While more trajectories than this end beyond a wall, they are shortened. Smaller steps would not help.
_WALL_RATE, _WALL_GAIN = 0.25, 0.3
# Early trajectories are cut to this many steps, doubling at each such fraction of warm-up: until the factor has
# been learnt, long ones are wasted.
_FIRST_CAP, _DOUBLING = 3.0, 0.07
_FURTHEST = 1e4


class LengthState(NamedTuple):
    free_length: tf.Tensor  # the time that mixes best
    reach: tf.Tensor  # the fraction of it that walls allow
    direction: tf.Tensor  # the longest whitened direction, by Oja's rule
    averages: tf.Tensor  # [*groups, 3, features]: of f, f² and the accepted (f' - f)²/2

    @property
    def length(self) -> tf.Tensor:
        return self.free_length * self.reach


def initial_length_state(length: tf.Tensor, centre: tf.Tensor) -> LengthState:
    features = centre.shape[-1] + 1
    free_length = tf.maximum(length, QUARTER_PERIOD)
    gaussian = tf.repeat(tf.constant([[0, 1], [1, 3], [1, 2]], centre.dtype), features, axis=-1)
    averages = tf.broadcast_to(gaussian, [*centre.shape[:-1], 3, 2 * features])
    return LengthState(free_length, length / free_length, normalised(tf.ones_like(centre)), averages)


def step_cap(clock: Clock, max_steps: tf.Tensor) -> tf.Tensor:
    most = tf.cast(max_steps, clock.progress.dtype)
    return tf.where(clock.is_adapting, tf.minimum(_FIRST_CAP * 2 ** (clock.progress / _DOUBLING), most), most)


def plan_trajectory(
    length: tf.Tensor, step_size: tf.Tensor, jitter: tf.Tensor, cap: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """The step of each group, the number of steps that all groups take, and how many they would without the cap."""
    width = blend(_JITTER[1], _JITTER[0], tf.minimum(QUARTER_PERIOD / length, 1.0))
    time = length * (1 + width * (2 * jitter - 1))
    wanted = tf.maximum(tf.math.ceil(tf.reduce_max(time / step_size)), 1.0)
    count = tf.floor(tf.where(wanted < cap, wanted, cap))
    return tf.minimum(time / count, step_size), tf.cast(count, tf.int32), wanted


def update_length(
    state: LengthState, clock: Clock, trajectory: Trajectory, origin: tf.Tensor, hit_wall: tf.Tensor, longest: tf.Tensor
) -> LengthState:
    accept_prob = trajectory.accept_prob[..., None]
    time = tf.cast(trajectory.num_steps, origin.dtype) * trajectory.step_size[..., None]
    # Position, shift and time × last velocity. The limit only keeps fourth powers finite for a chain that is far out.
    motion = tf.stack([origin, trajectory.end.shift, time * trajectory.end.velocity])
    motion = tf.clip_by_value(finite_or_zero(motion), -_FURTHEST, _FURTHEST)
    along = dot(motion, state.direction[..., None, :])[..., None]
    z, shift, speed = tf.unstack(tf.concat([motion, along], -1))
    feature = tf.concat([z, z * z], -1)
    change = tf.concat([shift, shift * (2 * z + shift)], -1)
    slope = tf.concat([speed, 2 * (z + shift) * speed], -1)
    now = tf.stack([feature, feature * feature, accept_prob * change * change / 2, accept_prob * change * slope], -2)
    now = tf.reduce_mean(now, -3)

    has_arrived = clock.steps_since(APPROACH_END) >= 0
    averages = tf.where(has_arrived, blend(state.averages, now[..., :3, :], _MEMORY), state.averages)
    mean, square, jump = tf.unstack(averages, axis=-2)
    jump += 1e-20
    mixing = tf.clip_by_value(jump / tf.maximum(square - mean * mean, 1e-20), 1e-6, 1.5)
    excess_elasticity = (2 / (2 - mixing) * now[..., 3, :] - now[..., 2, :]) / jump
    signal = dot(tf.nn.softmax(-_SHARPNESS * tf.math.log(mixing)), excess_elasticity)
    growth = tf.exp(clock.decayed(_GAIN, _GAIN_DECAY) * tf.clip_by_value(signal, -3.0, 3.0))
    free_length = tf.where(has_arrived, state.free_length * growth, state.free_length)

    wall_rate = tf.reduce_mean(tf.cast(hit_wall, origin.dtype), -1)
    reach = state.reach * tf.exp(clock.decayed(_WALL_GAIN, _GAIN_DECAY) * (_WALL_RATE - wall_rate))
    pull = normalised(tf.reduce_sum(motion[0] * along[0], -2))
    return LengthState(
        tf.maximum(tf.minimum(free_length, longest), QUARTER_PERIOD),
        tf.clip_by_value(reach, 1e-6, 1.0),
        normalised(blend(state.direction, pull, 2 * _MEMORY)),
        averages,
    )
