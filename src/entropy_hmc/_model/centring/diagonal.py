"""Robust estimates of each element's own site, from draws and gradients."""

import numpy as np

from entropy_hmc._core.outliers import FAR, spread_of
from entropy_hmc._model.centring.sites import Sites

# Noise alone seldom leaves this quantile of a column above zero.
_SURE_QUANTILE = 0.25
# Fewer rows than this say nothing about a slope.
_MIN_ROWS = 5
# Nor does a step over which the log likelihood bends by less than this, as when the effect's scale has underflowed.
_LEAST_BEND = 1e-5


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
    pull = bounded_pull(mean_gradient, precision) + precision * mean_x
    return Sites(*(np.where(np.isfinite(pull), values, 0) for values in (precision, pull)))


def bounded_pull(gradient: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A pull with no precision behind it would throw an element ever further as its scale grows."""
    limit = 2 * FAR * np.sqrt(precision)
    return np.clip(gradient, -limit, limit)


def _is_moderate(values: np.ndarray) -> np.ndarray:
    values = np.where(np.isfinite(values), values, np.inf)
    return np.abs(values - np.median(values, 0)) <= 2 * FAR * spread_of(values)


def _quantiles(values: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Of each column's finite entries. `np.nanquantile` would loop over the columns."""
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.inf), 0)
    return np.take_along_axis(ordered, np.rint(np.outer(shares, np.maximum(is_finite.sum(0) - 1, 0))).astype(int), 0)
