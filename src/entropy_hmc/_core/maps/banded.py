"""C = R⁻¹ for a lower-triangular band R, so that each coordinate is regressed on the few before it.

R is stored by diagonals: `band[..., k, i]` is R[i, i - k], and is zero for i < k.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import check_count
from entropy_hmc._core.arrays import leading, shaped_like
from entropy_hmc._core.maps.base import BaseProducts, Factor, OuterProducts, Preconditioner, spectral_shrinkage
from entropy_hmc._core.maps.diagonal import Diagonal
from entropy_hmc._core.maps.low_rank import with_directions
from entropy_hmc._machine import is_on_gpu


def _pad_last(x: tf.Tensor, before: int, after: int) -> tf.Tensor:
    return tf.pad(x, [[0, 0]] * (x.shape.rank - 1) + [[before, after]]) if before or after else x


def delayed(x: tf.Tensor, lag: int) -> tf.Tensor:
    """x[i - lag] along the last axis, with zeros past the ends."""
    return _pad_last(x[..., :-lag], lag, 0) if lag > 0 else _pad_last(x[..., -lag:], 0, -lag)


def multiply(band: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return sum(diagonal[..., None, :] * delayed(x, lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2)))


def multiply_transpose(band: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    return sum(delayed(diagonal[..., None, :] * x, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2)))


def solve_band(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻¹y for each row y.

    `tf.linalg.banded_triangular_solve` does not compile under XLA, and plain substitution is d steps in sequence. But
    in blocks as long as the band is wide, each block is an affine function of the one before it.
    """
    width, dim = band.shape[-2] - 1, band.shape[-1]
    weights, inputs = (_by_place(x / band[..., :1, :], width) for x in (-band[..., 1:, :], y))

    def substituted(inputs: list[tf.Tensor], preceding: list[tf.Tensor]) -> list[tf.Tensor]:
        """The values of all blocks, the last place first, given those that precede each block in that order."""
        values = preceding
        for own, value in zip(weights, inputs, strict=True):
            values = [sum((own[..., lag : lag + 1, :] * x for lag, x in enumerate(values[:width])), value), *values]
        return values[:width]

    gains = substituted([tf.zeros_like(weights[0])] * width, list(np.eye(width)[..., None]))
    blocks = tf.stack(_doubled(gains, substituted(inputs, []))[::-1], -1)
    flat = tf.reshape(blocks, tf.concat([tf.shape(y)[:-1], [blocks.shape[-2] * width]], 0))
    return tf.ensure_shape(flat[..., :dim], y.shape)


def _by_place(x: tf.Tensor, width: int) -> list[tf.Tensor]:
    """For each place within a block, its entries `[..., blocks]`. Zeros fill the last block."""
    padded = _pad_last(x, 0, -x.shape[-1] % width)
    return [padded[..., place::width] for place in range(width)]


def _doubled(gains: list[tf.Tensor], offsets: list[tf.Tensor]) -> list[tf.Tensor]:
    """x[j][b] = offsets[j][b] + Σₖ gains[j][k, b]·x[k][b - 1], by recursive doubling. The first block has no gain.

    Each round composes the function with itself. It stops once the gains are lost in rounding, so an empty band costs
    what a diagonal does. A GPU would wait for the host to decide that, and takes every round instead.
    """
    rounds, negligible = (offsets[0].shape[-1] - 1).bit_length(), float(np.finfo(offsets[0].dtype.as_numpy_dtype).eps)

    def is_needed(distance: tf.Tensor, gains: list[tf.Tensor], _: list[tf.Tensor]) -> tf.Tensor:
        return tf.reduce_max(tf.square(gains)) > negligible**2

    def double(distance: tf.Tensor, gains: list[tf.Tensor], offsets: list[tf.Tensor]) -> tuple[tf.Tensor, ...]:
        def carried(values: list[tf.Tensor]) -> list[tf.Tensor]:
            earlier = [tf.roll(x, distance, x.shape.rank - 1) for x in values]
            return [sum(gain[..., k : k + 1, :] * x for k, x in enumerate(earlier)) for gain in gains]

        summed = tf.nest.map_structure(tf.add, offsets, carried(offsets))
        return 2 * distance, *shaped_like((carried(gains), summed), (gains, offsets))

    if not is_on_gpu(offsets[0]):
        return tf.while_loop(is_needed, double, (tf.constant(1), gains, offsets), maximum_iterations=rounds)[-1]
    for power in range(rounds):
        _, gains, offsets = double(2**power, gains, offsets)
    return offsets


def solve_band_transpose(band: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    """R⁻ᵀy for each row y. Read backwards, Rᵀ is lower triangular too."""
    mirrored = tf.stack([delayed(diagonal, -lag) for lag, diagonal in enumerate(tf.unstack(band, axis=-2))], -2)
    return tf.reverse(solve_band(tf.reverse(mirrored, [-1]), tf.reverse(y, [-1])), [-1])


def _lagged(x: tf.Tensor, band: tf.Tensor) -> tf.Tensor:
    """x[i - k] in the place of `band[k, i]`."""
    return tf.stack([delayed(x, lag) for lag in range(band.shape[-2])], -2)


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
        slight = 1e-20 * delayed(own, 1) * tf.cast(is_series, own.dtype)[..., None]
        return BandedFactor(tf.stack([own, first + slight, *others], -2))

    @property
    def name(self) -> str:
        """In a graph the band is not known to be empty."""
        return Diagonal.name if tf.executing_eagerly() and not np.any(self.band[..., 1:, :]) else Banded.name

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return solve_band(self.band, x)

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        return solve_band_transpose(self.band, x)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return multiply(self.band, x)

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
        regressions = tf.stack([tf.reduce_sum(terms.left * delayed(coloured, k), -2) for k in lags], -2)
        is_open = tf.cast(tf.reduce_any(band[..., 1:, :] != 0, [-2, -1], keepdims=True), band.dtype)

        def take(step: tf.Tensor) -> BandedFactor:
            change = tf.concat([tf.zeros_like(step[..., :1, :]), 2 * step[..., 1:, :] * is_open * units], -2)
            # Near a unit root, small changes that agree along the series add up. Capping them keeps R stable.
            shrinkage = spectral_shrinkage(
                lambda x: multiply(change, self.apply(x)),
                lambda x: self.apply_transpose(multiply_transpose(change, x)),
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
