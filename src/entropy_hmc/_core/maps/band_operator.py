"""The inverse of a band as a `LinearOperator`, which TensorFlow lacks."""

from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._core.maps import band_algebra


@tfp.experimental.auto_composite_tensor(omit_kwargs=("name",), module_name="entropy_hmc")
class InverseBandOperator(tf.linalg.LinearOperator):
    """R⁻¹ for a lower-triangular band R. A composite tensor, so that TFP's kernels can keep it in their results."""

    def __init__(self, band: tf.Tensor, name: str = "InverseBandOperator") -> None:
        self._band = tf.convert_to_tensor(band)
        parameters = {"band": band, "name": name}
        super().__init__(self._band.dtype, is_non_singular=True, is_square=True, parameters=parameters, name=name)

    @property
    def band(self) -> tf.Tensor:
        return self._band

    def _shape(self) -> tf.TensorShape:
        return self._band.shape[:-2].concatenate([self._band.shape[-1]] * 2)

    def _shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._shape().as_list())

    def _on_columns(self, function: Any, x: tf.Tensor, adjoint_arg: bool) -> tf.Tensor:
        rows = x if adjoint_arg else tf.linalg.matrix_transpose(x)
        rows += tf.zeros_like(self._band[..., :1, :])
        return tf.linalg.matrix_transpose(function(self._band + tf.zeros_like(rows[..., :1, :]), rows))

    def _matmul(self, x: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        return self._on_columns(band_algebra.solve_transpose if adjoint else band_algebra.solve, x, adjoint_arg)

    def _solve(self, rhs: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        return self._on_columns(band_algebra.multiply_transpose if adjoint else band_algebra.multiply, rhs, adjoint_arg)

    def _log_abs_determinant(self) -> tf.Tensor:
        return -tf.reduce_sum(tf.math.log(self._band[..., 0, :]), -1)

    def _determinant(self) -> tf.Tensor:
        return tf.exp(self._log_abs_determinant())
