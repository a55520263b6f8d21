"""q = centre + C·F(z): a learnt non-linear map F, followed by a linear factor that takes care of the scales."""

import dataclasses
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from entropy_hmc._checks import check_count
from entropy_hmc._core.maps.base import Factor, Image, Preconditioner, Transform
from entropy_hmc._core.maps.cholesky import Cholesky
from entropy_hmc._core.maps.couplings import Couplings, identity_couplings
from entropy_hmc._core.maps.linear import is_dense_learnable
from entropy_hmc._core.maps.low_rank import LowRank

# With fewer warm-up steps than this, the couplings have seldom learnt enough to be worth their cost.
MIN_FLOW_WARM_UP = 2000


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
