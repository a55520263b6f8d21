"""Why chains disagree, where more draws would not help: they are stuck, in other modes, or in another order."""

from collections.abc import Mapping

import numpy as np

from entropy_hmc._results.diagnostics.advice import MIN_ACCEPTANCE
from entropy_hmc._results.diagnostics.scalars import CONSTANT_ULPS
from entropy_hmc._results.diagnostics.wording import chains, listed

# A chain is an outlier if its mean of some scalar is this many of the usual standard deviations from the chains'
# median.
_MIN_DISTANCE = 3.0
# Chains differ by a permutation if sorting each draw leaves less than this share of the distance between them.
_SORTED_SHARE = 0.2
# Modes whose mean log densities are this close may be mirror images.
_SAME_DENSITY = 2.0


def diagnose(draws: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray]) -> str | None:
    """The finding and its cure, or None if the chains may merely be slow."""
    distances = {name: _distance(x) for name, x in draws.items() if x[0, 0].size}
    outliers = np.flatnonzero(np.max(list(distances.values()), 0) > _MIN_DISTANCE)
    log_prob = stats["target_log_prob"].mean(0, dtype=float)
    stuck = np.flatnonzero(stats["accept_prob"].mean(0) < MIN_ACCEPTANCE)
    if not np.isin(stuck, outliers).all() or 2 * stuck.size >= len(log_prob):
        return "Some are stuck, so more draws will not help. Give an `initial_state` near the posterior."
    if not outliers.size:
        return None
    for name, x in draws.items():
        is_apart = x.ndim > 2 and name in distances and distances[name].max() > _MIN_DISTANCE
        if is_apart and np.ptp(log_prob) < _SAME_DENSITY:
            ordered = min(_distance(np.sort(x, axis)).max() for axis in range(2, x.ndim))
            if ordered < _SORTED_SHARE * distances[name].max():
                return (
                    f"They have the entries of '{name}' in different orders, which is label switching. Order one "
                    "parameter, as with tfb.Ascending, or give all chains one `initial_state`."
                )
    others = np.delete(log_prob, outliers)
    gaps = listed([f"{x:.1f}" for x in log_prob[outliers]])
    beside = f", against {np.median(others):.1f} for the rest" if others.size else ""
    return (
        f"More draws will not help: {chains(outliers)} stayed elsewhere, at a mean log density of {gaps}{beside}. If "
        "that is a minor mode, give an `initial_state` in the main one, or drop them with fit.select_chains()."
    )


@np.errstate(all="ignore")
def _distance(x: np.ndarray) -> np.ndarray:
    """For each chain of draws [draw, chain, ...], over the scalars that vary."""
    x = x[:: max(len(x) // 200, 1)].reshape(-1, x.shape[1], x[0, 0].size).astype(float)
    means, spread = np.median(x, 0), np.median(x.std(0), 0)
    middle = np.quantile(means, 0.5, 0, method="lower")
    is_varying = spread > CONSTANT_ULPS * np.finfo(np.float32).eps * np.abs(middle)
    return np.where(is_varying, np.abs(means - middle) / spread, 0).max(1)
