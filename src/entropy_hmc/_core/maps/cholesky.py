"""C is any lower-triangular matrix with a positive diagonal."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import column, leading, row
from entropy_hmc._core.maps.base import OuterProducts, Preconditioner, spectral_shrinkage

# An update holds about ten d×d arrays and costs O(d³): at this size, over a gigabyte and some seconds a step.
MAX_DENSE_DIM = 4096


def check_dense_size(dim: int, num_groups: int = 1) -> None:
    if num_groups * dim**2 > MAX_DENSE_DIM**2:
        raise ValueError(
            f"A dense factor is limited to {MAX_DENSE_DIM} dimensions ({MAX_DENSE_DIM}² numbers over all separate "
            f'preconditioners), and {num_groups} of dimension {dim} would not fit. Use the "low_rank", "banded" or '
            '"diagonal" preconditioner, whose cost is linear in the dimension, and `warm_start` to reuse its learning.'
        )


def _offsets(dim: int) -> tf.Tensor:
    """Row less column. TensorFlow's own diagonals and bands take XLA several times as long as masks made from this."""
    indices = np.arange(dim, dtype=np.int32)
    return tf.subtract(indices[:, None], indices)


def on_diagonal(dim: int) -> tf.Tensor:
    return _offsets(dim) == 0


def _diagonal(matrix: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(tf.where(on_diagonal(matrix.shape[-1]), matrix, tf.zeros((), matrix.dtype)), -1)


class CholeskyFactor(NamedTuple):
    lower: tf.Tensor
    inverse: tf.Tensor  # kept so that a frozen step needs no triangular solve

    @classmethod
    def of(cls, lower: tf.Tensor) -> "CholeskyFactor":
        return cls(lower, tf.linalg.triangular_solve(lower, tf.cast(on_diagonal(lower.shape[-1]), lower.dtype)))

    @property
    def name(self) -> str:
        return Cholesky.name

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return tf.matmul(x, self.lower, transpose_b=True)

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        return tf.matmul(x, self.lower)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return tf.matmul(x, self.inverse, transpose_b=True)

    def log_determinant(self) -> tf.Tensor:
        return tf.reduce_sum(tf.math.log(_diagonal(self.lower)), -1)

    def scaled(self, scale: tf.Tensor) -> "CholeskyFactor":
        return CholeskyFactor(self.lower * column(scale), self.inverse * row(1 / scale))

    def zero_step(self) -> tf.Tensor:
        return tf.zeros_like(self.lower)

    def project(self, terms: OuterProducts) -> tuple[tf.Tensor, Callable[[tf.Tensor], "CholeskyFactor"]]:
        """A step is a symmetric matrix u, and C ← C(2·strict_lower(u) + diag(exp u)) has that symmetric part."""
        offsets = _offsets(self.lower.shape[-1])
        identity, below = (tf.cast(mask, self.lower.dtype) for mask in (offsets == 0, offsets > 0))

        def take(step: tf.Tensor) -> CholeskyFactor:
            off_diagonal = step * (1 - identity)

            def times(x: tf.Tensor) -> tf.Tensor:
                return tf.matmul(x, off_diagonal)

            shrinkage = spectral_shrinkage(times, times, terms.right)
            change = leading(2 * shrinkage, step) * step * below
            return CholeskyFactor.of(tf.matmul(self.lower, change + identity * row(tf.exp(_diagonal(step)))))

        products = tf.matmul(terms.left, terms.right, transpose_a=True)
        return terms.identity * identity + (products + tf.linalg.matrix_transpose(products)) / 2, take

    def repaired(self) -> "CholeskyFactor":
        return CholeskyFactor.of(self.lower)


@dataclasses.dataclass(frozen=True)
class Cholesky(Preconditioner):
    """Every correlation, in O(d²) a gradient and O(d³) a warm-up step, for at most 4096 dimensions."""

    name = "cholesky"

    def from_scale(self, scale: tf.Tensor) -> CholeskyFactor:
        check_dense_size(scale.shape[-1], scale.shape[:-1].num_elements())
        is_diagonal, zero = on_diagonal(scale.shape[-1]), tf.zeros((), scale.dtype)
        return CholeskyFactor(*(tf.where(is_diagonal, row(x), zero) for x in (scale, 1 / scale)))

    def from_matrix(self, matrix: tf.Tensor) -> CholeskyFactor:
        # Cᵀ = QR gives CCᵀ = RᵀR without squaring the condition number.
        upper = tf.linalg.qr(tf.linalg.matrix_transpose(matrix)).r
        return CholeskyFactor.of(tf.linalg.matrix_transpose(upper * tf.sign(tf.linalg.diag_part(upper))[..., None]))
