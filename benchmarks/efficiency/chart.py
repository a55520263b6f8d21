"""Draw a bar chart of the ratios to the best peer, from the runs that `benchmarks.efficiency.compare` wrote."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from benchmarks.common.errors import InputError, exit_on_input_error
from benchmarks.common.records import Record
from benchmarks.efficiency import ratios
from benchmarks.samplers import PRODUCT

SERIES = {
    "sampling": ("per gradient, after warm-up", "#9ecae1"),
    "whole run": ("per gradient, warm-up counted", "#2171b5"),
    "per second": ("per second, compiling counted", "#e6893c"),
}
SMALLEST_BAR = 0.05  # a failed run has the ratio zero, which a logarithmic axis cannot show


def draw(runs: Sequence[Record], measures: Sequence[str]) -> Figure:
    """Only the runs with default options in float64 are drawn."""
    ours = ratios.product_variants(runs).get(PRODUCT, [])
    comparisons = {measure: ratios.compare(ours, runs, measure) for measure in measures}
    values = {m: {t: c.ratio for t, c in comparisons[m].items() if c.ratio is not None} for m in measures}
    values = {measure: by_target for measure, by_target in values.items() if by_target}
    if not values:
        raise InputError(f"no target has both a run of {PRODUCT} with default options and a peer's. Add --recorded?")
    first = next(iter(values.values()))
    names = sorted(first, key=first.__getitem__)

    figure = Figure(figsize=(7.5, 1.6 + 0.16 * len(values) * len(names)), layout="constrained")
    axes = figure.subplots()
    height = 0.84 / len(values)
    for index, (measure, by_target) in enumerate(values.items()):
        shown = [name for name in names if name in by_target]
        description, colour = SERIES[measure]
        mean = ratios.geometric_mean(comparisons[measure].values())
        bars = axes.barh(
            [names.index(name) + 0.42 - (index + 0.5) * height for name in shown],
            np.maximum([by_target[name] for name in shown], SMALLEST_BAR) - 1,
            height,
            left=1,
            color=colour,
            label=f"{description} (geometric mean {mean:.1f}× on {len(by_target)} targets)",
        )
        axes.bar_label(bars, [f"{by_target[name]:.{1 + (by_target[name] < 1)}f}" for name in shown], padding=2, size=8)
    axes.set_xscale("log")
    shown_values = [max(value, SMALLEST_BAR) for by_target in values.values() for value in by_target.values()]
    axes.set_xlim(min(*shown_values, 1) / 1.3, max(*shown_values, 1) * 1.3)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}×"))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(-0.6, len(names) - 0.4)
    axes.set_xlabel("Effective draws, relative to the best peer on each target")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", frameon=False, fontsize=9)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.efficiency.chart", description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    ratios.add_recorded_argument(parser)
    parser.add_argument("--measures", nargs="+", choices=SERIES, default=list(SERIES), help="the first sorts the bars")
    parser.add_argument("--output", type=Path, default=Path("output/ratios.png"), help="a .png, .svg or .pdf file")
    args = parser.parse_args()
    figure = draw(ratios.read_runs(args.files, args.recorded), args.measures)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=130)
    print(args.output)


if __name__ == "__main__":
    exit_on_input_error(main)
