"""How far a step drifts, and how hard it kicks. A kick is what the velocity loses at a point of the trajectory."""

import tensorflow as tf

from entropy_hmc._core.arrays import blend

# At this frequency the rotation is a straight line, to rounding.
_LEAST_FREQUENCY = 1e-10
# Each end hands this share of a whole kick to its neighbour, which costs no gradient and cancels the h² term of the
# energy error. The first figure does so on a Gaussian of any scales, without rotation. The second, Gregory's end
# correction to the trapezoidal rule, does so for any small rest of the force along a rotation.
_END_SHARE, _SPLIT_END_SHARE = 1 / 16, 1 / 12


class PlainLeapfrog:
    """For a fixed L: the paper's integrator, whose closed forms the gradients of its objective rely on."""

    def __init__(self, h: tf.Tensor, num_steps: tf.Tensor) -> None:
        self.drift, self._num_steps = h, num_steps

    def kick(self, count: tf.Tensor, shift: tf.Tensor, force: tf.Tensor) -> tf.Tensor:
        """The kick at the point that `count` steps lead to."""
        return tf.where(count % self._num_steps == 0, self.drift / 2, self.drift) * force


class WeightedSplit:
    """For automatic trajectories: solves the motion under ω²|z|²/2 exactly, and kicks with the rest of the force.

    That motion is a rotation (Shahbaba et al. 2014), which is itself a kick, a drift and a kick, so this is leapfrog
    with other coefficients. The rest is weighted alike from either end, which keeps the trajectory reversible.
    At ω = 0 it is leapfrog with weighted ends.
    """

    def __init__(self, h: tf.Tensor, num_steps: tf.Tensor, omega: tf.Tensor, origin: tf.Tensor) -> None:
        half_angle = tf.maximum(omega, _LEAST_FREQUENCY) * h / 2
        tangent = tf.tan(half_angle)
        self.drift = h * tf.math.divide_no_nan(tangent, half_angle * (1 + tangent * tangent))  # sin(ωh)/ω
        self._h, self._num_steps, self._origin = h, num_steps, origin
        self._rotates, self._stiffness, self._spring = omega > 0, omega * omega, omega * tangent
        self._share = blend(_END_SHARE, _SPLIT_END_SHARE, omega)

    def kick(self, count: tf.Tensor, shift: tf.Tensor, force: tf.Tensor) -> tf.Tensor:
        is_end = tf.cast(count % self._num_steps == 0, force.dtype)
        ends_beside = tf.cast(count == 1, force.dtype) + tf.cast(count == self._num_steps - 1, force.dtype)
        halves = 2 - is_end
        weight = halves / 2 + self._share * (ends_beside - is_end)
        # Masked after the sum, where XLA fuses it. A masked origin would be one more array to write and read.
        position = tf.where(self._rotates, self._origin + shift, tf.zeros((), shift.dtype))
        return halves * self._spring * position + weight * self._h * (force - self._stiffness * position)
