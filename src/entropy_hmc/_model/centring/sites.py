"""Sites: one Gaussian pseudo-observation for each element, which stands in for all that lies below it in the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The spread of a column is taken between these quantiles, which one stray chain in ten does not reach.
_SPREAD_QUANTILES = (0.15, 0.5, 0.85)
# An entry this many spreads from the median, ten standard deviations of a normal, is left out of the regression.
_WILD_SPREADS = 5.0
# Fewer rows than this say nothing about a slope.
_MIN_ROWS = 5
# A pseudo-observation lies at most this many of its own standard deviations from the draws. A pull with no precision
# behind it would throw an element ever further as its scale grows.
MAX_RESIDUAL = 10.0


class Sites(NamedTuple):
    """Each element x has the pseudo-likelihood exp(pull·x − precision·x²/2). Zeros give the non-centred form."""

    precision: Any  # [d]
    pull: Any  # [d], the precision times the mean
    blocks: Any = ()  # The `Blocks` that come first, and that make these two depend on the point.

    def map(self, function: Callable[[Any], Any]) -> "Sites":
        return Sites(function(self.precision), function(self.pull))


def regress(x: np.ndarray, gradient: np.ndarray, is_wanted: np.ndarray) -> Sites:
    """Fits gradient ≈ pull − precision·x to the wanted columns of arrays [n, d], without wild or non-finite rows."""
    is_kept = _is_tame(x) & _is_tame(gradient)
    count = is_kept.sum(0)

    def split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.where(is_kept, values, 0).sum(0) / np.maximum(count, 1)
        return mean, np.where(is_kept, values - mean, 0)

    with np.errstate(all="ignore"):
        (mean_x, x), (mean_gradient, gradient) = split(x), split(gradient)
        precision = np.maximum(-(x * gradient).sum(0) / (x * x).sum(0), 0)
        limit = MAX_RESIDUAL * np.sqrt(precision)
        pull = np.clip(mean_gradient, -limit, limit) + precision * mean_x
        # A column that has not moved differs from its mean by rounding alone.
        is_known = is_wanted & (count >= _MIN_ROWS) & np.isfinite(pull) & (np.abs(x).max(0) > 1e-12 * np.abs(mean_x))
    return Sites(np.where(is_known, precision, 0), np.where(is_known, pull, 0))


def _is_tame(values: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.inf), 0)
    last = np.maximum(is_finite.sum(0) - 1, 0)
    low, median, high = np.take_along_axis(ordered, np.rint(np.outer(_SPREAD_QUANTILES, last)).astype(int), 0)
    with np.errstate(all="ignore"):
        return is_finite & (np.abs(values - median) <= _WILD_SPREADS * (high - low))
