"""The time and memory of `sample()` on a large group of effects, crossed with a group of 20.

    python -m benchmarks.cost.levels [--levels 1000 10000] [--seeds 3]

Each level has five rows of data. Each fit has a process of its own, and the table gives medians over seeds.
"""

import argparse
import json
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.common import markdown
from benchmarks.common.errors import positive_int
from benchmarks.common.process import measure_each
from benchmarks.common.records import Record, group
from benchmarks.common.score import ess_of_moments

SMALL_GROUP, ROWS_PER_LEVEL = 20, 5
TIMEOUT = 1800
COLUMNS = {"CPU seconds": "cpu_seconds", "MB": "memory_mb", "ESS": "ess", "Gradients": "grads"}


def measure(job: Record) -> Record:
    """The memory is the growth of the process's peak, and includes the draws."""
    import tensorflow as tf
    from tensorflow_probability import distributions as tfd

    from benchmarks.cost.step_cost import peak_megabytes
    from benchmarks.hierarchies.fit import timed_sample

    rng, sizes = np.random.default_rng(0), {"large": job["levels"], "small": SMALL_GROUP}
    index = {name: rng.integers(0, size, ROWS_PER_LEVEL * job["levels"]) for name, size in sizes.items()}
    y = rng.normal(1 + sum(rng.normal(0, 0.7, size)[index[name]] for name, size in sizes.items()))

    def parts() -> Iterator[Any]:
        fitted = yield tfd.Normal(np.float64(0), 5, name="mean")
        for name, size in sizes.items():
            scale = yield tfd.HalfNormal(np.float64(1), name=f"{name}_scale")
            fitted += tf.gather((yield tfd.Normal(np.zeros(size), scale, name=name)), index[name])
        yield tfd.Normal(fitted, (yield tfd.HalfNormal(np.float64(1), name="noise_scale")), name="y")

    before = peak_megabytes()
    fit, record = timed_sample(tfd.JointDistributionCoroutine(parts), {"y": y}, job)
    record["memory_mb"] = peak_megabytes() - before
    return record | {"ess": min(np.min(ess_of_moments(np.atleast_3d(x))) for x in fit.draws.values())}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", nargs="?", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--levels", nargs="+", type=positive_int, default=[1000, 10_000])
    parser.add_argument("--seeds", type=positive_int, default=3)
    args = parser.parse_args(argv)
    if args.job:
        print(json.dumps(measure(args.job)))
        return
    jobs = ({"levels": levels, "seed": seed} for levels in args.levels for seed in range(args.seeds))
    runs = list(measure_each("benchmarks.cost.levels", jobs, TIMEOUT))
    rows = [
        [levels, *(markdown.number(statistics.median(run[key] for run in own)) for key in COLUMNS.values())]
        for levels, own in group(runs, lambda run: run["levels"]).items()
    ]
    print(markdown.table(("Levels", *COLUMNS), rows))


if __name__ == "__main__":
    main()
