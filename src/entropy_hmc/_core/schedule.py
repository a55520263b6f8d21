"""When each thing happens, as fractions of the warm-up."""

import copy
import functools

import tensorflow as tf

# Chains find the typical set and the scales find their order of magnitude. Only curvature is trusted until then,
# and for as long after as the transient lasts: taken for spread, the way they cover would blow up the factor.
APPROACH_END = 0.1
# Each chain has had time to find a mode of its own. From the first of these, a majority may be moved to a few better
# chains, and the integrator is chosen. That choice and the map's end at the second, so that the step size can follow.
CHOICES = (0.15, 0.75)
# With automatic trajectories the curvature is probed in every step at first, and more seldom from each of these.
PROBE_THINNING = (0.2, 0.4)
# The learning rate holds until here, and then falls geometrically. After a long transient it holds for as long as the
# approach takes, but never beyond the last of the choices.
FULL_RATE_END = 0.3
# From here the chains count as draws. None is moved any more, so that each has time to part from its donor.
EQUILIBRIUM_START = 0.4
# The draws until here choose the linear structure, and the rest judge whether warm-up settled. With a fixed L,
# acceptance now acts on the size of C directly: any earlier, it would hide the error from β.
SETTLING_START = 0.65
# A host that re-centres the model fits its sites anew at each of these, and the linear map then starts afresh.
SITE_FITS = (0.04, 0.09, 0.16, 0.3)
# At these it rescues the chains that have stayed apart and low. Under poor sites a healthy chain may lag, so the kernel
# then also waits for the first of them.
OUTLIER_CHECKS = (0.23, 0.35)
# The stored draws are searched for drivers at each of these. The first to find any starts a hierarchical map.
DRIVER_SEARCHES = (0.25, 0.4, 0.55)
# The gain of a controller or of a running estimate starts high, to forget the transient, and falls by this factor.
GAIN_DECAY = 0.1
# The first weight of a step in a running estimate.
FIRST_GAIN = 0.15
# The weight of a step in a moving average by which warm-up makes a choice.
MEMORY = 0.06
# Such a choice changes the map only for one whose Fisher divergence is below this share of the other's.
ADVANTAGE = 0.8
# Draws of one chain that are fewer steps apart than this are not taken for independent.
MIN_LAG = 12


def _share_of_decay(progress: tf.Tensor) -> tf.Tensor:
    return tf.maximum(progress - FULL_RATE_END, 0.0) / (1 - FULL_RATE_END)


def delay_from(progress: tf.Tensor | float) -> tf.Tensor:
    """The delay of the rates' decay that suits chains whose transient ends there. It is zero early on."""
    return _share_of_decay(tf.minimum(progress + APPROACH_END, CHOICES[1]))


class Clock:
    """A step of the warm-up. What follows from it is computed when first asked for, in the graph that asks."""

    def __init__(self, step: tf.Tensor, total: tf.Tensor, dtype: tf.DType, delay: tf.Tensor | None = None) -> None:
        self.step, self.total, self.dtype = step, total, dtype  # the step is an int32, from zero
        self._delay = delay  # for each group, from `delay_from`
        self._is_transient: tf.Tensor | None = None  # for each group, from `with_transient`
        self._reached: dict[float, tf.Tensor] = {}
        self._decays: dict[float, tf.Tensor] = {}

    def renewed(self) -> "Clock":
        """The same step with nothing computed yet, for the body of a loop."""
        clock = Clock(self.step, self.total, self.dtype, self._delay)
        clock._is_transient = self._is_transient
        return clock

    def with_transient(self, is_transient: tf.Tensor) -> "Clock":
        """The same step, in which the chains of these groups are still on their way to the typical set."""
        clock = copy.copy(self)
        clock._is_transient = is_transient
        return clock

    @functools.cached_property
    def progress(self) -> tf.Tensor:
        return tf.cast(self.step, self.dtype) / tf.cast(tf.maximum(self.total, 1), self.dtype)

    @functools.cached_property
    def is_adapting(self) -> tf.Tensor:
        return (self.step >= 0) & (self.step < self.total)

    @functools.cached_property
    def is_first(self) -> tf.Tensor:
        return self.step == 0

    @property
    def is_past_transient(self) -> tf.Tensor:
        """For each group, whether the approach is over, so that its positions may be taken for draws."""
        is_over = self.has_reached(APPROACH_END)
        return is_over if self._is_transient is None else is_over & ~self._is_transient

    def until(self, end: tf.Tensor | int) -> "Clock":
        """The clock of a stage that ends early."""
        return Clock(self.step, end, self.dtype, self._delay)

    def since(self, start: tf.Tensor | int) -> "Clock":
        """The clock of a stage that starts late."""
        return Clock(self.step - start, self.total - start, self.dtype)

    def step_at(self, fraction: float) -> tf.Tensor | int:
        """The step that reaches the fraction."""
        known = tf.get_static_value(self.total)
        return tf.cast(fraction * tf.cast(self.total, tf.float64), tf.int32) if known is None else int(fraction * known)

    def has_reached(self, fraction: float) -> tf.Tensor:
        if fraction not in self._reached:
            self._reached[fraction] = self.step >= self.step_at(fraction)
        return self._reached[fraction]

    def is_at(self, fraction: float) -> tf.Tensor:
        return self.step == self.step_at(fraction)

    @functools.cached_property
    def _share_of_decay(self) -> tf.Tensor:
        share = _share_of_decay(self.progress)
        return share if self._delay is None else tf.maximum(share - self._delay, 0.0) / (1 - self._delay)

    def decayed(self, first: tf.Tensor | float, ratio: float = GAIN_DECAY) -> tf.Tensor:
        """For each group, a rate that holds at `first`, then falls geometrically to `ratio` times that at the end."""
        if ratio not in self._decays:
            self._decays[ratio] = ratio**self._share_of_decay
        return first * self._decays[ratio]
