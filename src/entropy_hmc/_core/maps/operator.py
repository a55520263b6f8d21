"""Any factor as one of TensorFlow's linear operators."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp


@tfp.experimental.auto_composite_tensor(omit_kwargs=("name",), module_name="entropy_hmc")
class FactorOperator(tf.linalg.LinearOperator):
    """`like` is any array `[*groups, d]`. The operator is composite, so that it can stay in a kernel's results."""

    def __init__(self, factor: Any, like: tf.Tensor, name: str = "FactorOperator") -> None:
        self._factor, self._like = factor, like
        parameters = {"factor": factor, "like": like, "name": name}
        super().__init__(like.dtype, is_non_singular=True, is_square=True, parameters=parameters, name=name)

    def _shape(self) -> tf.TensorShape:
        return self._like.shape.concatenate(self._like.shape[-1:])

    def _shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._shape().as_list())

    def _on_columns(self, function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor, adjoint_arg: bool) -> tf.Tensor:
        rows = x if adjoint_arg else tf.linalg.matrix_transpose(x)
        return tf.linalg.matrix_transpose(function(rows + tf.zeros_like(self._like[..., None, :])))

    def _solve_transpose(self, rows: tf.Tensor) -> tf.Tensor:
        """The gradient of a linear function is its transpose."""
        with tf.GradientTape() as tape:
            tape.watch(rows)
            solved = self._factor.solve(rows)
        return tape.gradient(solved, rows, rows)

    def _matmul(self, x: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        return self._on_columns(self._factor.apply_transpose if adjoint else self._factor.apply, x, adjoint_arg)

    def _solve(self, rhs: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        return self._on_columns(self._solve_transpose if adjoint else self._factor.solve, rhs, adjoint_arg)

    def _log_abs_determinant(self) -> tf.Tensor:
        return self._factor.log_determinant()

    def _determinant(self) -> tf.Tensor:
        return tf.exp(self._log_abs_determinant())
