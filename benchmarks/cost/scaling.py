"""Measure how time per gradient and memory grow with dimension and chains, and a frozen step's cost beside TFP's.

Each case runs in a fresh process, on a Gaussian whose gradient is cheap, so that the sampler's own work shows.
Times are the process's CPU time, without compiling, and every figure is a median over seeds.
"""

import argparse
import itertools
import json
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.common.errors import exit_on_input_error, positive_int
from benchmarks.common.markdown import number, table
from benchmarks.common.process import measure_in_process
from benchmarks.common.records import Record, append_record, group


class Case(NamedTuple):
    structure: str
    dim: int
    chains: int


LINEAR_COST = ("diagonal", "banded", "low_rank")
STRUCTURES = (*LINEAR_COST, "cholesky")
GROWTH = {
    "dimension": [(Case(name, 10_000, 10), Case(name, 100_000, 10)) for name in LINEAR_COST],
    "chains": [(Case(name, 100, 100), Case(name, 100, 1000)) for name in STRUCTURES],
}
PARTS = {
    **{part: [case for pair in pairs for case in pair] for part, pairs in GROWTH.items()},
    "small": [Case(name, 100, 10) for name in STRUCTURES],  # where a step's fixed costs show
}
GROWING = ("warm_up_gradient_us", "frozen_gradient_us", "memory_mb")
FIGURES = (*GROWING, "frozen_step_us", "tfp_step_us")


def medians(runs: Sequence[Record]) -> dict[Case, Record]:
    cases = group(runs, lambda run: Case(*(run[field] for field in Case._fields)))
    return {
        case: {key: statistics.median(run[key] for run in seeds) for key in FIGURES if key in seeds[0]}
        for case, seeds in cases.items()
    }


def case_table(runs: dict[Case, Record]) -> str:
    rows = []
    for case, run in runs.items():
        own, stock = run.get("frozen_step_us"), run.get("tfp_step_us")
        figures = [*(run.get(key) for key in GROWING), own, stock]
        rows.append([*case, *map(number, figures), number(own / stock if own and stock else None, "×")])
    header = "Structure,d,Chains,Warm-up µs / gradient,Frozen µs / gradient,Memory (MB),Frozen step µs,TFP's step µs"
    return table([*header.split(","), "Ours / TFP's"], rows)


def growth_table(runs: dict[Case, Record]) -> str:
    rows = [
        [small.structure, part, *(number(runs[large][key] / runs[small][key], "×") for key in GROWING)]
        for part, pairs in GROWTH.items()
        for small, large in pairs
        if small in runs and large in runs
    ]
    return table(["Structure", "Ten times the", "Warm-up time / gradient", "Frozen time / gradient", "Memory"], rows)


def leapfrog_steps(text: str) -> int | str:
    return text if text == "auto" else positive_int(text)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cost.scaling", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--structures", nargs="+", choices=STRUCTURES, default=STRUCTURES)
    add("--steps", type=leapfrog_steps, default="auto", metavar="L", help='default: "auto"; a number also runs TFP')
    add("--seeds", type=positive_int, default=3, metavar="N", help="run seeds 0 to N - 1 (default: 3)")
    add("--dtype", choices=("float64", "float32"), default="float64")
    add("--timeout", type=positive_int, default=1800, metavar="SECONDS", help="stop a run after this (default: 1800)")
    add("--output", type=Path, default=Path("output/scaling.jsonl"), metavar="FILE", help="runs are appended to it")
    args = parser.parse_args(argv)

    cases = [case for part in args.parts for case in PARTS[part] if case.structure in args.structures]
    finished, failures = [], []
    # Sizes take turns, so that a slow spell of the machine falls on both sides of a ratio.
    for seed, case in itertools.product(range(args.seeds), cases):
        job = {**case._asdict(), "steps": args.steps, "dtype": args.dtype, "seed": seed}
        run = job | measure_in_process("benchmarks.cost.step_cost", job, args.timeout)
        append_record(args.output, run)
        print(json.dumps(run), file=sys.stderr, flush=True)
        if "error" in run:
            failures.append(f"{case}, seed {seed}: {run['error']}")
        else:
            finished.append(run)
    runs = medians(finished)
    print(
        "A gradient is one for all chains at once. Memory is the peak, less what the imports take, compiler included."
    )
    print(f"\n{case_table(runs)}")
    if set(args.parts) & set(GROWTH):
        print(f"\n{growth_table(runs)}")
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    exit_on_input_error(main)
