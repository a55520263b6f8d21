"""C = diag(scale)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import row
from entropy_hmc._core.maps.base import OuterProducts, Preconditioner


class DiagonalFactor(NamedTuple):
    scale: tf.Tensor

    @property
    def name(self) -> str:
        return Diagonal.name

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return x * row(self.scale)

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        return self.apply(x)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return x / row(self.scale)

    def log_determinant(self) -> tf.Tensor:
        return tf.reduce_sum(tf.math.log(self.scale), -1)

    def scaled(self, scale: tf.Tensor) -> "DiagonalFactor":
        return DiagonalFactor(self.scale * scale)

    def zero_step(self) -> tf.Tensor:
        return tf.zeros_like(self.scale)

    def project(self, terms: OuterProducts) -> tuple[tf.Tensor, Callable[[tf.Tensor], "DiagonalFactor"]]:
        return terms.diagonal(), lambda step: self.scaled(tf.exp(step))

    def repaired(self) -> "DiagonalFactor":
        return self


@dataclasses.dataclass(frozen=True)
class Diagonal(Preconditioner):
    """A scale for each coordinate, in O(d) time and memory."""

    name = "diagonal"

    def from_scale(self, scale: tf.Tensor) -> DiagonalFactor:
        return DiagonalFactor(scale)
