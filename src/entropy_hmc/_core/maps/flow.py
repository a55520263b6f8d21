"""q = centre + C·F(z): a learnt non-linear map F, followed by a linear factor that takes care of the scales.

By default F is a stack of affine couplings (Dinh et al. 2017), with a last scale and shift. Layers 2b and 2b + 1 split
the coordinates by bit b of their index. Any two indices differ in some bit, so in 2⌈log₂ d⌉ layers every coordinate
gets to depend directly on every other.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import check_count
from entropy_hmc._core.arrays import tanh
from entropy_hmc._core.maps.base import Factor, Image, Preconditioner, Transform
from entropy_hmc._core.maps.cholesky import Cholesky
from entropy_hmc._core.maps.linear import is_dense_learnable
from entropy_hmc._core.maps.low_rank import LowRank
from entropy_hmc._machine import is_on_gpu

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

# With fewer warm-up steps than this, the couplings have seldom learnt enough to be worth their cost.
MIN_FLOW_WARM_UP = 2000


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


def _linear_part(dim: int) -> Preconditioner:
    return Cholesky() if is_dense_learnable(dim, None) else LowRank()


@dataclasses.dataclass(frozen=True, eq=False)
class Flow(Preconditioner):
    """A non-linear map for curved targets, learnt after a linear one. It needs a warm-up of about 5000 steps.

    Attributes:
      num_layers: The number of affine couplings. The default is 2⌈log₂ d⌉.
      hidden_size: The width of each coupling's network.
      bijector_fn: Your own map instead: a function from parameters to a TFP bijector on vectors of size d, which
        takes standard normal draws to the whitened state. It should start near the identity.
      initial_parameters: The nest of tensors that `bijector_fn` is first called with.
    """

    num_layers: int | None = None
    hidden_size: int = 32
    bijector_fn: Callable[[Any], Any] | None = None
    initial_parameters: Any = None
    name = "flow"

    def __post_init__(self) -> None:
        if self.num_layers is not None:
            check_count("num_layers", self.num_layers, 1)
        check_count("hidden_size", self.hidden_size, 1)
        if (self.bijector_fn is None) != (self.initial_parameters is None):
            raise ValueError("Give `bijector_fn` and `initial_parameters` together, or neither.")

    def from_scale(self, scale: tf.Tensor) -> Factor:
        return _linear_part(scale.shape[-1]).from_scale(scale)

    def from_matrix(self, matrix: tf.Tensor) -> Factor:
        return _linear_part(matrix.shape[-1]).from_matrix(matrix)

    def initial_weights(self, centre: tf.Tensor) -> Any:
        if self.bijector_fn is None:
            if centre.shape[-1] < 2:
                raise ValueError('Couplings need at least two dimensions. Use preconditioner="auto" for one.')
            return identity_couplings(centre, self.num_layers, self.hidden_size)
        if centre.shape.rank > 1:
            raise ValueError("A `bijector_fn` has one set of parameters, so it cannot serve `separate_chain_axes`.")
        leaves = tf.nest.flatten(self.initial_parameters)
        return tuple(tf.cast(tf.convert_to_tensor(leaf, dtype_hint=centre.dtype), centre.dtype) for leaf in leaves)

    def _bijector(self, weights: Any) -> Any:
        assert self.bijector_fn is not None
        return self.bijector_fn(tf.nest.pack_sequence_as(self.initial_parameters, list(weights)))

    def forward(self, weights: Any, z: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """F(z) and log det F'(z)."""
        if isinstance(weights, Couplings):
            return weights.forward(z)
        # Fresh tensors miss the bijector's cache, whose answers would not depend on the weights.
        bijector = self._bijector(weights)
        log_jacobian = bijector.forward_log_det_jacobian(tf.identity(z), event_ndims=1)
        return bijector.forward(tf.identity(z)), log_jacobian + tf.zeros_like(z[..., 0])

    def inverse(self, weights: Any, x: tf.Tensor) -> tf.Tensor:
        if isinstance(weights, Couplings):
            return weights.inverse(x)
        return tf.identity(self._bijector(weights).inverse(tf.identity(x)))

    def linearised(self, weights: Any, z: tf.Tensor) -> Image:
        """F(z), and the way from the gradient of U there to the force ∇[U(F(z)) - log det F'(z)]."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(z)
            x, log_jacobian = self.forward(weights, z)

        def pull_back(gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            force = tape.gradient((x, log_jacobian), z, (gradient, -tf.ones_like(log_jacobian)))
            return tf.ensure_shape(force, z.shape), log_jacobian

        return Image(x, pull_back)


class FlowTransform(Transform):
    def __init__(self, flow: Flow, weights: Any, factor: Factor, centre: tf.Tensor, anchor: tf.Tensor) -> None:
        self.flow, self.weights, self.factor, self.anchor = flow, weights, factor, anchor
        self.image = factor.solve(anchor - centre[..., None, :])  # F at the anchor
        self.origin = flow.inverse(weights, self.image)

    def at(self, shift: tf.Tensor) -> Image:
        x, pull_back = self.flow.linearised(self.weights, self.origin + shift)
        position = self.anchor + self.factor.apply(x - self.image)
        return Image(position, lambda gradient: pull_back(self.factor.apply_transpose(gradient)))
