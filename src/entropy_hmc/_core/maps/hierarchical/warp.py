"""The Yeo-Johnson transformation of each coordinate, with a power of its own for each tail.

The logarithm of a scale parameter has an exponential left tail and a very short right one, which is this shape.
"""

from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import row, tanh

# A tail's power is one plus or minus at most this. At a power of zero the inverse would be exponential.
_MAX_POWER_CHANGE = 0.95


class Warped(NamedTuple):
    value: tf.Tensor
    log_slope: tf.Tensor
    slope: tf.Tensor
    curvature: tf.Tensor  # the derivative of the log-slope


class Warp(NamedTuple):
    skew: tf.Tensor
    weight: tf.Tensor  # lengthens both tails
    knot: tf.Tensor  # where they meet
    log_width: tf.Tensor  # of the middle, where the map is nearly straight

    def _side(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The width, signed like x, and the power less one on that side."""
        sign = tf.where(x >= 0, tf.ones((), x.dtype), -tf.ones((), x.dtype))
        left, right = (row(_MAX_POWER_CHANGE * tanh(self.weight + side * self.skew)) for side in (-1, 1))
        return sign * row(tf.exp(self.log_width)), tf.where(x >= 0, right, left)

    def forward(self, z: tf.Tensor) -> Warped:
        z -= row(self.knot)
        width, bend = self._side(z)
        base = 1 + z / width
        log_slope = bend * tf.math.log(base)
        slope = tf.exp(log_slope)
        return Warped(row(self.knot) + width * (slope * base - 1) / (1 + bend), log_slope, slope, bend / (width + z))

    def inverse(self, y: tf.Tensor) -> tuple[tf.Tensor, Warped]:
        beyond = y - row(self.knot)
        width, bend = self._side(beyond)
        raised = 1 + (1 + bend) * beyond / width
        log_base = tf.math.log(raised) / (1 + bend)
        base = tf.exp(log_base)
        return row(self.knot) + width * (base - 1), Warped(y, bend * log_base, raised / base, bend / (width * base))
