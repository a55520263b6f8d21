"""What each of the default method's two signals buys: run it as it is, without the entropy, and without the misfit.

    python -m benchmarks.efficiency.ablation --data DATA --targets pima garch --models schools radon

`--targets` go through the bare kernel, and `--models` are centred hierarchies through `sample()`. Without the entropy
no curvature is probed. Without the misfit it is probed in every step, and no hierarchical map is started. The switches
are read at run time, so one compiled program serves all variants and seeds.
"""

import argparse
import contextlib
import functools
import json
import statistics
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import tensorflow as tf

from benchmarks import targets
from benchmarks.common import markdown
from benchmarks.common.errors import exit_on_input_error, positive_int
from benchmarks.common.records import Record, append_record, group
from benchmarks.common.score import initial_points, score
from benchmarks.efficiency.ratios import median_efficiency
from benchmarks.hierarchies import FORMS, NAMES
from benchmarks.hierarchies.fit import measure as measure_model
from benchmarks.samplers import PRODUCT
from benchmarks.samplers.entropy import compiled
from entropy_hmc._core.learners import whitening
from entropy_hmc._core.learners.hierarchy import fit

VARIANTS = ("nothing", "entropy", "misfit")
MEASURES = ("sampling", "whole run")


@contextlib.contextmanager
def switchable() -> Iterator[Callable[[str], None]]:
    """Gives a function that says which signal the kernels traced in here go without."""
    has_entropy, has_misfit = tf.Variable(True), tf.Variable(True)
    is_due, spread, find = whitening.is_probe_due, whitening.spread_gradient, fit.find_drivers

    def switched_spread(*arguments: Any) -> Any:
        terms = spread(*arguments)
        return terms._replace(left=terms.left * tf.cast(has_misfit, terms.left.dtype))

    def switched_find(*arguments: Any) -> tf.Tensor:
        drivers = find(*arguments)
        return drivers * tf.cast(has_misfit, drivers.dtype)

    def go_without(signal: str) -> None:
        has_entropy.assign(signal != "entropy")
        has_misfit.assign(signal != "misfit")

    with (
        mock.patch.object(whitening, "is_probe_due", lambda clock: (is_due(clock) | ~has_misfit) & has_entropy),
        mock.patch.object(whitening, "spread_gradient", switched_spread),
        mock.patch.object(fit, "find_drivers", switched_find),
    ):
        yield go_without


def _kernel_runs(name: str, folder: Path | None) -> Callable[[int], Record]:
    target = targets.load(name, folder)
    chain = compiled(target)

    def measure(seed: int) -> Record:
        run = chain(initial_points(target.dim, seed), seed)
        costs = {"warmup_grads": run.warmup_grads, "grads": run.grads}
        return {"sampler": PRODUCT, "target": name, **costs, **score(target, run.draws)}

    return measure


def _model_runs(name: str, form: str, folder: Path | None) -> Callable[[int], Record]:
    job = {"model": name, "form": form, "options": {}}
    return lambda seed: job | {"target": f"{name}, {form}"} | measure_model(job | {"seed": seed, "data": folder})


def report(runs: Sequence[Record]) -> str:
    """Each variant's efficiency over the default's on the same seeds."""
    rows, table = [], []
    for name, own in group(runs, lambda run: run["target"]).items():
        by_variant = group(own, lambda run: run["options"].get("without", "nothing"))
        if len(by_variant) < len(VARIANTS):
            continue
        seeds = {run["seed"] for run in by_variant[VARIANTS[-1]]}
        default = [run for run in by_variant["nothing"] if run["seed"] in seeds]
        pairs = [
            (median_efficiency(by_variant[v], m), median_efficiency(default, m)) for v in VARIANTS[1:] for m in MEASURES
        ]
        table.append([(ours or 0.0) / (usual or 1.0) for ours, usual in pairs])
        rows.append([f"`{name}`", *(markdown.number(x, "×") for x in table[-1])])
    means = [markdown.number(all(x) and statistics.geometric_mean(x), "×") for x in zip(*table, strict=True)]
    header = ["Target", *(f"No {variant}, {measure}" for variant in VARIANTS[1:] for measure in MEASURES)]
    return markdown.table(header, [*rows, ["Geometric mean", *means]]) if rows else ""


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.efficiency.ablation",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--data", type=Path, metavar="FOLDER", help="the data folder (docs/data.md)")
    add("--targets", nargs="+", default=[], choices=targets.NAMES, metavar="NAME", help=", ".join(targets.NAMES))
    add("--models", nargs="+", default=[], choices=NAMES, metavar="NAME", help=", ".join(NAMES))
    add("--form", default=FORMS[0], choices=FORMS)
    add("--seeds", type=positive_int, default=3, metavar="N", help="for the default (default: 3)")
    add("--ablated-seeds", type=int, default=1, metavar="N", help="for each other variant (default: 1)")
    add("--output", type=Path, default=Path("output/ablation.jsonl"), metavar="FILE", help="runs are appended to it")
    args = parser.parse_args(argv)
    if not args.targets and not args.models:
        parser.error("name some --targets or --models")

    builders = [functools.partial(_kernel_runs, name, args.data) for name in args.targets]
    builders += [functools.partial(_model_runs, name, args.form, args.data) for name in args.models]
    runs = []
    with switchable() as go_without:
        for build in builders:
            measure = build()
            for variant in VARIANTS:
                go_without(variant)
                options = {} if variant == "nothing" else {"without": variant}
                for seed in range(args.ablated_seeds if options else args.seeds):
                    runs.append(measure(seed) | {"seed": seed, "options": options})
                    append_record(args.output, runs[-1])
                    print(json.dumps(runs[-1]), file=sys.stderr, flush=True)
    print(report(runs))


if __name__ == "__main__":
    exit_on_input_error(main)
