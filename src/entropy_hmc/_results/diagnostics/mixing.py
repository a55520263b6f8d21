"""R-hat, effective sample sizes and Monte Carlo errors of Vehtari et al. (2021), for many scalars at once.

The values are those of ArviZ 0.23, which computes one scalar at a time and is too slow for a large model.
"""

import math

import numpy as np
import scipy

# Each half of a chain needs two draws for a variance.
MIN_DRAWS = 4
DIAGNOSTIC_NAMES = ("mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
# The interval that a summary shows unless it is told otherwise, and at whose ends the tail ESS is always taken.
DEFAULT_PROB = 0.9


def describe(x: np.ndarray, is_varying: np.ndarray, prob: float = DEFAULT_PROB) -> dict[str, np.ndarray]:
    """Returns the summary's columns for draws [scalar, chain, draw], with NaN where a diagnostic is not defined.

    "tau_within" is the longer autocorrelation time of the two series behind R-hat, with each chain taken around its own
    mean. It tells how far R-hat lies above 1 by chance.
    """
    table = _estimates(x.reshape(len(x), x.shape[1] * x.shape[2]), _quantiles(prob) | _quantiles(DEFAULT_PROB))
    diagnostics = {name: np.full(len(x), np.nan) for name in (*DIAGNOSTIC_NAMES, "tau_within")}
    if x.shape[-1] >= MIN_DRAWS and is_varying.any():
        for name, column in _diagnose(x[is_varying], {key: y[is_varying] for key, y in table.items()}).items():
            diagnostics[name][is_varying] = column
    return {name: table[name] for name in ("mean", "sd", *_quantiles(prob))} | diagnostics


def chance_r_hat(tau_within: np.ndarray, num_chains: int, num_draws: int, probability: float) -> np.ndarray:
    """The R-hat that chains in equilibrium exceed with this probability. Their halves' means scatter as a χ²."""
    factor = scipy.special.chdtri(2 * num_chains - 1, probability) / (2 * num_chains - 1)
    return np.sqrt(1 + (factor * np.maximum(tau_within, 1) - 1) / (num_draws // 2))


def _quantiles(prob: float) -> dict[str, float]:
    """The ends of the central interval and the median, by the names of their columns."""
    shares = (round(x, 14) for x in ((1 - prob) / 2, 0.5, (1 + prob) / 2))
    return {f"q{100 * share:.12g}": share for share in shares}


def _estimates(pooled: np.ndarray, quantiles: dict[str, float]) -> dict[str, np.ndarray]:
    table = {"mean": pooled.mean(1), "sd": pooled.std(1, ddof=min(1, pooled.shape[1] - 1))}
    ordered = np.sort(pooled)
    for name, share in quantiles.items():
        position = share * (pooled.shape[1] - 1)
        below, above = ordered[:, math.floor(position)], ordered[:, math.ceil(position)]
        between = np.where(below == above, below, below + position % 1 * (above - below))
        table[name] = np.where(np.isnan(ordered[:, -1]), np.nan, between)
    return table


def _diagnose(x: np.ndarray, estimates: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    halves, sd = _split(x), estimates["sd"]
    deviations = (x - estimates["mean"][:, None, None]) / sd[:, None, None]
    squares = deviations**2
    bulk, folded = (
        _Series(_normal_scores(y)) for y in (halves, np.abs(halves - np.median(halves, (1, 2), keepdims=True)))
    )
    return {
        "mcse_mean": sd / np.sqrt(_Series(_split(deviations)).ess()),
        "mcse_sd": sd * np.sqrt(squares.var((1, 2)) / _Series(_split(squares)).ess() / squares.mean((1, 2)) / 4),
        "ess_bulk": bulk.ess(),
        "ess_tail": np.minimum(*(_Series(halves <= estimates[q][:, None, None]).ess() for q in ("q5", "q95"))),
        "r_hat": np.fmax(bulk.r_hat(), folded.r_hat()),
        "tau_within": np.fmax(bulk.tau_within(), folded.tau_within()),
    }


class _Series:
    """The moments of series [scalar, half chain, draw] of order one, for which float32 is ample."""

    def __init__(self, series: np.ndarray) -> None:
        _, self._count, self._length = series.shape
        means = series.mean(-1, keepdims=True)
        padded = scipy.fft.next_fast_len(2 * self._length, real=True)
        spectrum = scipy.fft.rfft((series - means).astype(np.float32), padded)
        power = (spectrum.real**2 + spectrum.imag**2).mean(1, dtype=np.float64)
        self._covariance = scipy.fft.irfft(power, padded)[:, : self._length] / self._length
        self._within = self._covariance[:, :1] * self._length / (self._length - 1)
        self._total = self._covariance[:, :1] + means.var(1, ddof=1)

    def r_hat(self) -> np.ndarray:
        return np.sqrt(self._total / self._within)[:, 0]

    def ess(self) -> np.ndarray:
        size = self._count * self._length
        tau = _geyer_time(1 - (self._within - self._covariance) / self._total)
        return np.where(self._total[:, 0] > 0, size / np.maximum(tau, 1 / np.log10(size)), size)

    def tau_within(self) -> np.ndarray:
        return _geyer_time(self._covariance / self._covariance[:, :1])


def _geyer_time(correlation: np.ndarray) -> np.ndarray:
    """Sums the pairs of successive autocorrelations while they are positive, each capped by the one before."""
    correlation[:, 0] = 1
    last = max((correlation.shape[1] - 3) // 2, 0)
    even = correlation[:, : 2 * last + 2 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    is_summed = np.logical_and.accumulate(pairs[:, :last] > 0, 1)
    total = (np.minimum.accumulate(pairs[:, :last], 1) * is_summed).sum(1)
    stop = np.arange(len(pairs)), is_summed.sum(1)
    return 2 * total - 1 + np.where((even[stop] > 0) | (pairs[stop] >= 0), even[stop], 0)


def _split(x: np.ndarray) -> np.ndarray:
    """Each half of a chain becomes a chain. An odd draw in the middle is left out."""
    half = x.shape[-1] // 2
    if x.shape[-1] % 2:
        x = np.delete(x, half, -1)
    return x.reshape(len(x), -1, half)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Blom's scores of each scalar's ranks. Ties share their mean rank."""
    ranks = scipy.stats.rankdata(x.reshape(len(x), -1), axis=1)
    return scipy.special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(x.shape)
