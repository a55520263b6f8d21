"""Sample Neal's funnel in ten dimensions with the flow and with the linear preconditioners.

The neck v has the variance 9. A sampler that cannot enter the narrow end reports less.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks import targets
from benchmarks.common.errors import exit_on_input_error, positive_int
from benchmarks.common.markdown import number, table
from benchmarks.common.process import check_kernel_options, parse_option
from benchmarks.common.records import Record
from benchmarks.common.score import DRAWS, ess, ess_of_moments, initial_points

PRECONDITIONERS = ("flow", "diagonal", "cholesky", "low_rank")
COLUMNS = {
    "variance": "Neck's variance (9)",
    "standard_error": "Its standard error",
    "neck_ess": "Neck's ESS",
    "per_gradient": "Per 1000 gradients",
    "worst_ess": "Worst ESS of a mean",
    "divergences": "Divergences",
}


def describe_neck(draws: np.ndarray) -> Record:
    """The neck's ESS is the lesser of its mean's and its variance's."""
    neck = draws[..., :1]
    of_mean, of_variance = (float(values[0]) for values in ess_of_moments(neck))
    squares = (neck - neck.mean()) ** 2
    return {
        "variance": squares.mean(),
        "standard_error": squares.std() / max(of_variance, 1) ** 0.5,
        "neck_ess": min(of_mean, of_variance),
        "worst_ess": ess(draws).min(),
    }


def measure(warm_up: int, draws: int, seeds: int, options: dict[str, Any]) -> Iterator[Record]:
    # TensorFlow takes seconds to load, so it is loaded after the arguments have been checked.
    import tensorflow as tf

    import entropy_hmc as eh
    from benchmarks.common.stepping import Stepper

    target = targets.load("funnel")
    kernel = eh.EntropyAdaptiveHMC(target.log_prob, **{"num_adaptation_steps": warm_up, **options})
    stepper = Stepper(lambda: kernel, draws, lambda results: [results.leapfrogs_taken, results.has_divergence])
    for seed in range(seeds):
        start = tf.constant(initial_points(target.dim, seed))
        warm = stepper.advance(start, stepper.bootstrap(start), kernel.parameters["num_adaptation_steps"], (seed, 0))
        stage = stepper.advance(warm.state, warm.results, draws, (seed, 1))
        run, (grads, divergences) = describe_neck(stage.draws), stage.totals
        yield run | {"per_gradient": 1000 * run["neck_ess"] / grads, "divergences": divergences}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.efficiency.funnel", description=__doc__)
    add = parser.add_argument
    add("--preconditioners", nargs="+", choices=PRECONDITIONERS, default=PRECONDITIONERS)
    add("--warm-up", type=positive_int, default=5000, metavar="STEPS", help="default: 5000")
    add("--draws", type=positive_int, default=DRAWS, metavar="N", help=f"of each of 10 chains (default: {DRAWS})")
    add("--seeds", type=positive_int, default=3, metavar="N", help="run seeds 0 to N - 1 (default: 3)")
    add("--option", type=parse_option, action="append", default=[], metavar="NAME=VALUE", help="for the kernel")
    args = parser.parse_args(argv)
    if args.draws < 4:
        parser.error("--draws must be at least 4: the ESS needs two draws in each half of a chain")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    options = dict(args.option)
    check_kernel_options(options)
    rows = [
        [name, seed, *(number(run[key]) for key in COLUMNS)]
        for name in args.preconditioners
        for seed, run in enumerate(measure(args.warm_up, args.draws, args.seeds, options | {"preconditioner": name}))
    ]
    print(table(["Preconditioner", "Seed", *COLUMNS.values()], rows))


if __name__ == "__main__":
    exit_on_input_error(main)
