"""C is any invertible matrix. Unlike a triangular one, it can turn its columns to the directions a scale acts on."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import column, leading, repeated, row
from entropy_hmc._core.maps.base import OuterProducts, spectral_shrinkage
from entropy_hmc._core.maps.cholesky import CholeskyFactor

# Each round of Newton-Schulz multiplies a small singular value by 1.5, so this many serve a condition number of 10⁶.
_POLAR_ROUNDS = 40
# Each round of Newton's iteration for the inverse squares its error, which after a step is at most about 0.1.
_INVERSE_ROUNDS = 4


def _improved_inverse(matrix: tf.Tensor, inverse: tf.Tensor) -> tf.Tensor:
    return 2 * inverse - tf.matmul(tf.matmul(inverse, matrix), inverse)


class SquareFactor(NamedTuple):
    matrix: tf.Tensor
    inverse: tf.Tensor  # exact to rounding only once `repaired`

    @classmethod
    def aligned(cls, factor: CholeskyFactor, weights: tf.Tensor) -> "SquareFactor":
        """The rotation of `factor` whose columns are closest to the axes, most of all to those of high weight."""
        weighted = factor.lower * column(weights)
        weighted *= leading(tf.reduce_sum(tf.square(weighted), [-2, -1]) ** -0.5, weighted)
        rotation = repeated(
            _POLAR_ROUNDS, lambda _, x: 1.5 * x - 0.5 * tf.matmul(x, tf.matmul(x, x, transpose_a=True)), weighted
        )
        return cls(tf.matmul(factor.lower, rotation, transpose_b=True), tf.matmul(rotation, factor.inverse))

    @property
    def name(self) -> str:
        return "square"

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return tf.matmul(x, self.matrix, transpose_b=True)

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        return tf.matmul(x, self.matrix)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return tf.matmul(x, self.inverse, transpose_b=True)

    def log_determinant(self) -> tf.Tensor:
        return tf.linalg.slogdet(self.matrix)[1]

    def scaled(self, scale: tf.Tensor) -> "SquareFactor":
        return SquareFactor(self.matrix * column(scale), self.inverse * row(1 / scale))

    def zero_step(self) -> tf.Tensor:
        return tf.zeros_like(self.matrix)

    def project(self, terms: OuterProducts) -> tuple[tf.Tensor, Callable[[tf.Tensor], "SquareFactor"]]:
        """A step is the E of C ← C(I + E). The inverse follows by matrix products, which compile far faster than LU."""

        def take(step: tf.Tensor) -> SquareFactor:
            shrinkage = spectral_shrinkage(
                lambda x: tf.matmul(x, step, transpose_b=True), lambda x: tf.matmul(x, step), terms.right
            )
            step *= leading(shrinkage, step)
            matrix = self.matrix + tf.matmul(self.matrix, step)
            return SquareFactor(matrix, _improved_inverse(matrix, self.inverse))

        identity = terms.identity * tf.eye(self.matrix.shape[-1], dtype=self.matrix.dtype)
        return identity + tf.matmul(terms.left, terms.right, transpose_a=True), take

    def repaired(self, is_due: tf.Tensor | bool = True) -> "SquareFactor":
        rounds = _INVERSE_ROUNDS * tf.cast(is_due, tf.int32)
        return self._replace(inverse=repeated(rounds, lambda _, x: _improved_inverse(self.matrix, x), self.inverse))
