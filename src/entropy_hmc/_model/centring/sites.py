"""Sites: one Gaussian pseudo-observation for each element, which stands in for all that lies below it in the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The spread of a column is taken between these quantiles, which one outlier chain in ten does not reach.
_SPREAD_QUANTILES = (0.15, 0.5, 0.85)
# An entry this many spreads from the median, ten standard deviations of a normal, is left out of the means.
_WILD_SPREADS = 5.0
# Noise alone seldom leaves this quantile of a column above zero.
_SURE_QUANTILE = 0.25
# Fewer rows than this say nothing about a slope.
_MIN_ROWS = 5
# Nor does a step over which the log likelihood bends by less than this, as when the effect's scale has underflowed.
_LEAST_BEND = 1e-5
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


@np.errstate(all="ignore")
def curvature(step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """For each column of arrays [n, d], the precision by which steps of random sign change the gradient.

    The other columns' steps add noise of either sign. Where that could explain it, the precision is zero.
    """
    is_felt = np.abs(change * step) > _LEAST_BEND
    low, median = _quantiles(np.where(is_felt, -change / step, np.nan), (_SURE_QUANTILE, 0.5))
    return np.where((low > 0) & np.isfinite(median) & (is_felt.sum(0) >= _MIN_ROWS), median, 0)


@np.errstate(all="ignore")
def sites_through(x: np.ndarray, gradient: np.ndarray, precision: np.ndarray) -> Sites:
    """Those of this precision whose gradient is on average the given one, without wild or non-finite rows."""
    is_kept = _is_moderate(x) & _is_moderate(gradient)
    mean_x, mean_gradient = (np.where(is_kept, values, 0).sum(0) / is_kept.sum(0) for values in (x, gradient))
    limit = MAX_RESIDUAL * np.sqrt(precision)
    pull = np.clip(mean_gradient, -limit, limit) + precision * mean_x
    return Sites(*(np.where(np.isfinite(pull), values, 0) for values in (precision, pull)))


def _is_moderate(values: np.ndarray) -> np.ndarray:
    low, median, high = _quantiles(values, _SPREAD_QUANTILES)
    return np.isfinite(values) & (np.abs(values - median) <= _WILD_SPREADS * (high - low))


def _quantiles(values: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Of each column's finite entries. `np.nanquantile` would loop over the columns."""
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.inf), 0)
    return np.take_along_axis(ordered, np.rint(np.outer(shares, np.maximum(is_finite.sum(0) - 1, 0))).astype(int), 0)
