"""The variance of each coordinate in warm-up, which TFP's windowed sampler reports and ours has no need to keep."""

from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc import EntropyAdaptiveHMCResults
from entropy_hmc.drop_in._chains import State


class SpreadResults(NamedTuple):
    """The kernel's results, and each chain's running moments over the second half of warm-up."""

    inner_results: EntropyAdaptiveHMCResults
    num_draws: tf.Tensor
    means: State
    squares: State  # sums of squared deviations

    def variances(self) -> State:
        """One where a chain has not yet moved."""
        return [
            tf.where(x > 0, x / tf.cast(tf.maximum(self.num_draws, 1), x.dtype), tf.ones_like(x)) for x in self.squares
        ]


class WithSpread(tfp.mcmc.TransitionKernel):
    """Watches an `EntropyAdaptiveHMC`, and changes nothing that it does."""

    def __init__(self, inner_kernel: tfp.mcmc.TransitionKernel) -> None:
        self.inner_kernel = inner_kernel

    @property
    def is_calibrated(self) -> bool:
        return self.inner_kernel.is_calibrated

    def bootstrap_results(self, init_state: State) -> SpreadResults:
        zeros = [tf.zeros_like(part) for part in init_state]
        return SpreadResults(self.inner_kernel.bootstrap_results(init_state), tf.constant(0), zeros, zeros)

    def one_step(
        self, current_state: State, previous_kernel_results: SpreadResults, seed: Any = None
    ) -> tuple[State, SpreadResults]:
        previous = previous_kernel_results
        state, results = self.inner_kernel.one_step(current_state, previous.inner_results, seed=seed)
        step, last = results.adaptation.step, results.adaptation.num_steps
        is_counted = (2 * step > last) & (step <= last)
        count = previous.num_draws + tf.cast(is_counted, tf.int32)
        means, squares = [], []
        for part, mean, square in zip(state, previous.means, previous.squares, strict=True):
            deviation = tf.where(is_counted, part - mean, tf.zeros_like(part))
            means.append(mean + deviation / tf.cast(tf.maximum(count, 1), part.dtype))
            squares.append(square + deviation * (part - means[-1]))
        return state, SpreadResults(results, count, means, squares)
