"""The variance of each coordinate, which TFP's windowed sampler reports and ours has no need to keep."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults
from entropy_hmc.drop_in._chains import State

RunningVariance: TypeAlias = tfp.experimental.stats.RunningVariance
# From a kernel's state and results to those in the posterior's own parts.
AsWritten = Callable[[State, EntropyAdaptiveHMCResults], tuple[State, EntropyAdaptiveHMCResults]]


class SpreadResults(NamedTuple):
    """The kernel's results, and each chain's running moments."""

    inner_results: EntropyAdaptiveHMCResults
    moments: list[RunningVariance]

    def means(self) -> State:
        return [x.mean for x in self.moments]

    def variances(self) -> State:
        """One where a chain has not yet moved."""
        return [tf.where(x > 0, x, tf.ones_like(x)) for x in map(RunningVariance.variance, self.moments)]


class WithSpread(tfp.mcmc.TransitionKernel):
    """Watches an `EntropyAdaptiveHMC` in the steps of a span, and changes nothing that it does."""

    def __init__(self, inner_kernel: tfp.mcmc.TransitionKernel, as_written: AsWritten, span: tuple[Any, Any]) -> None:
        self.inner_kernel, self._as_written, self._span = inner_kernel, as_written, span

    @property
    def is_calibrated(self) -> bool:
        return self.inner_kernel.is_calibrated

    def bootstrap_results(self, init_state: State) -> SpreadResults:
        results = self.inner_kernel.bootstrap_results(init_state)
        parts = self._as_written(init_state, results)[0]
        return SpreadResults(results, [RunningVariance.from_shape(x.shape, x.dtype) for x in parts])

    def one_step(
        self, current_state: State, previous_kernel_results: SpreadResults, seed: Any = None
    ) -> tuple[State, SpreadResults]:
        state, results = self.inner_kernel.one_step(current_state, previous_kernel_results.inner_results, seed=seed)
        step, old = results.adaptation.step, previous_kernel_results.moments
        new = [x.update(part) for x, part in zip(old, self._as_written(state, results)[0], strict=True)]
        is_counted = (step > self._span[0]) & (step <= self._span[1])
        return state, SpreadResults(
            results, tf.nest.map_structure(lambda *x: tf.where(is_counted, *x), new, old, expand_composites=True)
        )
