"""Print tables of the runs that `benchmarks.efficiency.compare` wrote, against the best peer for each target."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.common.errors import exit_on_input_error
from benchmarks.common.markdown import number, table
from benchmarks.common.records import Record, group
from benchmarks.efficiency import ratios

ERRORS = ("mean_error", "sd_error")


def gradient_table(ours: Sequence[Record], runs: Sequence[Record]) -> str:
    sampling, whole = (ratios.compare(ours, runs, measure) for measure in ("sampling", "whole run"))
    rows = []
    for target, own in group(ours, lambda run: run["target"]).items():
        pair = sampling[target], whole[target]
        rows.append(
            [
                f"`{target}`",
                len(own),
                *(cell for c in pair for cell in (number(c.ours), number(c.best), number(c.ratio, "×"))),
                "; ".join(dict.fromkeys(c.peer or "–" for c in pair)),
                *(number(max((run[key] for run in own if key in run), default=None)) for key in ERRORS),
            ]
        )
    means = [number(ratios.geometric_mean(c.values()), "×") for c in (sampling, whole)]
    rows.append(["Geometric mean", "", "", "", means[0], "", "", means[1], "", "", ""])
    header = "Target,Seeds,Sampling,Best peer,Ratio,Whole run,Best peer,Ratio,Peer,Mean error,SD error"
    return table(header.split(","), rows)


def time_table(ours: Sequence[Record], runs: Sequence[Record]) -> str:
    comparisons = ratios.compare(ours, runs, "per second")
    rows = [
        [
            f"`{target}`",
            _median_seconds(ours, target),
            number(c.ours),
            _median_seconds([run for run in runs if ratios.label(run) == c.peer], target),
            number(c.best),
            number(c.ratio, "×"),
            c.peer or "–",
            c.num_peers,
        ]
        for target, c in comparisons.items()
    ]
    rows.append(["Geometric mean", "", "", "", "", number(ratios.geometric_mean(comparisons.values()), "×"), "", ""])
    header = "Target,Seconds,Per second,Best peer's seconds,Best peer per second,Ratio,Peer,Peers timed"
    return table(header.split(","), rows)


def _median_seconds(runs: Sequence[Record], target: str) -> str:
    seconds = [run["seconds"] for run in runs if run["target"] == target and run.get("seconds")]
    return number(float(np.median(seconds)) if seconds else None)


def peer_table(runs: Sequence[Record]) -> str:
    rows = [
        [f"`{target}`", name, len(seeds), *(number(ratios.median_efficiency(seeds, m)) for m in ratios.COSTS)]
        for target, of_target in group(runs, lambda run: run["target"]).items()
        for name, seeds in group(of_target, ratios.label).items()
    ]
    return table(["Target", "Sampler", "Seeds", "Sampling", "Whole run", "Per second"], rows)


def report(runs: Sequence[Record], every_sampler: bool = False) -> str:
    parts = []
    variants = ratios.product_variants(runs)
    for name, ours in variants.items():
        parts += [
            f"## {name}",
            "Effective draws per 1000 gradients, as medians over seeds. Errors are those of the worst seed.",
            gradient_table(ours, runs),
            "Effective draws per second of the whole call, compiling included.",
            time_table(ours, runs),
        ]
    if every_sampler or not variants:
        parts += ["## Every sampler", "Effective draws per 1000 gradients, and per second.", peer_table(runs)]
    if failed := [run for run in runs if "error" in run]:
        lines = (f"- {ratios.label(run)} on `{run['target']}`, seed {run['seed']}: {run['error']}" for run in failed)
        parts += ["## Runs that did not finish", "\n".join(lines)]
    return "\n\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.efficiency.tables", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="JSON lines; a later run replaces an earlier one like it")
    ratios.add_recorded_argument(parser)
    parser.add_argument("--every-sampler", action="store_true", help="also list the peers that were not the best")
    args = parser.parse_args()
    print(report(ratios.read_runs(args.files, args.recorded), args.every_sampler))


if __name__ == "__main__":
    exit_on_input_error(main)
