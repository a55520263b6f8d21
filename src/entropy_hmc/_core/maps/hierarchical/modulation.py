"""x = mean + scale·(offset + v) for each coordinate, where all three follow a few other coordinates, the drivers.

They have the shapes that a Gaussian effect has, given its group's log scale. Its own log scale follows the group's
while its data are weak, and levels off once they are strong, or the other way round if it is written non-centred: that
is a sum of soft hinges. Its mean levels off at both ends, so the mean and the offset are sums of soft steps, whose
errors do not grow beyond the draws. The drivers themselves have weights of zero and pass unchanged, so the inverse is
as cheap as the map.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

# Each hinge and step rises from one of these, away from the middle. The first hinge is the driver itself.
_KNOTS = (0.0, -2.5, -0.7, 0.7, 2.5)
_SHARPNESS, _STEP_HEIGHT = 2.0, 2.0


class Splines(NamedTuple):
    """Functions of the drivers."""

    values: tf.Tensor  # [..., knots·drivers]
    slopes: tf.Tensor  # [..., knots, drivers]


class Derivatives(NamedTuple):
    """All that a pull-back needs to know of a modulation at some points."""

    scale: tf.Tensor
    lever: tf.Tensor  # what the scale multiplies
    hinges: tf.Tensor  # their slopes
    steps: tf.Tensor


class Conditional(NamedTuple):
    """What the modulation does at some values of the drivers."""

    mean: tf.Tensor
    offset: tf.Tensor
    scale: tf.Tensor
    log_scale: tf.Tensor
    hinges: Splines
    steps: Splines

    def forward(self, v: tf.Tensor) -> tf.Tensor:
        return self.mean + self.scale * (self.offset + v)

    def inverse(self, x: tf.Tensor) -> tf.Tensor:
        return (x - self.mean) / self.scale - self.offset

    def derivatives(self, v: tf.Tensor) -> Derivatives:
        return Derivatives(self.scale, self.offset + v, self.hinges.slopes, self.steps.slopes)


def _splines(s: tf.Tensor, is_driver: tf.Tensor) -> tuple[Splines, Splines]:
    """The hinges and the steps at `[..., drivers]`. An empty place among the drivers has none."""
    knots = np.array(_KNOTS, s.dtype.as_numpy_dtype)[:, None]
    side, is_first, s = np.copysign(1, knots), knots == 0, s[..., None, :]
    beyond = _SHARPNESS * side * (s - knots)
    bend = tf.maximum(beyond, 0.0) + tf.math.log(1 + tf.exp(tf.minimum(beyond, -beyond)))
    rise = tf.exp(beyond - bend)
    hinges = tf.where(is_first, s, bend / _SHARPNESS), tf.where(is_first, tf.ones((), s.dtype), side * rise)
    steps = (
        _STEP_HEIGHT * (rise - is_first.astype(knots.dtype) / 2),
        _STEP_HEIGHT * _SHARPNESS * side * rise * (1 - rise),
    )
    hinges, steps = (
        Splines(_reshaped(values * is_driver[..., None, None, :], 2, [len(_KNOTS) * s.shape[-1]]), slopes)
        for values, slopes in (hinges, steps)
    )
    return hinges, steps


def _reshaped(x: tf.Tensor, num_axes: int, sizes: list[int]) -> tf.Tensor:
    """With other last axes. Only the number of rows may be unknown."""
    return tf.reshape(x, [*(size or -1 for size in x.shape[:-num_axes]), *sizes])


class Modulation(NamedTuple):
    hinges: tf.Tensor  # [*groups, knots·drivers, d]: their weights in the log scale
    log_scale: tf.Tensor  # [*groups, 1, d]
    steps: tf.Tensor  # [*groups, knots·drivers, 2·d]: theirs in the mean, and in the offset
    levels: tf.Tensor  # [*groups, 1, 2·d]

    def given(self, drivers: tf.Tensor, x: tf.Tensor) -> Conditional:
        """`drivers` has a row for each driver, which picks its coordinate of x."""
        hinges, steps = _splines(tf.matmul(x, drivers, transpose_b=True), tf.reduce_sum(drivers, -1))
        log_scale = tf.matmul(hinges.values, self.hinges) + self.log_scale
        mean, offset = tf.split(tf.matmul(steps.values, self.steps) + self.levels, 2, -1)
        return Conditional(mean, offset, tf.exp(log_scale), log_scale, hinges, steps)

    def pull_back(self, drivers: tf.Tensor, at: Derivatives, gradient: tf.Tensor) -> tf.Tensor:
        """The gradient of U(x) - Σ log scale in v, from that of U in x."""

        def shares(slopes: tf.Tensor, weights: tf.Tensor, gradient: tf.Tensor) -> tf.Tensor:
            """For each knot and driver, its share of the gradient in `values @ weights`."""
            return slopes * _reshaped(tf.matmul(gradient, weights, transpose_b=True), 1, slopes.shape[-2:])

        direct = gradient * at.scale
        total = shares(at.hinges, self.hinges, direct * at.lever - 1)
        total += shares(at.steps, self.steps, tf.concat([gradient, direct], -1))
        return direct + tf.matmul(tf.reduce_sum(total, -2), drivers)

    def only_for(self, follows: tf.Tensor) -> "Modulation":
        """With the weights of each coordinate times `follows`, which is `[*groups, 1, d]`."""
        twice = tf.concat([follows] * 2, -1)
        return Modulation(self.hinges * follows, self.log_scale * follows, self.steps * twice, self.levels * twice)


def no_modulation(like: tf.Tensor, num_drivers: int) -> Modulation:
    *groups, dim = like.shape
    sizes = [(rows, width) for width in (dim, 2 * dim) for rows in (len(_KNOTS) * num_drivers, 1)]
    return Modulation(*(tf.zeros([*groups, *size], like.dtype) for size in sizes))


def no_derivatives(like: tf.Tensor, num_drivers: int) -> Derivatives:
    zeros = tf.zeros_like(like)
    slopes = tf.zeros_like(zeros[..., :1, None] + tf.zeros([len(_KNOTS), num_drivers], like.dtype))
    return Derivatives(zeros, zeros, slopes, slopes)
