"""All the randomness of one step, from a single call of the generator.

Under XLA each random operation adds about 0.3 s of compilation, and on a CPU Philox uniforms followed by the inverse
error function take a third of the time of `tf.random.stateless_normal`.
"""

from typing import NamedTuple

import tensorflow as tf

_MANTISSA_BITS = {tf.float32: 23, tf.float64: 52}


class Noise(NamedTuple):
    velocity: tf.Tensor  # standard normal vectors
    uniform: tf.Tensor  # the uniforms behind them
    accept: tf.Tensor  # a uniform for each chain
    caution: tf.Tensor  # and another, for whether it takes short steps this time
    jitter: tf.Tensor  # one uniform for the length of the trajectory, which all chains share
    roulette: tf.Tensor  # and one for the length of the series

    def rademacher(self) -> tf.Tensor:
        """Random signs, from a bit of each uniform so low that the velocity hardly depends on it."""
        low = self.uniform * 2.0**16
        return tf.sign(low - tf.floor(low) - 0.5)


def salted(seed: tf.Tensor, salt: tf.Tensor) -> tf.Tensor:
    """A seed that also depends on some numbers.

    TFP's sequential Monte Carlo reuses its seeds in every stage, and momenta that repeat are not a valid refresh. A
    factor computed from the particles differs between stages, so as salt it makes their momenta independent.
    """
    return tf.bitwise.bitwise_xor(seed, tf.bitcast(tf.cast(tf.reduce_sum(salt), tf.float32), tf.int32))


def draw_noise(seed: tf.Tensor, like: tf.Tensor) -> Noise:
    dim = like.shape[-1]
    chains = like.shape[:-1].as_list() if like.shape.is_fully_defined() else tf.unstack(tf.shape(like)[:-1])
    # The seed is Philox's key as it stands. `tf.random.stateless_uniform` would compile a second generator to mix it.
    key, counter = tf.bitcast(seed, tf.uint64)[None], tf.zeros([2], tf.uint64)
    uniform = tf.raw_ops.StatelessRandomUniformV2(
        shape=[*chains, dim + 4], key=key, counter=counter, alg=tf.random.Algorithm.PHILOX.value, dtype=like.dtype
    )
    # The midpoints of the generator's grid are symmetric about a half, and never 0 or 1.
    uniform += 2.0 ** -(_MANTISSA_BITS[like.dtype] + 1)
    vectors, first = uniform[..., :dim], (0,) * len(chains)
    # XLA would copy the polynomial behind erfinv into every use of the velocity. It never copies a square root.
    speed = tf.sqrt(2 * tf.square(tf.math.erfinv(2 * vectors - 1)))
    velocity = tf.where(vectors > 0.5, speed, -speed)
    return Noise(
        velocity,
        vectors,
        uniform[..., dim],
        uniform[..., dim + 3],
        uniform[(*first, dim + 1)],
        uniform[(*first, dim + 2)],
    )
