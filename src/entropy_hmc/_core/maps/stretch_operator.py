"""I + Σₖ (λₖ - 1) vₖvₖᵀ for orthonormal directions vₖ, whose inverse and determinant need no factorisation."""

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._core.arrays import exp, row


def stretch(x: tf.Tensor, directions: tf.Tensor, log_stretch: tf.Tensor, power: float = 1) -> tf.Tensor:
    """The rows of `x`, stretched along each direction. A power of -1 undoes it."""
    along = tf.matmul(x, directions, transpose_b=True)
    return x + tf.matmul(along * row(exp(log_stretch, power) - 1), directions)


@tfp.experimental.auto_composite_tensor(omit_kwargs=("name",), module_name="entropy_hmc")
class StretchOperator(tf.linalg.LinearOperator):
    """In place of `LinearOperatorLowRankUpdate`, whose determinant XLA cannot compile in TensorFlow 2.18."""

    def __init__(self, directions: tf.Tensor, log_stretch: tf.Tensor, name: str = "StretchOperator") -> None:
        self._directions, self._log_stretch = tf.convert_to_tensor(directions), tf.convert_to_tensor(log_stretch)
        super().__init__(
            self._directions.dtype,
            is_self_adjoint=True,
            is_positive_definite=True,
            parameters={"directions": directions, "log_stretch": log_stretch, "name": name},
            name=name,
        )

    @property
    def directions(self) -> tf.Tensor:
        return self._directions

    @property
    def log_stretch(self) -> tf.Tensor:
        return self._log_stretch

    def _shape(self) -> tf.TensorShape:
        return self._directions.shape[:-2].concatenate([self._directions.shape[-1]] * 2)

    def _shape_tensor(self) -> tf.Tensor:
        return tf.constant(self._shape().as_list())

    def _on_columns(self, log_stretch: tf.Tensor, x: tf.Tensor, adjoint_arg: bool) -> tf.Tensor:
        rows = x if adjoint_arg else tf.linalg.matrix_transpose(x)
        return tf.linalg.matrix_transpose(stretch(rows, self._directions, log_stretch))

    def _matmul(self, x: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        return self._on_columns(self._log_stretch, x, adjoint_arg)

    def _solve(self, rhs: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        return self._on_columns(-self._log_stretch, rhs, adjoint_arg)

    def _log_abs_determinant(self) -> tf.Tensor:
        return tf.reduce_sum(self._log_stretch, -1)

    def _determinant(self) -> tf.Tensor:
        return tf.exp(self._log_abs_determinant())
