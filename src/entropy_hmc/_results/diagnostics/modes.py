"""Whether warm-up took a chain from a region that could hold a part of the posterior.

The density is climbed from where the chain was. If that leads up to the draws, with no valley in between, the chain was
only late. Otherwise Laplace's approximation compares the mass there with that around the draws.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
import tensorflow as tf

from entropy_hmc._checks import listed
from entropy_hmc._core.outliers import has_valley
from entropy_hmc._core.target import DIFFERENCE_STEP
from entropy_hmc._machine import MAX_BUFFER
from entropy_hmc._results.diagnostics.findings import Finding, Kind, chains

# A tenth of what a run's draws can resolve, since Laplace's approximation is rough.
_LEAST_SHARE = 1e-4
# Of L-BFGS, which needs a few dozen in whitened coordinates.
_MAX_EVALUATIONS = 300


class Rescues(NamedTuple):
    state: np.ndarray  # [rescues, d]: where the chain was just before, in the coordinates of the model as it is written
    chain: np.ndarray


class Landscape:
    """`density(rows [n, d])` gives the log density and its gradient, in coordinates that whiten the `draws` [n, d]."""

    def __init__(self, density: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], draws: np.ndarray) -> None:
        self._density, self._draws = density, draws
        self._heights = self._log_prob(draws)

    @np.errstate(all="ignore")
    def share(self, start: np.ndarray) -> float:
        """Of the whole mass, in the region around this point, unless it is that of the draws. NaN if it is unknown."""
        if not np.isfinite(height := self._log_prob(start[None])[0]):
            return np.nan
        # Where rounding has lost the gradient, the way towards the draws serves for as long as it leads up.
        while not np.isfinite(self._density(start[None])[1]).all():
            if not (nearer := self._log_prob(start[None] / 2)[0]) > height:
                return np.nan
            start, height = start / 2, nearer
        # Only this far at first, since the density of a funnel rises without end.
        stops = [self._climbed(start, height, level := np.median(self._heights))]
        if stops[0][1] >= self._heights.min() and self._joins_draws(*stops[0]):
            return 0.0
        if stops[0][1] >= level:
            stops.append(self._climbed(*stops[0], np.inf))
            if self._joins_draws(*stops[1]):
                return 0.0
        if 2 * len(start) ** 2 > MAX_BUFFER:
            return np.nan
        log_mass = np.max([height + self._log_volume(point) for point, height in stops])
        return float(1 / (1 + np.exp(self._log_mass_of_draws - log_mass)))

    def _log_prob(self, rows: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._density(rows)[0].astype(float), nan=-np.inf, neginf=-np.inf)

    def _climbed(self, start: np.ndarray, height: float, level: float) -> tuple[np.ndarray, float]:
        """A local maximum, or the first point on the way there that is as high as `level`; and its height."""
        # A line search backs away from a finite wall, and gives up at an infinite one.
        wall = 2 * abs(height) + 1

        def potential(point: np.ndarray) -> tuple[float, np.ndarray]:
            (log_prob,), (gradient,) = self._density(point[None])
            is_finite = np.isfinite(log_prob) and np.isfinite(gradient).all()
            return (min(-float(log_prob), wall), -gradient.astype(float)) if is_finite else (wall, 0 * point)

        def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
            if -intermediate_result.fun >= level:
                raise StopIteration

        if height >= level:
            return start, height
        options = {"maxfun": _MAX_EVALUATIONS, "ftol": 0}
        top = scipy.optimize.minimize(potential, start, jac=True, method="L-BFGS-B", callback=stop, options=options)
        return top.x, -top.fun

    def _joins_draws(self, point: np.ndarray, height: float) -> bool:
        return not has_valley(self._log_prob, point, self._draws, np.minimum(self._heights, height)).all()

    def _log_volume(self, point: np.ndarray) -> float:
        """That of the Gaussian with the curvature here, but for a constant."""
        step = DIFFERENCE_STEP[tf.float32]
        ahead, behind = (self._density(point + sign * step * np.eye(len(point)))[1] for sign in (1, -1))
        return -0.5 * np.linalg.slogdet(((behind - ahead) + (behind - ahead).T) / (4 * step))[1]

    @functools.cached_property
    def _log_mass_of_draws(self) -> float:
        """A Gaussian's peak is above its draws by half the dimension."""
        middle = self._draws[np.argmin(np.square(self._draws).sum(1))]
        return np.median(self._heights) + len(middle) / 2 + self._log_volume(middle)


def about_rescues(shares: dict[int, list[float]]) -> Iterator[Finding]:
    """From the shares of the regions that each chain was taken from."""
    if not (largest := {k: np.max(x) for k, x in sorted(shares.items()) if not np.max(x) < _LEAST_SHARE}):
        return
    known = sorted({f"{100 * x:.2g}%".replace("1e+02", "nearly 100") for x in largest.values() if np.isfinite(x)})
    mass = f"which may hold {listed(known)} of the posterior" if known else "whose mass could not be estimated"
    yield Finding(
        Kind.RESCUED,
        {"chains": list(largest)},
        f"Rescued chains: warm-up moved {chains(np.array(list(largest)))} to the others from a region apart, {mass}. "
        "The draws leave it out. Run again with rescue_chains=False to see it, and if it is a second mode that the "
        "model should not have, rule it out with a prior or an ordering.",
    )
