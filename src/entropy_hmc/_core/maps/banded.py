"""C = R⁻¹ for a lower-triangular band R, so that each coordinate is regressed on the few before it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import check_count
from entropy_hmc._core.arrays import leading
from entropy_hmc._core.maps import band_algebra
from entropy_hmc._core.maps.base import BaseProducts, Factor, OuterProducts, Preconditioner, spectral_shrinkage
from entropy_hmc._core.maps.diagonal import Diagonal
from entropy_hmc._core.maps.low_rank import with_directions


def _lagged(x: tf.Tensor, band: tf.Tensor) -> tf.Tensor:
    """x[i - k] in the place of `band[k, i]`."""
    return tf.stack([band_algebra.delayed(x, lag) for lag in range(band.shape[-2])], -2)


class BandedFactor(NamedTuple):
    """An empty band is not learnt until it is `opened`.

    A compiled kernel cannot change the type of its factor, so that is how warm-up decides that a state is a series.
    """

    band: tf.Tensor  # [*groups, bandwidth + 1, d]: the diagonals of R

    @classmethod
    def empty(cls, scale: tf.Tensor, width: int) -> "BandedFactor":
        return cls(tf.stack([1 / scale, *[tf.zeros_like(scale)] * width], -2))

    def opened(self, is_series: tf.Tensor | bool = True) -> "BandedFactor":
        """For the groups that are a series, a band that is no longer empty, though too slight to change the map."""
        own, first, *others = tf.unstack(self.band, axis=-2)
        slight = 1e-20 * band_algebra.delayed(own, 1) * tf.cast(is_series, own.dtype)[..., None]
        return BandedFactor(tf.stack([own, first + slight, *others], -2))

    @property
    def name(self) -> str:
        """In a graph the band is not known to be empty."""
        return Diagonal.name if tf.executing_eagerly() and not np.any(self.band[..., 1:, :]) else Banded.name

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
        """A step rescales the rows of R, and adds to each a multiple of the standardised coordinates before it."""
        first, terms = terms.right[..., :1, :], terms if isinstance(terms, BaseProducts) else terms.symmetrised()
        band, coloured = self.band, self.apply(terms.right)
        # The marginal variances, as far as these vectors show them. None is below the conditional one.
        size = tf.reduce_mean(tf.reduce_sum(tf.square(terms.right), -2), -1, keepdims=True)
        variance = tf.math.divide_no_nan(tf.reduce_sum(tf.square(coloured), -2), size)
        units = _lagged(tf.math.rsqrt(tf.maximum(variance, band[..., 0, :] ** -2)), band)[..., 1:, :]
        lags = range(1, band.shape[-2])
        regressions = tf.stack([tf.reduce_sum(terms.left * band_algebra.delayed(coloured, k), -2) for k in lags], -2)
        is_open = tf.cast(tf.reduce_any(band[..., 1:, :] != 0, [-2, -1], keepdims=True), band.dtype)

        def take(step: tf.Tensor) -> BandedFactor:
            change = tf.concat([tf.zeros_like(step[..., :1, :]), 2 * step[..., 1:, :] * is_open * units], -2)
            # Near a unit root, small changes that agree along the series add up. Capping them keeps R stable.
            shrinkage = spectral_shrinkage(
                lambda x: band_algebra.multiply(change, self.apply(x)),
                lambda x: self.apply_transpose(band_algebra.multiply_transpose(change, x)),
                first,
            )
            return BandedFactor((band - leading(shrinkage, change) * change) * tf.exp(-step[..., :1, :]))

        return tf.concat([terms.diagonal()[..., None, :], regressions * units], -2), take

    def repaired(self) -> "BandedFactor":
        return self


@dataclasses.dataclass(frozen=True)
class Banded(Preconditioner):
    """A banded precision, for a time series, in O(d·(bandwidth² + rank)) times the logarithm of its memory.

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
        factor = BandedFactor.empty(scale, max(min(self.bandwidth, scale.shape[-1] - 1), 1)).opened()
        return with_directions(factor, scale, self.rank) if self.rank else factor
