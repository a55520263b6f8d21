"""A band of width one that costs what a diagonal does for as long as it is empty.

A compiled kernel cannot change the type of its factor, so this is how warm-up can decide that a state is a time series.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import row, shaped_like
from entropy_hmc._core.maps import band_algebra
from entropy_hmc._core.maps.banded import BandedFactor, project_band
from entropy_hmc._core.maps.base import OuterProducts
from entropy_hmc._core.maps.diagonal import DiagonalFactor


def _recur(weights: tf.Tensor, x: tf.Tensor, direction: int) -> tf.Tensor:
    """y[i] = x[i] + weights[i]·y[i - direction], by recursive doubling. The weight at the open end is zero.

    Each round doubles the reach and multiplies the weights together. It stops once they are lost in rounding.
    """
    negligible = float(np.finfo(x.dtype.as_numpy_dtype).eps)

    def is_needed(reach: tf.Tensor, weights: tf.Tensor, _: tf.Tensor) -> tf.Tensor:
        return (reach < x.shape[-1]) & (tf.reduce_max(weights * weights) > negligible**2)

    def double(reach: tf.Tensor, weights: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, ...]:
        earlier_weights, earlier = (tf.roll(v, direction * reach, v.shape.rank - 1) for v in (weights, y))
        return 2 * reach, *shaped_like((weights * earlier_weights, y + row(weights) * earlier), (weights, y))

    return tf.while_loop(is_needed, double, (tf.constant(1), weights, x))[-1]


class SerialFactor(NamedTuple):
    band: tf.Tensor  # as in `BandedFactor`

    @classmethod
    def of(cls, scale: tf.Tensor) -> "SerialFactor":
        return cls(tf.stack([1 / scale, tf.zeros_like(scale)], -2))

    def simplified(self) -> BandedFactor | DiagonalFactor:
        """The same map as a plain structure. In a graph the band is not known to be empty."""
        is_empty = tf.executing_eagerly() and not np.any(self.band[..., 1, :])
        return DiagonalFactor(1 / self.band[..., 0, :]) if is_empty else BandedFactor(self.band)

    @property
    def name(self) -> str:
        return self.simplified().name

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        own, before = tf.unstack(self.band, axis=-2)
        return _recur(-before / own, x * row(1 / own), 1)

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        own, before = tf.unstack(self.band, axis=-2)
        return _recur(-band_algebra.delayed(before, -1) / own, x * row(1 / own), -1)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return BandedFactor(self.band).solve(x)

    def log_determinant(self) -> tf.Tensor:
        return BandedFactor(self.band).log_determinant()

    def scaled(self, scale: tf.Tensor) -> "SerialFactor":
        return SerialFactor(*BandedFactor(self.band).scaled(scale))

    def zero_step(self) -> tf.Tensor:
        return tf.zeros_like(self.band)

    def project(self, terms: OuterProducts) -> tuple[tf.Tensor, Callable[[tf.Tensor], "SerialFactor"]]:
        """An empty band stays empty, until `opened`."""
        gradient, take = project_band(self, self.band, terms)
        is_open = tf.cast(tf.reduce_any(self.band != 0, -1, keepdims=True), self.band.dtype)
        return gradient, lambda step: SerialFactor(take(step * is_open))

    def opened(self, is_series: tf.Tensor) -> "SerialFactor":
        """For the groups that are a series, a band that is no longer empty, though too slight to change the map."""
        own, before = tf.unstack(self.band, axis=-2)
        slight = 1e-20 * band_algebra.delayed(own, 1) * tf.cast(is_series, own.dtype)[..., None]
        return SerialFactor(tf.stack([own, before + slight], -2))

    def repaired(self) -> "SerialFactor":
        return self

    def operator(self) -> tf.linalg.LinearOperator:
        return self.simplified().operator()
