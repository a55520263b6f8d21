"""TFP's SNAPER: HMC with a diagonal mass matrix and a learnt trajectory length."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from benchmarks.common.score import DRAWS, PEER_WARM_UP
from benchmarks.samplers import Run
from benchmarks.targets.base import Target

# TFP loads its modules at first use, which would otherwise be on the clock.
Snaper = tfp.experimental.mcmc.SNAPERHamiltonianMonteCarlo


def leapfrog_steps(_: tf.Tensor, results: Any) -> tf.Tensor:
    while hasattr(results, "inner_results"):
        results = results.inner_results
    return results.accepted_results.num_leapfrog_steps


def sample(target: Target, start: np.ndarray, seed: int) -> Run:
    scalar = start.dtype.type

    @tf.function(jit_compile=True, autograph=False)
    def run(state: tf.Tensor) -> Any:
        kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(
            Snaper(target.log_prob, step_size=scalar(0.01), num_adaptation_steps=PEER_WARM_UP),
            PEER_WARM_UP,
            target_accept_prob=scalar(0.8),
            reduce_fn=tfp.math.reduce_log_harmonic_mean_exp,
        )
        return tfp.mcmc.sample_chain(
            PEER_WARM_UP + DRAWS, state, kernel=kernel, trace_fn=leapfrog_steps, seed=(seed, 0)
        )

    draws, steps = run(tf.constant(start))
    warm_up, kept = np.split(steps.numpy() * len(start), [PEER_WARM_UP])
    return Run(draws.numpy()[PEER_WARM_UP:], int(warm_up.sum()), int(kept.sum()))
