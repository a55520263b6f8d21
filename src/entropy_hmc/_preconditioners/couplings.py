"""A stack of affine couplings (Dinh et al. 2017), followed by a scale and a shift.

Layers 2b and 2b + 1 split the coordinates by bit b of their index. Any two indices differ in some bit, so in
2⌈log₂ d⌉ layers every coordinate gets to depend directly on every other.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

# A layer rescales by at most e to this power, which keeps the inverse as well conditioned as the map.
_MAX_LOG_SCALE = 5.0


class Layers(NamedTuple):
    """Each field leads with the group axes and then the layer axis."""

    hidden_kernel: tf.Tensor
    hidden_bias: tf.Tensor
    output_kernel: tf.Tensor  # from the hidden units, both before and after their activation
    output_bias: tf.Tensor


def _num_bits(dim: int) -> int:
    return max(math.ceil(math.log2(dim)), 1)


class Couplings(NamedTuple):
    layers: Layers
    log_scale: tf.Tensor
    shift: tf.Tensor

    def _through_layers(self, x: tf.Tensor, is_inverse: bool) -> tuple[tf.Tensor, tf.Tensor]:
        # A scan rather than a Python loop, so that compile time does not grow with depth.
        groups, dim = self.shift.shape.rank - 1, x.shape[-1]
        layers = tf.nest.map_structure(lambda w: tf.experimental.numpy.moveaxis(w, groups, 0), self.layers)
        index = np.arange(layers.hidden_bias.shape[0])[:, None]
        masks = tf.constant((np.arange(dim) >> (index // 2 % _num_bits(dim))) % 2 != index % 2, x.dtype)

        def couple(
            carried: tuple[tf.Tensor, tf.Tensor], layer: tuple[Layers, tf.Tensor]
        ) -> tuple[tf.Tensor, tf.Tensor]:
            (x, log_jacobian), (weights, moves) = carried, layer
            hidden = tf.matmul(x * (1 - moves), weights.hidden_kernel) + weights.hidden_bias
            features = tf.concat([hidden, hidden * tf.sigmoid(hidden)], -1)
            raw, shift = tf.split(tf.matmul(features, weights.output_kernel) + weights.output_bias, 2, -1)
            log_scale = moves * _MAX_LOG_SCALE * tf.tanh(raw / _MAX_LOG_SCALE)
            moved = (x - moves * shift) * tf.exp(-log_scale) if is_inverse else x * tf.exp(log_scale) + moves * shift
            return moved, log_jacobian + tf.reduce_sum(log_scale, -1)

        path = tf.scan(couple, (layers, masks), (x, tf.zeros_like(x[..., 0])), reverse=is_inverse)
        last = 0 if is_inverse else -1
        return path[0][last], path[1][last]

    def forward(self, z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """F(z) and log det F'(z)."""
        x, log_jacobian = self._through_layers(z, is_inverse=False)
        x = x * tf.exp(self.log_scale)[..., None, :] + self.shift[..., None, :]
        return x, log_jacobian + tf.reduce_sum(self.log_scale, -1, keepdims=True)

    def inverse(self, x: tf.Tensor) -> tf.Tensor:
        x = (x - self.shift[..., None, :]) * tf.exp(-self.log_scale)[..., None, :]
        return self._through_layers(x, is_inverse=True)[0]


def identity_couplings(like: tf.Tensor, num_layers: int | None, hidden_size: int) -> Couplings:
    """Couplings that change nothing yet, for vectors of the shape `[*groups, d]` of `like`."""
    groups, dim = like.shape[:-1].as_list(), like.shape[-1]
    count = num_layers or 2 * _num_bits(dim)
    # A fixed seed, since `bootstrap_results` gets none. The hidden units only need to differ from one another.
    random = np.random.default_rng(0)

    def drawn(rows: int, deviation: float) -> tf.Tensor:
        values = tf.constant(random.normal(0, deviation, (count, rows, hidden_size)), like.dtype)
        return tf.broadcast_to(values, [*groups, count, rows, hidden_size])

    def zeros(rows: int) -> tf.Tensor:
        return tf.zeros([*groups, count, rows, 2 * dim], like.dtype)

    layers = Layers(drawn(dim, math.sqrt(1 / dim)), drawn(1, 1.0), zeros(2 * hidden_size), zeros(1))
    return Couplings(layers, tf.zeros_like(like), tf.zeros_like(like))
