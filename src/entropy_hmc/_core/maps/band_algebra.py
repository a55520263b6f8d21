"""Products and solves with a lower-triangular band matrix R, in memory linear in d.

R is stored by diagonals: `band[..., k, i]` is R[i, i - k], and is zero for i < k.
"""

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import shaped_like
from entropy_hmc._devices import is_on_gpu


def _pad_last(x: tf.Tensor, before: int, after: int) -> tf.Tensor:
    return tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[before, after]]) if before or after else x


def delayed(x: tf.Tensor, lag: int) -> tf.Tensor:
    """x[i - lag] along the last axis, with zeros past the ends."""
    return _pad_last(x[..., :-lag], lag, 0) if lag > 0 else _pad_last(x[..., -lag:], 0, -lag)


def multiply(band: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return sum(diagonal[..., None, :] * delayed(x, lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2)))


def multiply_transpose(band: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return sum(delayed(diagonal[..., None, :] * x, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2)))


def solve(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻¹y for each row y.

    `tf.linalg.banded_triangular_solve` does not compile under XLA, and plain substitution is d steps in sequence. But
    in blocks as long as the band is wide, each block is an affine function of the one before it.
    """
    width, dim = band.shape[-2] - 1, band.shape[-1]
    weights, inputs = (_by_place(x / band[..., :1, :], width) for x in (-band[..., 1:, :], y))

    def substituted(inputs: list[tf.Tensor], preceding: list[tf.Tensor]) -> list[tf.Tensor]:
        """The values of all blocks, the last place first, given those that precede each block in that order."""
        values = preceding
        for own, value in zip(weights, inputs, strict=True):
            values = [sum((own[..., lag : lag + 1, :] * x for lag, x in enumerate(values[:width])), value), *values]
        return values[:width]

    gains = substituted([tf.zeros_like(weights[0])] * width, list(np.eye(width)[..., None]))
    blocks = tf.stack(_doubled(gains, substituted(inputs, []))[::-1], -1)
    flat = tf.reshape(blocks, tf.concat([tf.shape(y)[:-1], [blocks.shape[-2] * width]], 0))
    return tf.ensure_shape(flat[..., :dim], y.shape)


def _by_place(x: tf.Tensor, width: int) -> list[tf.Tensor]:
    """For each place within a block, its entries `[..., blocks]`. Zeros fill the last block."""
    padded = _pad_last(x, 0, -x.shape[-1] % width)
    return [padded[..., place::width] for place in range(width)]


def _doubled(gains: list[tf.Tensor], offsets: list[tf.Tensor]) -> list[tf.Tensor]:
    """x[j][b] = offsets[j][b] + Σₖ gains[j][k, b]·x[k][b - 1], by recursive doubling. The first block has no gain.

    Each round composes the function with itself. It stops once the gains are lost in rounding, so an empty band costs
    what a diagonal does. A GPU would wait for the host to decide that, and takes every round instead.
    """
    count, negligible = offsets[0].shape[-1], float(np.finfo(offsets[0].dtype.as_numpy_dtype).eps)

    def is_needed(distance: tf.Tensor, gains: list[tf.Tensor], _: list[tf.Tensor]) -> tf.Tensor:
        return (distance < count) & (tf.reduce_max(tf.square(gains)) > negligible**2)

    def double(distance: tf.Tensor, gains: list[tf.Tensor], offsets: list[tf.Tensor]) -> tuple[tf.Tensor, ...]:
        def carried(values: list[tf.Tensor]) -> list[tf.Tensor]:
            earlier = [tf.roll(x, distance, x.shape.rank - 1) for x in values]
            return [sum(gain[..., k : k + 1, :] * x for k, x in enumerate(earlier)) for gain in gains]

        summed = tf.nest.map_structure(tf.add, offsets, carried(offsets))
        return 2 * distance, *shaped_like((carried(gains), summed), (gains, offsets))

    if not is_on_gpu(offsets[0]):
        return tf.while_loop(is_needed, double, (tf.constant(1), gains, offsets))[-1]
    for power in range((count - 1).bit_length()):
        _, gains, offsets = double(2**power, gains, offsets)
    return offsets


def solve_transpose(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻ᵀy for each row y. Read backwards, Rᵀ is lower triangular too."""
    mirrored = tf.stack([delayed(diagonal, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2))], -2)
    return tf.reverse(solve(tf.reverse(mirrored, [-1]), tf.reverse(y, [-1])), [-1])
