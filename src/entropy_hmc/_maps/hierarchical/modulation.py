"""x = mean + scale·(offset + v) for each coordinate, where all three follow a few other coordinates, the drivers.

The log scale, the mean and the offset are each a sum of smooth splines in the drivers, linear in the tails. That is the
shape of a Gaussian effect given its group's log scale: it follows the group while its own data are weak, and levels
off once they are strong; or the other way round, if it is written non-centred. The drivers themselves have weights of
zero and pass unchanged, so the inverse is as cheap as the map.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

NUM_FEATURES = 3
# Besides the driver itself, the splines have a soft hinge at each of these, which rises away from the middle.
_KNOTS = (-2.5, -0.7, 0.7, 2.5)
_SHARPNESS = 2.0
NUM_SPLINES = 1 + len(_KNOTS)


class Conditional(NamedTuple):
    """What the modulation does at some values of the drivers."""

    mean: tf.Tensor
    offset: tf.Tensor
    scale: tf.Tensor
    log_scale: tf.Tensor
    spline_slopes: tf.Tensor  # [..., splines, drivers]

    def forward(self, v: tf.Tensor) -> tf.Tensor:
        return self.mean + self.scale * (self.offset + v)

    def inverse(self, x: tf.Tensor) -> tf.Tensor:
        return (x - self.mean) / self.scale - self.offset


def _splines(s: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """From `[..., drivers]`, the values `[..., splines·drivers]` and their slopes."""
    knots = np.array([0, *_KNOTS], s.dtype.as_numpy_dtype)[:, None]
    side, s = np.sign(knots), s[..., None, :]
    beyond = _SHARPNESS * side * (s - knots)
    hinges = tf.maximum(beyond, 0.0) + tf.math.log(1 + tf.exp(tf.minimum(beyond, -beyond)))
    values = tf.where(knots == 0, s, hinges / _SHARPNESS)
    slopes = tf.where(knots == 0, tf.ones((), s.dtype), side * tf.exp(beyond - hinges))
    return _reshaped(values, 2, [NUM_SPLINES * s.shape[-1]]), slopes


def _reshaped(x: tf.Tensor, num_axes: int, sizes: list[int]) -> tf.Tensor:
    """With other last axes. Only the number of rows may be unknown."""
    return tf.reshape(x, [*(size or -1 for size in x.shape[:-num_axes]), *sizes])


class Modulation(NamedTuple):
    slopes: tf.Tensor  # [*groups, splines·drivers, 3·d]
    offsets: tf.Tensor  # [*groups, 1, 3·d]

    def given(self, drivers: tf.Tensor, x: tf.Tensor) -> Conditional:
        """`drivers` has a row for each driver, which picks its coordinate of x."""
        values, slopes = _splines(tf.matmul(x, drivers, transpose_b=True))
        values *= tf.concat([tf.reduce_sum(drivers, -1)] * NUM_SPLINES, -1)[..., None, :]
        log_scale, mean, offset = tf.split(tf.matmul(values, self.slopes) + self.offsets, NUM_FEATURES, -1)
        return Conditional(mean, offset, tf.exp(log_scale), log_scale, slopes)

    def pull_back(self, drivers: tf.Tensor, at: Conditional, v: tf.Tensor, gradient: tf.Tensor) -> tf.Tensor:
        """The gradient of U(x) - Σ log scale in v, from that of U in x."""
        direct = gradient * at.scale
        of_features = tf.concat([direct * (at.offset + v) - 1, gradient, direct], -1)
        of_splines = _reshaped(
            tf.matmul(of_features, self.slopes, transpose_b=True), 1, [NUM_SPLINES, drivers.shape[-2]]
        )
        return direct + tf.matmul(tf.reduce_sum(of_splines * at.spline_slopes, -2), drivers)


def no_modulation(like: tf.Tensor, num_drivers: int) -> Modulation:
    groups, width = like.shape[:-1].as_list(), NUM_FEATURES * like.shape[-1]
    return Modulation(*(tf.zeros([*groups, rows, width], like.dtype) for rows in (NUM_SPLINES * num_drivers, 1)))
