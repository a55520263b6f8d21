"""C = R⁻¹ for a lower-triangular band R, so that each coordinate is regressed on the few before it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._checks import check_count
from entropy_hmc._core.arrays import leading
from entropy_hmc._core.maps import band_algebra
from entropy_hmc._core.maps.base import BaseProducts, Factor, OuterProducts, Preconditioner, spectral_shrinkage
from entropy_hmc._core.maps.low_rank import with_directions


@tfp.experimental.auto_composite_tensor(omit_kwargs=("name",), module_name="entropy_hmc")
class InverseBandOperator(tf.linalg.LinearOperator):
    """R⁻¹ for a lower-triangular band R, which TensorFlow lacks. It is composite, to stay in a kernel's results."""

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


def _lagged(x: tf.Tensor, band: tf.Tensor) -> tf.Tensor:
    """x[i - k] in the place of `band[k, i]`."""
    return tf.stack([band_algebra.delayed(x, lag) for lag in range(band.shape[-2])], -2)


def project_band(
    factor: Factor, band: tf.Tensor, terms: OuterProducts
) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
    """A step rescales the rows of R, and adds to each a multiple of the standardised coordinates before it."""
    first, terms = terms.right[..., :1, :], terms if isinstance(terms, BaseProducts) else terms.symmetrised()
    coloured = factor.apply(terms.right)
    # The marginal variances, as far as these vectors show them. None is below the conditional one.
    size = tf.reduce_mean(tf.reduce_sum(tf.square(terms.right), -2), -1, keepdims=True)
    variance = tf.maximum(tf.math.divide_no_nan(tf.reduce_sum(tf.square(coloured), -2), size), band[..., 0, :] ** -2)
    units = _lagged(tf.math.rsqrt(variance), band)[..., 1:, :]
    lags = range(1, band.shape[-2])
    regressions = tf.stack([tf.reduce_sum(terms.left * band_algebra.delayed(coloured, k), -2) for k in lags], -2)

    def take(step: tf.Tensor) -> tf.Tensor:
        change = tf.concat([tf.zeros_like(step[..., :1, :]), 2 * step[..., 1:, :] * units], -2)
        # Near a unit root, small changes that agree along the series add up. Capping them keeps R stable.
        shrinkage = spectral_shrinkage(
            lambda x: band_algebra.multiply(change, factor.apply(x)),
            lambda x: factor.apply_transpose(band_algebra.multiply_transpose(change, x)),
            first,
        )
        return (band - leading(shrinkage, change) * change) * tf.exp(-step[..., :1, :])

    return tf.concat([terms.diagonal()[..., None, :], regressions * units], -2), take


class BandedFactor(NamedTuple):
    band: tf.Tensor  # [*groups, bandwidth + 1, d]: the diagonals of R

    @property
    def name(self) -> str:
        return Banded.name

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return band_algebra.solve(self.band, x)

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        return band_algebra.solve_transpose(self.band, x)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return band_algebra.multiply(self.band, x)

    def log_determinant(self) -> tf.Tensor:
        return -tf.reduce_sum(tf.math.log(self.band[..., 0, :]), -1)

    def scaled(self, scale: tf.Tensor) -> "BandedFactor":
        return BandedFactor(self.band * _lagged(1 / scale, self.band))

    def zero_step(self) -> tf.Tensor:
        return tf.zeros_like(self.band)

    def project(self, terms: OuterProducts) -> tuple[tf.Tensor, Callable[[tf.Tensor], "BandedFactor"]]:
        gradient, take = project_band(self, self.band, terms)
        return gradient, lambda step: BandedFactor(take(step))

    def repaired(self) -> "BandedFactor":
        return self

    def operator(self) -> tf.linalg.LinearOperator:
        return InverseBandOperator(self.band)


@dataclasses.dataclass(frozen=True)
class Banded(Preconditioner):
    """A banded precision, for a time series, in O(d·(bandwidth² + rank)).

    Attributes:
      bandwidth: How many earlier coordinates of the flattened state each one depends on.
      rank: As for `LowRank`: directions on top of the band, for the parameters that the whole series shares.
    """

    bandwidth: int = 1
    rank: int = 4
    name = "banded"

    def __post_init__(self) -> None:
        check_count("bandwidth", self.bandwidth, 1)
        check_count("rank", self.rank, 0)

    def from_scale(self, scale: tf.Tensor) -> Factor:
        width = max(min(self.bandwidth, scale.shape[-1] - 1), 1)
        factor = BandedFactor(tf.stack([1 / scale, *[tf.zeros_like(scale)] * width], -2))
        return with_directions(factor, scale, self.rank) if self.rank else factor
