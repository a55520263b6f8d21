"""The time and memory of one case, given as JSON. `benchmarks.cost.scaling` starts a process for each."""

import json
import resource
import sys
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh
from benchmarks.common.records import Record
from benchmarks.common.score import initial_points
from benchmarks.common.stepping import Stage, Stepper
from benchmarks.samplers.entropy import count_gradients
from benchmarks.targets.base import Target

# TFP loads its modules at first use, which would otherwise count as the sampler's memory.
StockKernel = tfp.experimental.mcmc.PreconditionedHamiltonianMonteCarlo
Momentum = tfp.experimental.distributions.MultivariateNormalPrecisionFactorLinearOperator

WARM_UP = 500  # the default. What it learns sets the number of gradients in an automatic trajectory.
FIXED_WARM_UP = 60  # with a fixed L what is learnt does not change a step's cost, and this passes through every stage
# Steps × L × chains × d in a timing, with L = 1 for "auto": some seconds. Every size gets one call of this much work.
# The fastest of several short calls would favour small sizes, which fit into a quiet moment of the machine.
TIMED_COORDINATES = 100_000_000


def gaussian(structure: str, dim: int, dtype: str) -> Target:
    """Unequal scales, and for every structure but the diagonal a correlation that it can learn. O(d) to evaluate."""
    inverse_scale = tf.constant(np.logspace(0, -1, dim), dtype)

    def log_prob(x: tf.Tensor) -> tf.Tensor:
        z = x * inverse_scale
        if structure == "banded":
            z = tf.concat([z[..., :1], z[..., 1:] - 0.8 * z[..., :-1]], -1)
        elif structure != "diagonal":
            z -= 0.8 * tf.reduce_mean(z, -1, keepdims=True)
        return -0.5 * tf.reduce_sum(z**2, -1)

    return Target(dim, log_prob, structure)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def step_us(stepper: Stepper, state: tf.Tensor, results: Any, num_steps: int) -> float:
    return 1e6 * stepper.advance(state, results, num_steps, (0, 1)).cpu_seconds / num_steps


def stock_step_us(log_prob: Any, warm: Stage, steps: int, num_steps: int) -> float:
    def make_kernel() -> Any:
        momentum = Momentum(precision_factor=eh.learnt_factor(warm.results))
        return StockKernel(log_prob, warm.results.step_size, steps, momentum_distribution=momentum)

    stepper = Stepper(make_kernel, kept=1)
    return step_us(stepper, warm.state, stepper.bootstrap(warm.state), num_steps)


def measure(structure: str, dim: int, chains: int, steps: int | str, dtype: str, seed: int) -> Record:
    """The frozen steps are those of the program that did the warm-up, as in a user's `sample_chain`."""
    before = peak_megabytes()
    log_prob, counter = count_gradients(gaussian(structure, dim, dtype))
    warm_up = WARM_UP if steps == "auto" else FIXED_WARM_UP
    kernel = eh.EntropyAdaptiveHMC(log_prob, warm_up, num_leapfrog_steps=steps, preconditioner=structure)
    stepper = Stepper(lambda: kernel, kept=1)
    start = tf.constant(initial_points(dim, seed, chains), dtype)
    results = stepper.bootstrap(start)

    counter.assign(0)
    warm = stepper.advance(start, results, warm_up, (seed, 0))
    run = {"warm_up_gradient_us": 1e6 * warm.cpu_seconds / (int(counter) / chains)}

    fewest_gradients = steps if isinstance(steps, int) else 1
    num_steps = max(TIMED_COORDINATES // (dim * chains * fewest_gradients), 1)
    counter.assign(0)
    run["frozen_step_us"] = step_us(stepper, warm.state, warm.results, num_steps)
    run["frozen_gradient_us"] = run["frozen_step_us"] / (int(counter) / (chains * num_steps))
    run["memory_mb"] = peak_megabytes() - before
    if isinstance(steps, int):
        run["tfp_step_us"] = stock_step_us(log_prob, warm, steps, num_steps)
    return run


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
