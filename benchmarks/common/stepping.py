"""Step any transition kernel under XLA, with one compilation for every run length, so that stages can be timed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp


class Stage(NamedTuple):
    state: tf.Tensor
    results: Any
    draws: np.ndarray  # [kept, chain, dim]
    totals: list[float]  # of each statistic, over steps and chains
    cpu_seconds: float


class Stepper:
    """Runs `make_kernel(*arguments)`, whose arguments become tensors and so cause no further compilation.

    `sample_chain` would compile anew for each number of draws. Here a stage of any length fills the same buffer of
    `kept` draws, thinned evenly when it has more steps than that.
    """

    def __init__(
        self, make_kernel: Callable[..., Any], kept: int, statistics: Callable[[Any], list[tf.Tensor]] = lambda _: []
    ) -> None:
        self._make_kernel, self._kept, self._statistics = make_kernel, kept, statistics
        self._bootstrap = tf.function(lambda state, *a: make_kernel(*a).bootstrap_results(state), autograph=False)
        self._advance = tf.function(self._loop, jit_compile=True, autograph=False)

    def bootstrap(self, state: tf.Tensor, *arguments: float) -> Any:
        return self._bootstrap(state, *map(tf.constant, arguments))

    def advance(
        self, state: tf.Tensor, results: Any, num_steps: int, seed: tuple[int, int], *arguments: float
    ) -> Stage:
        """The time is that of the steps alone: a call of no steps compiles first."""
        inputs = state, results, tf.constant(seed), [tf.constant(argument) for argument in arguments]
        self._advance(tf.constant(0), *inputs)
        began = time.process_time()
        state, results, draws, totals = self._advance(tf.constant(num_steps), *inputs)
        totals = [float(total) for total in totals]
        state.numpy()  # waits for the device
        cpu_seconds = time.process_time() - began
        return Stage(state, results, draws.numpy(), totals, cpu_seconds)

    def _loop(self, num_steps: tf.Tensor, state: tf.Tensor, results: Any, seed: tf.Tensor, arguments: list) -> Any:
        kernel = self._make_kernel(*arguments)

        def step(index: tf.Tensor, seed: tf.Tensor, state: tf.Tensor, results: Any, draws: Any, totals: list) -> Any:
            step_seed, seed = tfp.random.split_seed(seed)
            state, results = kernel.one_step(state, results, seed=step_seed)
            slot = tf.cast(index, tf.int64) * self._kept // tf.cast(num_steps, tf.int64)
            totals = [
                total + tf.reduce_sum(tf.broadcast_to(tf.cast(value, tf.float64), state.shape[:-1]))
                for total, value in zip(totals, self._statistics(results), strict=True)
            ]
            return index + 1, seed, state, results, draws.write(tf.cast(slot, tf.int32), state), totals

        draws = tf.TensorArray(state.dtype, self._kept, element_shape=state.shape)
        totals = [tf.zeros([], tf.float64) for _ in self._statistics(results)]
        _, _, state, results, draws, totals = tf.while_loop(
            lambda index, *_: index < num_steps, step, (0, seed, state, results, draws, totals)
        )
        return state, results, draws.stack(), totals
