"""When each thing happens, as fractions of the warm-up."""

from typing import NamedTuple

import tensorflow as tf

# Chains find the typical set and the scales find their order of magnitude. Only curvature is trusted until then.
APPROACH_END = 0.1
# From here a majority may be moved to a few better chains. Until then each has had time to find a mode of its own.
GATHERING_START = 0.15
# The learning rate holds until here, and then falls geometrically.
FULL_RATE_END = 0.3
# Stragglers are moved only this early, so that they have the rest of warm-up to part from their donors.
RESCUE_END = 0.4
# With a fixed L, acceptance acts on the size of C directly from here. Any earlier, it would hide the error from β.
DAMPING_START = 0.65
# Running moments start afresh twice: to choose the structure, and then to judge whether warm-up settled.
MOMENTS_START, STRUCTURE_CHOICE = 0.4, 0.65
# The integrator is chosen in this span, which leaves the step size time to follow.
INTEGRATOR_CHOICE = (0.15, 0.75)
# A flow's linear map is learnt first, on a schedule of its own: for this share of warm-up, and at most so many steps.
LINEAR_SHARE, MAX_LINEAR_STEPS = 0.2, 500


class Clock(NamedTuple):
    step: tf.Tensor  # int32, from zero
    total: tf.Tensor
    progress: tf.Tensor  # step / total

    @classmethod
    def at(cls, step: tf.Tensor, total: tf.Tensor, dtype: tf.DType) -> "Clock":
        return cls(step, total, tf.cast(step, dtype) / tf.cast(tf.maximum(total, 1), dtype))

    @property
    def is_adapting(self) -> tf.Tensor:
        return (self.step >= 0) & (self.step < self.total)

    def flow_stages(self) -> tuple["Clock", "Clock"]:
        """The clocks of a flow's linear map and of its couplings."""
        linear = tf.minimum(tf.cast(LINEAR_SHARE * tf.cast(self.total, tf.float64), tf.int32), MAX_LINEAR_STEPS)
        dtype = self.progress.dtype
        return Clock.at(self.step, linear, dtype), Clock.at(self.step - linear, self.total - linear, dtype)

    def steps_since(self, fraction: float) -> tf.Tensor:
        """Zero at the step that reaches the fraction, and negative before."""
        return self.step - tf.cast(fraction * tf.cast(self.total, tf.float64), tf.int32)

    def decayed(self, first: tf.Tensor | float, ratio: float) -> tf.Tensor:
        """A rate that holds at `first`, then falls geometrically to `ratio` times that."""
        return first * ratio ** tf.clip_by_value((self.progress - FULL_RATE_END) / (1 - FULL_RATE_END), 0.0, 1.0)
