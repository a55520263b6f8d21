"""Products and solves with a lower-triangular band matrix R, in time and memory linear in d.

R is stored by diagonals: `band[..., k, i]` is R[i, i - k], and is zero for i < k.
"""

import math

import tensorflow as tf

from entropy_hmc._devices import is_on_gpu

# A longer series is first thinned to every few coordinates. For a shorter one that would only add compile time.
_LONG_SERIES, _STRIDE = 2**14, 4
# The work of recursive doubling grows with the cube of the width, so a wider band goes in blocks on a GPU too.
_MAX_DOUBLED_WIDTH = 8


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

    `tf.linalg.banded_triangular_solve` does not compile under XLA, and plain substitution is d steps in sequence.
    """
    if band.shape[-2] == 1:
        return y / band
    return _recur(-band[..., 1:, :] / band[..., :1, :], y / band[..., :1, :])


def _recur(weights: tf.Tensor, inputs: tf.Tensor) -> tf.Tensor:
    """x[i] = inputs[i] + Σₖ weights[k, i]·x[i - k - 1], for each row of inputs."""
    if weights.shape[-2] <= _MAX_DOUBLED_WIDTH and is_on_gpu(inputs):
        return _recur_by_doubling(weights, inputs)
    is_long_chain = weights.shape[-2] == 1 and weights.shape[-1] > _LONG_SERIES
    return (_recur_thinned if is_long_chain else _recur_in_blocks)(weights, inputs)


def _recur_by_doubling(weights: tf.Tensor, inputs: tf.Tensor) -> tf.Tensor:
    """⌈log₂ d⌉ rounds and no loop, for a device on which launches cost more than arithmetic. A CPU is slower so.

    The last `width` values are an affine function of those one place earlier. Each round composes that function with
    itself, which doubles its reach. Products are written as sums, which TensorFloat-32 leaves alone.
    """
    width, dim = weights.shape[-2:]
    # gain[..., j, k, i] takes the kth last value before i to the jth last at i, where offset[..., row, j, i] is added.
    hand_down = tf.eye(width - 1, width, dtype=weights.dtype)[..., None] + tf.zeros_like(weights)[..., None, :, :]
    gain = tf.concat([weights[..., None, :, :], hand_down], -3)
    offset = tf.stack([inputs, *[tf.zeros_like(inputs)] * (width - 1)], -2)
    for reach in (2**power for power in range((dim - 1).bit_length())):
        offset += tf.reduce_sum(gain[..., None, :, :, :] * delayed(offset, reach)[..., None, :, :], -2)
        gain = tf.reduce_sum(gain[..., None, :] * delayed(gain, reach)[..., None, :, :, :], -3)
    return offset[..., 0, :]


def _cut(x: tf.Tensor, length: int) -> tf.Tensor:
    """`[..., blocks, length]`, with zeros to fill the last block."""
    blocks = -(-x.shape[-1] // length)
    cut = tf.reshape(_pad_last(x, 0, -x.shape[-1] % length), tf.concat([tf.shape(x)[:-1], [blocks, length]], 0))
    return tf.ensure_shape(cut, [*x.shape[:-1], blocks, length])


def _joined(blocks: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    x = tf.reshape(blocks, tf.concat([tf.shape(like)[:-1], [tf.reduce_prod(tf.shape(blocks)[-2:])]], 0))
    return tf.ensure_shape(x[..., : like.shape[-1]], like.shape)


def _recur_thinned(weights: tf.Tensor, inputs: tf.Tensor) -> tf.Tensor:
    """With one lag, every few coordinates obey a recurrence of the same form, and the rest follow from them.

    This reads memory in order. The blocks' transposes take twice as long once the rows outgrow the CPU's cache.
    """
    gains, terms = (tf.unstack(_cut(x, _STRIDE), axis=-1) for x in (weights, inputs))
    gain, term = gains[0], terms[0]
    for next_gain, next_term in zip(gains[1:], terms[1:], strict=True):
        gain, term = next_gain * gain, next_term + next_gain * term
    ends = _recur(gain, term)
    values = [delayed(ends, 1)]
    for gain, term in zip(gains[:-1], terms[:-1], strict=True):
        values.append(term + gain * values[-1])
    return _joined(tf.stack([*values[1:], ends], -1), inputs)


def _recur_in_blocks(weights: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """Two loops of √d steps, over √d blocks of coordinates.

    All blocks are solved at once as if zeros preceded them, along with their response to each of the values that do
    precede them. The second loop hands those values on.
    """
    width, dim = weights.shape[-2:]
    length = max(math.isqrt(dim), width)
    # The first `width` rows carry the responses: no input, and a one among the preceding values.
    inputs = tf.concat([tf.zeros_like(weights), y], -2)
    inputs, weights = (_to_front(_cut(x, length)) for x in (inputs, weights))  # [length, *groups, rows, blocks]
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
    return _joined(_to_back(x), y)


def _swap_ends(x: tf.Tensor) -> tf.Tensor:
    """Swap the first axis and the last."""
    return tf.transpose(x, [x.shape.rank - 1, *range(1, x.shape.rank - 1), 0])


def solve_transpose(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻ᵀy for each row y. Read backwards, Rᵀ is lower triangular too."""
    mirrored = tf.stack([delayed(diagonal, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2))], -2)
    return tf.reverse(solve(tf.reverse(mirrored, [-1]), tf.reverse(y, [-1])), [-1])
