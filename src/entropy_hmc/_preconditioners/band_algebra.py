"""Products and solves with a lower-triangular band matrix R, in time and memory linear in d.

R is stored by diagonals: `band[..., k, i]` is R[i, i - k], and is zero for i < k.
"""

import math

import tensorflow as tf


def _pad_last(x: tf.Tensor, before: int, after: int) -> tf.Tensor:
    return tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[before, after]])


def delayed(x: tf.Tensor, lag: int) -> tf.Tensor:
    """x[i - lag] along the last axis, with zeros past the ends."""
    if lag == 0:
        return x
    return _pad_last(x[..., :-lag], lag, 0) if lag > 0 else _pad_last(x[..., -lag:], 0, -lag)


def multiply(band: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return sum(diagonal[..., None, :] * delayed(x, lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2)))


def multiply_transpose(band: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return sum(delayed(diagonal[..., None, :] * x, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2)))


def _to_front(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [x.shape.rank - 1, *range(x.shape.rank - 1)])


def _to_back(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [*range(1, x.shape.rank), 0])


def solve(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻¹y for each row y.

    `tf.linalg.banded_triangular_solve` does not compile under XLA, and plain substitution is d steps in sequence. So
    the coordinates are cut into √d blocks. All blocks are solved at once as if zeros preceded them, along with their
    response to each of the values that do precede them, and a second short loop hands those values on.
    """
    width, dim = band.shape[-2] - 1, band.shape[-1]
    if width == 0:
        return y / band
    length = max(math.isqrt(dim), width)
    blocks = -(-dim // length)

    def in_blocks(x: tf.Tensor) -> tf.Tensor:  # [length, *groups, rows, blocks]
        padded = _pad_last(x, 0, blocks * length - dim)
        return _to_front(tf.reshape(padded, tf.concat([tf.shape(x)[:-1], [blocks, length]], 0)))

    weights = in_blocks(-band[..., 1:, :] / band[..., :1, :])
    # The first `width` rows carry the responses: no input, and a one among the preceding values.
    inputs = in_blocks(tf.concat([tf.zeros_like(band[..., 1:, :]), y / band[..., :1, :]], -2))
    row = tf.range(tf.shape(inputs)[-2])[:, None]
    preceding = [tf.cast(row == lag, y.dtype) + tf.zeros_like(inputs[0]) for lag in range(width)]

    def substitute(recent: list[tf.Tensor], at: tuple[tf.Tensor, tf.Tensor]) -> list[tf.Tensor]:
        value = at[0] + sum(at[1][..., lag : lag + 1, :] * recent[lag] for lag in range(width))
        return [tf.ensure_shape(value, recent[0].shape), *recent[:-1]]

    solved = tf.scan(substitute, (inputs, weights), preceding)[0]
    response, alone = solved[..., :width, :], solved[..., width:, :]

    def ends(x: tf.Tensor) -> tf.Tensor:  # [blocks, *groups, rows, width], latest value first
        return _swap_ends(x[: -width - 1 : -1] if length > width else x[::-1])

    def hand_on(incoming: tf.Tensor, at: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        return tf.ensure_shape(at[0] + tf.reduce_sum(incoming[..., None] * at[1][..., None, :, :], -2), incoming.shape)

    alone_ends = ends(alone)
    outgoing = tf.scan(hand_on, (alone_ends, ends(response)), tf.zeros_like(alone_ends[0]))
    incoming = delayed(_to_back(outgoing), 1)  # [*groups, rows, width, blocks]
    x = alone + sum(incoming[..., lag, :] * response[..., lag : lag + 1, :] for lag in range(width))
    x = tf.reshape(_to_back(x), tf.concat([tf.shape(y)[:-1], [blocks * length]], 0))[..., :dim]
    return tf.ensure_shape(x, y.shape)


def _swap_ends(x: tf.Tensor) -> tf.Tensor:
    """Swap the first axis and the last."""
    return tf.transpose(x, [x.shape.rank - 1, *range(1, x.shape.rank - 1), 0])


def solve_transpose(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻ᵀy for each row y. Read backwards, Rᵀ is lower triangular too."""
    mirrored = tf.stack([delayed(diagonal, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2))], -2)
    return tf.reverse(solve(tf.reverse(mirrored, [-1]), tf.reverse(y, [-1])), [-1])
