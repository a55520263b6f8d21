"""The hierarchical map as a whole. From the whitened z to the state q it takes five steps:

    warp → inner modulation → factor → outer modulation → centre and scale

The outer modulation acts on the model's own coordinates, so it removes a funnel in single effects without any help
from the factor. The inner one acts on the factor's columns, which turn to what else a scale governs: the steps of a
walk, or the effects' distances from their mean.
"""

import dataclasses
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._checks import check_count
from entropy_hmc._core.arrays import row
from entropy_hmc._core.maps.base import Factor
from entropy_hmc._core.maps.cholesky import CholeskyFactor
from entropy_hmc._core.maps.hierarchical.modulation import Conditional, Modulation, no_modulation
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.maps.hierarchical.warp import Warp, Warped
from entropy_hmc._core.maps.linear import Linear


class NonlinearWeights(NamedTuple):
    """The weights that make the map non-linear. At zero they change nothing."""

    warp: Warp
    inner: Modulation
    shift: tf.Tensor  # added before the factor, in whitened units
    outer: Modulation


class Activations(NamedTuple):
    """The values between the steps of the map, for some points."""

    z: tf.Tensor
    warped: Warped
    inner: Conditional
    before_factor: tf.Tensor
    after_factor: tf.Tensor
    outer: Conditional
    standardised: tf.Tensor  # (q - centre) / scale

    @property
    def log_jacobian(self) -> tf.Tensor:
        """Up to a constant."""
        return tf.reduce_sum(self.warped.log_slope + self.inner.log_scale + self.outer.log_scale, -1)


class Hierarchy(NamedTuple):
    is_used: tf.Tensor  # for each group: 1 if the chains move by this map, and 0 if by the linear one
    centre: tf.Tensor
    scale: tf.Tensor
    drivers: tf.Tensor  # [*groups, drivers, d]: each row is one at a driver's coordinate, or all zero
    factor: Any
    bends: NonlinearWeights

    def forward(self, z: tf.Tensor) -> Activations:
        warped = self.bends.warp.forward(z)
        inner = self.bends.inner.given(self.drivers, warped.value)
        before = row(self.bends.shift) + inner.forward(warped.value)
        after = self.factor.apply(before)
        outer = self.bends.outer.given(self.drivers, after)
        return Activations(z, warped, inner, before, after, outer, outer.forward(after))

    def inverse(self, position: tf.Tensor) -> Activations:
        standardised = (position - row(self.centre)) / row(self.scale)
        outer = self.bends.outer.given(self.drivers, standardised)
        after = outer.inverse(standardised)
        before = self.factor.solve(after)
        unshifted = before - row(self.bends.shift)
        inner = self.bends.inner.given(self.drivers, unshifted)
        z, warped = self.bends.warp.inverse(inner.inverse(unshifted))
        return Activations(z, warped, inner, before, after, outer, standardised)

    def force_after_factor(self, at: Activations, gradient: tf.Tensor) -> tf.Tensor:
        return self.bends.outer.pull_back(self.drivers, at.outer, at.after_factor, gradient * row(self.scale))

    def force_from_factor(self, at: Activations, before_factor: tf.Tensor) -> tf.Tensor:
        return at.warped.pull_back(self.bends.inner.pull_back(self.drivers, at.inner, at.warped.value, before_factor))

    def force(self, at: Activations, gradient: tf.Tensor) -> tf.Tensor:
        """The gradient in z of U less the log-Jacobian, from that of U in q."""
        return self.force_from_factor(at, self.factor.apply_transpose(self.force_after_factor(at, gradient)))


@dataclasses.dataclass(frozen=True)
class Hierarchical(Linear):
    """Scales and shifts that follow a few coordinates, and a warp for skew, around the factor of "linear".

    It removes the funnels of a multilevel model, centred or not, and is learnt within the usual warm-up.

    Attributes:
      max_drivers: The most coordinates that the others may follow. Warm-up finds them.
    """

    max_drivers: int = 8
    name = "hierarchical"

    def __post_init__(self) -> None:
        check_count("max_drivers", self.max_drivers, 1)

    def blank(self, factor: Factor, centre: tf.Tensor) -> Hierarchy:
        """A map that is not in use, and that equals the linear one."""
        count, zeros = min(self.max_drivers, centre.shape[-1]), tf.zeros_like(centre)
        modulation = no_modulation(centre, count)
        return Hierarchy(
            is_used=tf.zeros(centre.shape[:-1], centre.dtype),
            centre=centre,
            scale=tf.ones_like(centre),
            drivers=tf.zeros([*centre.shape[:-1], count, centre.shape[-1]], centre.dtype),
            factor=SquareFactor(*factor) if isinstance(factor, CholeskyFactor) else factor,
            bends=NonlinearWeights(Warp(zeros, zeros, zeros, zeros), modulation, zeros, modulation),
        )
