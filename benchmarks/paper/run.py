"""Run one experiment's samplers over a range of L, and measure each after its warm-up."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from benchmarks.common.records import Record
from benchmarks.common.score import CHAINS, ess_of_moments, initial_points, moment_errors, split_r_hat
from benchmarks.common.stepping import Stage, Stepper
from benchmarks.paper.condition import Conditioning
from benchmarks.paper.experiments import Plan
from benchmarks.paper.methods import METHODS, Method, statistics
from benchmarks.targets.base import Target


def warm_up(target: Target, stepper: Stepper, steps: int, length: int, seed: int, *extra: float) -> Stage:
    start = tf.constant(initial_points(target.dim, seed))
    arguments = steps, length, *extra
    return stepper.advance(start, stepper.bootstrap(start, *arguments), length, (seed, 0), *arguments)


def describe_draws(target: Target, draws: np.ndarray) -> Record:
    of_mean, of_variance = ess_of_moments(draws)
    r_hat = split_r_hat(draws)
    return {
        "min_ess": float(of_mean.min()),
        "mean_ess": float(of_mean.mean()),
        "median_ess": float(np.median(of_mean)),
        "min_variance_ess": float(of_variance.min()),
        "max_r_hat": float(r_hat.max()),
        "median_r_hat": float(np.median(r_hat)),
        **moment_errors(target, draws),
    }


def run_plan(
    target: Target, plan: Plan, options: dict[str, Any], is_wanted: Callable[[Record], bool]
) -> Iterator[Record]:
    """`options` go to this library's kernel. Each sampler is compiled once, and only if one of its runs is wanted."""
    conditioning = Conditioning(target)

    def measure(method: Method, stepper: Stepper, steps: int, length: int, draws: int, seed: int) -> Record:
        warm = warm_up(target, stepper, steps, length, seed)
        stage = stepper.advance(warm.state, warm.results, draws, (seed, 1), steps, length)
        grads, acceptance = stage.totals
        factor = method.factor(target, stage.results)
        return {
            "warm_up": length,
            "draws": draws,
            "cpu_seconds": stage.cpu_seconds,
            "warm_up_cpu_seconds": warm.cpu_seconds,
            "grads": int(grads),
            "acceptance": acceptance / (draws * CHAINS),
            "condition": None if factor is None else conditioning.number(factor, stage.state),
            "eigenvalue": float(np.mean(stage.results.adaptation.eigenvalue)) if method.has_eigenvalue else None,
            **describe_draws(target, stage.draws),
        }

    for name in plan.methods:
        method = METHODS[name]
        ladder = (None,) if method.is_nuts else plan.leapfrog_steps
        make_kernel = partial(method.make_kernel, target, **(options if method.is_ours else {}))
        stepper = Stepper(make_kernel, min(plan.lengths_for(steps)[1] for steps in ladder), statistics)
        for steps in ladder:
            for seed in range(plan.seeds):
                run = {"method": name, "steps": steps, "seed": seed}
                if is_wanted(run):
                    yield run | measure(method, stepper, steps or 0, *plan.lengths_for(steps), seed)
