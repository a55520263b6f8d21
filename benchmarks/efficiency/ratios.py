"""From runs to each target's efficiency beside the best peer's."""

import argparse
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common.errors import InputError
from benchmarks.common.records import Record, group, latest, read_records
from benchmarks.common.score import CHAINS
from benchmarks.samplers import PRODUCT

RUN_KEYS = ("sampler", "target", "seed", "dtype", "options")
# A run with a stuck chain has an ESS near the number of chains, and is no standard to compare with.
STUCK_ESS = 3 * CHAINS
# What a run's effective draws are divided by: thousands of gradients, or seconds.
COSTS: dict[str, Callable[[Record], float | None]] = {
    "sampling": lambda run: run["grads"] / 1000,
    "whole run": lambda run: (run["grads"] + run["warmup_grads"]) / 1000,
    "per second": lambda run: run.get("seconds"),
}


@dataclasses.dataclass(frozen=True)
class Comparison:
    ours: float | None
    best: float | None
    peer: str | None
    num_peers: int  # how many the best was picked from

    @property
    def ratio(self) -> float | None:
        return None if self.ours is None or self.best is None else self.ours / self.best


def add_recorded_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--recorded",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="peers' runs from another time or machine: their gradient counts are used, their seconds are not",
    )


def read_runs(measured: Iterable[Path], recorded: Iterable[Path] = ()) -> list[Record]:
    """A measured run replaces a recorded one of the same settings, unless it failed."""
    earlier = [{**run, "seconds": None} for path in recorded for run in _read(path) if run["sampler"] != PRODUCT]
    runs = latest((run for path in measured for run in _read(path)), RUN_KEYS)
    failed = [run for run in runs if "error" in run]
    return latest((run for run in earlier + runs if "error" not in run), RUN_KEYS) + failed


def _read(path: Path) -> list[Record]:
    runs = [{"seed": 0, "dtype": "float64", "options": {}, **run} for run in read_records(path, ("sampler", "target"))]
    for run in runs:
        if "error" not in run and not {"ess", "grads", "warmup_grads"} <= run.keys():
            raise InputError(f"{path}: a run of {run['sampler']} on {run['target']} lacks ess, grads or warmup_grads.")
    return runs


def label(run: Record) -> str:
    """The sampler's name, with whatever sets this run apart from its defaults."""
    details = [run["dtype"]] if run["dtype"] != "float64" else []
    details += [f"{name}={value}" for name, value in sorted(run["options"].items())]
    return run["sampler"] + (f" ({', '.join(details)})" if details else "")


def product_variants(runs: Iterable[Record]) -> dict[str, list[Record]]:
    return group((run for run in runs if run["sampler"] == PRODUCT), label)


def median_efficiency(runs: Iterable[Record], measure: str) -> float | None:
    """The median over seeds, in which a failed run counts as zero."""
    values = []
    for run in runs:
        if "error" in run:
            values.append(0.0)
        elif cost := COSTS[measure](run):
            values.append(run["ess"] / cost)
    return float(np.median(values)) if values else None


def compare(ours: Sequence[Record], runs: Sequence[Record], measure: str) -> dict[str, Comparison]:
    """Per target of `ours`: its median, beside the best median of a peer in `runs`, picked anew for each measure."""
    sound = [run for run in runs if run["sampler"] != PRODUCT and run.get("ess", 0) > STUCK_ESS]
    comparisons = {}
    for target, own in group(ours, lambda run: run["target"]).items():
        by_peer = group((run for run in sound if run["target"] == target), label)
        peers = {name: value for name, seeds in by_peer.items() if (value := median_efficiency(seeds, measure))}
        peer = max(peers, key=peers.__getitem__, default=None)
        comparisons[target] = Comparison(median_efficiency(own, measure), peers.get(peer or ""), peer, len(peers))
    return comparisons


def geometric_mean(comparisons: Iterable[Comparison]) -> float | None:
    ratios = [comparison.ratio for comparison in comparisons if comparison.ratio is not None]
    return float(np.prod(ratios) ** (1 / len(ratios))) if ratios else None
