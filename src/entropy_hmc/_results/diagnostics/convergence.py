"""Warnings from the draws alone: values that are not finite, R-hat and the effective sample size."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from entropy_hmc._results.diagnostics import mixing
from entropy_hmc._results.diagnostics.findings import Finding, Kind
from entropy_hmc._results.diagnostics.scalars import Scalars, Table
from entropy_hmc._results.diagnostics.wording import MAX_LISTED, listed

# The thresholds that Vehtari et al. (2021) recommend for rank-normalised R-hat and for bulk and tail ESS.
MAX_R_HAT = 1.01
MIN_ESS = 400
# Among many scalars that mix well enough, some pass 1.01 by chance. Up to here, that is allowed for,
MAX_CHANCE_R_HAT = 1.02
# so that about this share of sound fits are warned of it.
FALSE_ALARM_RATE = 0.05
# In a larger model the diagnostics cover only this many scalars, the worst by a screen that is twenty times quicker.
MAX_DIAGNOSED_SCALARS = 300


class Screened(NamedTuple):
    is_finite: np.ndarray  # for each scalar
    is_varying: np.ndarray
    suspects: np.ndarray  # the varying scalars that most need a closer look


def screen(scalars: Scalars) -> Screened:
    """Ranks scalars by how far the means of short stretches of each chain scatter, for the draws and their spread."""
    length = scalars.num_draws // 4

    def scatter(x: np.ndarray) -> np.ndarray:
        stretches = x[..., : 4 * length].reshape(*x.shape[:2], 4, length).mean(-1)
        return stretches.var((1, 2)) / x.var((1, 2))

    def score(x: np.ndarray, is_varying: np.ndarray) -> Table:
        mean = x.mean((1, 2), keepdims=True)
        scores = np.fmax(scatter(x), scatter(np.abs(x - mean)))
        return {"score": scores, "is_varying": is_varying, "is_finite": np.isfinite(mean.ravel())}

    table = scalars.tabulate(score)
    varying = np.flatnonzero(table["is_varying"])
    suspects = varying[np.argsort(-table["score"][varying])[:MAX_DIAGNOSED_SCALARS]]
    return Screened(table["is_finite"], table["is_varying"], np.sort(suspects))


def about_infinities(scalars: Scalars, indices: np.ndarray, is_single: bool) -> Iterator[Finding]:
    if indices.size:
        labels = [scalars.label(i) for i in indices[: MAX_LISTED + 1]]
        cure = f"Check that the posterior is proper{', or use float64' if is_single else ''}."
        yield Finding(Kind.INFINITE, {"scalars": labels}, f"Infinite or NaN draws of {listed(labels)}. {cure}")


def about_mixing(scalars: Scalars, suspects: np.ndarray, diagnose: Callable[[], str | None]) -> Iterator[Finding]:
    """`diagnose` says why the chains disagree, if more draws are not the cure."""
    diagnosis = None
    table = scalars.tabulate(mixing.describe, suspects)
    r_hat, ess = table["r_hat"], np.fmin(table["ess_bulk"], table["ess_tail"])

    def worst(values: np.ndarray, order: np.ndarray, is_bad: np.ndarray) -> dict[str, float]:
        return {scalars.label(suspects[i]): float(values[i]) for i in order[is_bad[order]][: MAX_LISTED + 1]}

    # Each scalar's R-hat is the greater of two.
    probability = FALSE_ALARM_RATE / (2 * max(scalars.count, 1))
    chance = mixing.chance_r_hat(table["tau_within"], scalars.num_chains, scalars.num_draws, probability)
    is_chance = (r_hat <= np.minimum(chance, MAX_CHANCE_R_HAT)) & (ess >= MIN_ESS)
    if found := worst(r_hat, np.argsort(-r_hat), (r_hat > MAX_R_HAT) & ~is_chance):
        text, diagnosis = listed([f"{label} ({x:.3f})" for label, x in found.items()]), diagnose()
        cure = diagnosis or (
            "Raise num_draws and num_adaptation_steps. If R-hat stays high, plot the chains: the posterior may have "
            "several modes or be improper."
        )
        yield Finding(
            Kind.R_HAT,
            {"r_hat": found},
            f"R-hat is above {MAX_R_HAT} for {text}: the chains disagree, so do not rely on the estimates yet.",
            cure,
        )
    if found := worst(ess, np.argsort(ess), ess < MIN_ESS):
        text = listed([f"{label} ({x:.0f})" for label, x in found.items()])
        yield Finding(
            Kind.ESS,
            {"ess": found},
            f"The effective sample size (ESS) is below {MIN_ESS} for {text}, so means and quantiles are imprecise.",
            "That follows from the chains' disagreement." if diagnosis else "Raise num_draws.",
        )
