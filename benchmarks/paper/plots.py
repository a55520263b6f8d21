"""The experiments' figures against L, a picture for each target, and adaptation's progress against its length."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common.records import Record, group
from benchmarks.paper.experiments import ADAPTED_CONDITION, SMALL_REGRESSIONS
from benchmarks.paper.report import FIGURES, by_method_and_steps, median, settings_name

# The paper's three panels for each target. A fourth, which does not depend on the machine, follows them.
USUAL_PANELS = ("min ESS / s", "mean ESS / s", "condition number")
PANELS = {
    **dict.fromkeys((*SMALL_REGRESSIONS, "caravan"), ("min ESS / s", "mean ESS / s", "eigenvalue of D_L")),
    "iid10": ("min ESS / s", "min ESS", "acceptance"),
    "volatility": ("min ESS / s", "median ESS / s", "max R-hat"),
    "banana": ("min ESS / s", "mean ESS / s", "min ESS"),
}
LINEAR_PANELS = ("acceptance", "eigenvalue of D_L", "max R-hat")
COLOURS = {
    "entropy": "C0",
    "entropy_diagonal": "C9",
    "entropy_cholesky": "C9",
    "esjd": "C1",
    "l2hmc": "C3",
    "hmc": "C2",
    "riemannian": "C4",
    "nuts": "C7",
    "nuts_mass": "black",
}


def target_figure(runs: Sequence[Record]) -> Figure:
    """Lines join the medians over seeds. NUTS has no L, and is a level line."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    panels = *PANELS.get(runs[0]["target"], USUAL_PANELS), "min ESS / 1000 gradients"
    row = figure.subplots(1, len(panels), sharex=True)
    for axes, panel in zip(row, panels, strict=True):
        for method, by_steps in by_method_and_steps(runs).items():
            values = np.array([median(seeds, FIGURES[panel]) for seeds in by_steps.values()], float)
            if None in by_steps:
                axes.axhline(values[0], color=COLOURS[method], linestyle="--", label=method)
            else:
                axes.plot(list(by_steps), values, "o-", color=COLOURS[method], markersize=4, label=method)
            if panel not in LINEAR_PANELS and (values > 0).any():
                axes.set_yscale("log")
        axes.set_title(panel, size=10)
        axes.set_xlabel("leapfrog steps L")
    figure.suptitle(runs[0]["target"])
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    return figure


def convergence_figure(curves: Sequence[Record]) -> Figure:
    by_target, names = group(curves, lambda run: run["target"]), list(group(curves, settings_name))
    figure = Figure(figsize=(1 + 3.2 * len(by_target), 3.6), layout="constrained")
    row = figure.subplots(1, len(by_target), squeeze=False)[0]
    lines = {}
    for axes, (target, own) in zip(row, by_target.items(), strict=True):
        for run in own:
            name = settings_name(run)
            (lines[name],) = axes.loglog(*np.array(run["curve"], float).T, "o-", color=f"C{names.index(name)}", ms=4)
        axes.axhline(ADAPTED_CONDITION, color="grey", linestyle=":")
        axes.set(title=target, xlabel="warm-up steps")
    row[0].set_ylabel("condition number")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False)
    return figure


def save_all(runs: Sequence[Record], curves: Sequence[Record], folder: Path) -> None:
    for target, own in group(runs, lambda run: run["target"]).items():
        target_figure(own).savefig(folder / f"{target}.png", dpi=100)
    if curves:
        convergence_figure(curves).savefig(folder / "convergence.png", dpi=100)
