"""The hierarchical map as the dynamics see it, and the choice between it and the linear one."""

from collections.abc import Callable

import tensorflow as tf

from entropy_hmc._core.arrays import Nest, row, select, shaped_like
from entropy_hmc._core.maps.base import Chart, Factor, LinearChart
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy


class HierarchicalChart(Chart):
    needs_retries = True

    def __init__(self, hierarchy: Hierarchy, anchor: tf.Tensor) -> None:
        self._hierarchy, self._anchor = hierarchy, anchor
        self._origin = hierarchy.inverse(anchor).z
        self._image = hierarchy.forward(self._origin).standardised

    @property
    def origin(self) -> tf.Tensor:
        return self._origin

    def position(self, shift: tf.Tensor) -> tf.Tensor:
        moved = self._hierarchy.forward(self._origin + shift).standardised
        return self._anchor + row(self._hierarchy.scale) * (moved - self._image)

    def pull_back(self, shift: tf.Tensor, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        activations = self._hierarchy.forward(self._origin + shift)
        return self._hierarchy.force(activations, gradient), activations.log_jacobian


class _ChartByGroup(Chart):
    needs_retries = True

    def __init__(self, is_used: tf.Tensor, used: Chart, unused: Chart) -> None:
        self._is_used, self._charts = is_used, (used, unused)

    @property
    def origin(self) -> tf.Tensor:
        return select(self._is_used, *(chart.origin for chart in self._charts))

    def position(self, shift: tf.Tensor) -> tf.Tensor:
        return select(self._is_used, *(chart.position(shift) for chart in self._charts))

    def pull_back(self, shift: tf.Tensor, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return select(self._is_used, *(_per_chain(chart.pull_back(shift, gradient)) for chart in self._charts))


def _per_chain(pulled: tuple[tf.Tensor, tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
    force, log_jacobian = pulled
    return force, log_jacobian + tf.zeros_like(force[..., 0])


class _PerChainLinearChart(LinearChart):
    """With a log-Jacobian of the hierarchical chart's shape, as the two branches of a condition need."""

    def pull_back(self, shift: tf.Tensor, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return _per_chain(super().pull_back(shift, gradient))


class SwitchedChart(Chart):
    """The hierarchical map where it is in use, and the linear one elsewhere. One that is not in use costs nothing."""

    def __init__(self, hierarchy: Hierarchy, factor: Factor, centre: tf.Tensor, anchor: tf.Tensor) -> None:
        self._hierarchy, self._linear, self._anchor = hierarchy, (factor, centre, anchor), anchor

    def run(self, motion: Callable[[Chart], Nest]) -> Nest:
        is_used = self._hierarchy.is_used > 0

        def hierarchical() -> Chart:
            chart = HierarchicalChart(self._hierarchy, self._anchor)
            return _ChartByGroup(is_used, chart, LinearChart(*self._linear)) if is_used.shape.rank else chart

        return tf.cond(
            tf.reduce_any(is_used), lambda: motion(hierarchical()), lambda: motion(_PerChainLinearChart(*self._linear))
        )

    @property
    def origin(self) -> tf.Tensor:
        return shaped_like(self.run(lambda chart: chart.origin), self._anchor)

    def position(self, shift: tf.Tensor) -> tf.Tensor:
        return self.run(lambda chart: chart.position(shift))

    def pull_back(self, shift: tf.Tensor, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.run(lambda chart: chart.pull_back(shift, gradient))
