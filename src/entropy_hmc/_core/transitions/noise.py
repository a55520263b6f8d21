"""All the randomness of one step, from a single call of the generator.

Under XLA each random operation adds about 0.3 s of compilation, and on a CPU Philox uniforms followed by the inverse
error function take a third of the time of `tf.random.stateless_normal`.
"""

import numpy as np
import tensorflow as tf


class Noise:
    def __init__(self, uniform: tf.Tensor) -> None:
        """From `[*groups, chains, d + 4]` uniforms. Parts are cut where they are used, which spares XLA a copy."""
        self._uniform = uniform

    def velocity(self) -> tf.Tensor:
        """Standard normal vectors."""
        centred = 2 * self._uniform[..., :-4] - 1
        # XLA would copy the polynomial behind erfinv into every use of the velocity. It never copies a square root.
        speed = tf.sqrt(2 * tf.square(tf.math.erfinv(centred)))
        return tf.where(centred > 0, speed, -speed)

    def accept(self) -> tf.Tensor:
        """A uniform for each chain."""
        return self._uniform[..., -4]

    def short_step(self) -> tf.Tensor:
        """Another for each chain, for whether it takes short steps this time."""
        return self._uniform[..., -1]

    def jitter(self) -> tf.Tensor:
        """One uniform for the length of the trajectory, which all chains share."""
        return self._shared(-3)

    def roulette(self) -> tf.Tensor:
        """And one for the length of the series."""
        return self._shared(-2)

    def _shared(self, index: int) -> tf.Tensor:
        return self._uniform[(*[0] * (self._uniform.shape.rank - 1), index)]


def rademacher(velocity: tf.Tensor) -> tf.Tensor:
    """Random signs, from a bit of each velocity so low that the trajectory hardly depends on it."""
    is_odd = tf.bitwise.bitwise_and(tf.cast(velocity * 2.0**14, tf.int32), 1)
    return 2 * tf.cast(is_odd, velocity.dtype) - 1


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
    key = tf.bitcast(seed, tf.uint64)[None]
    # Zeros that XLA cannot see to be so. From a constant counter it compiles more kernels, which run at half the speed.
    counter = tf.bitwise.right_shift(tf.bitwise.right_shift(key, 63), [1, 1])
    uniform = tf.raw_ops.StatelessRandomUniformV2(
        shape=[*chains, dim + 4], key=key, counter=counter, alg=tf.random.Algorithm.PHILOX.value, dtype=like.dtype
    )
    # The midpoints of the generator's grid are symmetric about a half, and never 0 or 1.
    return Noise(uniform + float(np.finfo(like.dtype.as_numpy_dtype).eps) / 2)
