"""A stack of affine couplings (Dinh et al. 2017), followed by a scale and a shift.

Layers 2b and 2b + 1 split the coordinates by bit b of their index. Any two indices differ in some bit, so in
2⌈log₂ d⌉ layers every coordinate gets to depend directly on every other.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import tanh
from entropy_hmc._devices import is_on_gpu

# A layer rescales by at most e to this power, which keeps the inverse as well conditioned as the map.
_MAX_LOG_SCALE = 5.0
# Up to this many layers compile faster written out. More go in a loop, whose compile time does not grow with depth.
# On a GPU the gradient of that loop would wait for the host in every round.
_MAX_UNROLLED = 4
# Each hidden unit x gives three features: x, a parabola that straightens beyond |x| = _BEND, and a swish. The first two
# carry a curved ridge on beyond the draws seen so far, so the swish, which cannot, is given less weight.
_BEND = 30.0
_PARABOLA, _SWISH = 0.3, 0.15
# An error in a log-scale compounds, so it learns more slowly than a shift.
_LOG_SCALE_PACE = 0.3


class Layers(NamedTuple):
    """Each field leads with the group axes and then the layer axis."""

    hidden_kernel: tf.Tensor
    hidden_bias: tf.Tensor
    output_kernel: tf.Tensor  # from the features of the hidden units
    output_bias: tf.Tensor


def _num_bits(dim: int) -> int:
    return max(math.ceil(math.log2(dim)), 1)


class Couplings(NamedTuple):
    layers: Layers
    log_scale: tf.Tensor
    shift: tf.Tensor

    def _through_layers(self, x: tf.Tensor, is_inverse: bool) -> tuple[tf.Tensor, tf.Tensor]:
        groups, dim = self.shift.shape.rank - 1, x.shape[-1]
        layers = tf.nest.map_structure(lambda w: tf.experimental.numpy.moveaxis(w, groups, 0), self.layers)
        index = np.arange(layers.hidden_bias.shape[0])[:, None]
        masks = tf.constant((np.arange(dim) >> (index // 2 % _num_bits(dim))) % 2 != index % 2, x.dtype)

        def couple(
            carried: tuple[tf.Tensor, tf.Tensor], layer: tuple[Layers, tf.Tensor]
        ) -> tuple[tf.Tensor, tf.Tensor]:
            (x, log_jacobian), (weights, moves) = carried, layer
            hidden = tf.matmul(x * (1 - moves), weights.hidden_kernel) + weights.hidden_bias
            features = tf.concat(
                [
                    hidden,
                    _SWISH * hidden * tf.sigmoid(hidden),
                    _PARABOLA * _BEND * (tf.sqrt(_BEND**2 + hidden * hidden) - _BEND),
                ],
                -1,
            )
            raw, shift = tf.split(tf.matmul(features, weights.output_kernel) + weights.output_bias, 2, -1)
            log_scale = moves * _MAX_LOG_SCALE * tanh(_LOG_SCALE_PACE * raw / _MAX_LOG_SCALE)
            moved = (x - moves * shift) * tf.exp(-log_scale) if is_inverse else x * tf.exp(log_scale) + moves * shift
            return moved, log_jacobian + tf.reduce_sum(log_scale, -1)

        start = (x, tf.zeros_like(x[..., 0]))
        if len(index) > _MAX_UNROLLED and not is_on_gpu(x):
            return (tf.foldr if is_inverse else tf.foldl)(couple, (layers, masks), start)
        each = [tf.nest.map_structure(lambda w, i=i: w[i], (layers, masks)) for i in range(len(index))]
        return functools.reduce(couple, each[::-1] if is_inverse else each, start)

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

    layers = Layers(drawn(dim, math.sqrt(1 / dim)), drawn(1, 1.0), zeros(3 * hidden_size), zeros(1))
    return Couplings(layers, tf.zeros_like(like), tf.zeros_like(like))
