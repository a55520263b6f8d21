"""The experiments' figures as Markdown tables."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.common.markdown import number, table
from benchmarks.common.records import Record, group
from benchmarks.paper.experiments import ADAPTED_CONDITION, CONVERGENCE_STEPS, FULL

Figure = Callable[[Record], float | None]
SUMMARIES = ("min", "mean", "median")
FIGURES: dict[str, Figure] = {
    **{f"{s} ESS / 1000 gradients": lambda run, s=s: 1000 * run[f"{s}_ess"] / run["grads"] for s in SUMMARIES},
    **{f"{s} ESS / s": lambda run, s=s: run[f"{s}_ess"] / run["cpu_seconds"] for s in SUMMARIES},
    "condition number": lambda run: run["condition"],
    "acceptance": lambda run: run["acceptance"],
    "eigenvalue of D_L": lambda run: run["eigenvalue"],
    "max R-hat": lambda run: run["max_r_hat"],
    "median R-hat": lambda run: run["median_r_hat"],
    "worst error of a mean (sd)": lambda run: run.get("mean_error"),
    "min ESS": lambda run: run["min_ess"],
    "min ESS of variances": lambda run: run["min_variance_ess"],
}
PREFACE = (
    "Medians over seeds, after warm-up. Seconds are the process's CPU time, without compiling. `hmc` and `riemannian` "
    "with L = 1 are MALA. Where max R-hat is above 1.1 the chains have not mixed, and the ESS is only a rough figure."
)


def median(runs: Sequence[Record], figure: Figure) -> float | None:
    values = [value for run in runs if (value := figure(run)) is not None]
    return float(np.median(values)) if values else None


def by_method_and_steps(runs: Sequence[Record]) -> dict[str, dict[int | None, list[Record]]]:
    """One target's runs, with this library's samplers first and L rising. NUTS has the L None."""
    order = FULL[runs[0]["target"]].methods
    ordered = sorted(runs, key=lambda run: (order.index(run["method"]), run["steps"] or 0))
    by_method = group(ordered, lambda run: run["method"])
    return {method: group(own, lambda run: run["steps"]) for method, own in by_method.items()}


def target_table(runs: Sequence[Record]) -> str:
    rows = [
        [method, steps or "–", len(seeds), *(number(median(seeds, figure)) for figure in FIGURES.values())]
        for method, by_steps in by_method_and_steps(runs).items()
        for steps, seeds in by_steps.items()
    ]
    return table(["sampler", "L", "seeds", *FIGURES], rows)


def settings_name(run: Record) -> str:
    return "defaults" if run["paper_rate"] is None else f"paper's, rate {run['paper_rate']:g}"


def steps_needed(runs: Sequence[Record]) -> str:
    """The median over seeds. A curve ends at the first length that is enough, or at the longest that was tried."""
    ends = [(length, condition or math.inf) for length, condition in (run["curve"][-1] for run in runs)]
    length, condition = sorted(ends)[len(ends) // 2]
    return f"{length:,}" if condition < ADAPTED_CONDITION else f"over {length:,} (condition {number(condition)})"


def convergence_table(curves: Sequence[Record]) -> str:
    names = list(group(curves, settings_name))
    rows = []
    for target, own in group(curves, lambda run: run["target"]).items():
        by_settings = group(own, settings_name)
        rows.append([f"`{target}`", *(steps_needed(by_settings[n]) if n in by_settings else "–" for n in names)])
    return table(["target", *names], rows)


def report(runs: Sequence[Record], curves: Sequence[Record]) -> str:
    parts = [PREFACE]
    by_target = group(runs, lambda run: run["target"])
    for target in FULL:
        if target in by_target:
            parts += [f"## {target}", target_table(by_target[target])]
    if curves:
        parts += [
            "## Steps that adaptation needs",
            f"The shortest warm-up tried, at L = {CONVERGENCE_STEPS}, that ends with a condition number below "
            f"{ADAPTED_CONDITION:g}.",
            convergence_table(curves),
        ]
    return "\n\n".join(parts)
