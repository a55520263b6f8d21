"""Whether the densities, gradients and values that a program recorded are those of the reference."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import Phrase
from entropy_hmc._graph.tracing import in_blocks
from entropy_hmc._machine import MAX_BUFFER, NUDGE_ULPS, ULPS, serial_blas
from entropy_hmc._model.check.jacobian import SAFETY_FACTOR, STEPS, Stage, Volume
from entropy_hmc._model.check.recorded import SLACK, STRETCHES, Recorded, column_groups
from entropy_hmc._model.check.reference import Arrays, Reference

DENSITY, GRADIENT = Phrase("the log density"), Phrase("the gradient")
# A density that is off by less than this biases nothing that a run could measure.
_DENSITY_SLACK = 0.01
# A gradient that is off by less than this share, as that of an ODE's solver may be, costs a sampler little.
GRADIENT_SLACK = 0.05
# XLA's special functions are trusted to this share.
_LEAST_SHARE = 1e-6
# A gradient costs two more Jacobians, so it is compared at one point in so many.
_GRADIENT_SPACING = 3
# So many rows are mapped in one call, and fewer of a large model.
_MAX_ROWS = 16


class Constraining(NamedTuple):
    """The map from the sampler's coordinates to the latent values, in one step or two.

    Attributes:
      latents: From rows of coordinates to the values by name, and to the auxiliary variables by part.
      parts: The names of each part's values, and its columns in the shape of its coordinates. None for the identity.
      dtype: That of the coordinates.
      before: A map of rows in float64 that comes first, and the groups of columns among which it is triangular.
    """

    latents: Callable[[np.ndarray], tuple[Arrays, Arrays]]
    parts: Mapping[str, tuple[list[str], np.ndarray]] | None
    dtype: Any
    before: tuple[Callable[[np.ndarray], np.ndarray], Mapping[str, np.ndarray]] | None = None

    @classmethod
    def in_blocks(cls, latents: Callable[..., Any], parts: Any, dtype: tf.DType, before: Any = None) -> "Constraining":
        """For a traced function, which always gets the same number of rows."""
        size = int(np.clip(MAX_BUFFER // _MAX_ROWS // sum(x.size for _, x in parts.values()), 1, _MAX_ROWS))
        return cls(functools.partial(in_blocks, latents, size, dtype), parts, dtype.as_numpy_dtype, before)


class Expected(NamedTuple):
    """The reference at some points, in the sampler's coordinates."""

    terms: Arrays  # by part, Jacobians included
    error: np.ndarray  # of their total, from the Jacobians that are only estimated
    rise: np.ndarray  # of the total along some steps
    rise_error: np.ndarray
    steps: np.ndarray
    values: Arrays


class _Mapped(NamedTuple):
    values: Arrays
    terms: Arrays  # by part: the log-Jacobian, and the log density of the auxiliary variables
    total: np.ndarray
    volumes: dict[str, Volume]


class Comparison:
    def __init__(self, reference: Reference, constraining: Constraining) -> None:
        self._reference, self._constraining = reference, constraining
        self._first, groups = constraining.before or ((lambda rows: rows), {})
        parts = constraining.parts or {}
        # These are measured as ratios to their first share: a large share's slope in a small one is lost to rounding.
        self._simplices: dict[str, str] | None = None
        self.groups = column_groups(columns.ravel() for _, columns in parts.values()) if parts else []

        def by_group(rows: np.ndarray) -> dict[str, list[np.ndarray]]:
            mapped = self._first(rows)
            return {name: [mapped[:, columns]] for name, columns in groups.items()}

        def by_part(rows: np.ndarray) -> dict[str, list[np.ndarray]]:
            values, auxiliary = constraining.latents(rows)
            charts = reference.charted(values)
            charts = charts | {name: charts[name][..., 1:] / charts[name][..., :1] for name in self._simplices or ()}
            return {
                part: [*(charts[name] for name in names), *([auxiliary[part]] if part in auxiliary else [])]
                for part, (names, _) in parts.items()
            }

        self._stages = (
            Stage(by_group, groups, float),
            Stage(by_part, {k: x[1] for k, x in parts.items()}, constraining.dtype),
        )

    @np.errstate(all="ignore")
    def mismatch(self, recorded: Recorded) -> str | None:
        """Names what differs by more than rounding: `DENSITY`, a variable or `GRADIENT`.

        Only points of a finite density count, since a loop that never ends at others is not bounded here.
        """
        recorded = recorded.at(np.isfinite(recorded.log_prob) & np.isfinite(recorded.state).all(1))
        if not len(recorded.state):
            return None
        expected = self.expected(recorded)
        residuals, allowed = self._residuals(recorded, expected), self._allowed(recorded, expected)
        trials = [(stretch, trial, False) for trial, stretch in enumerate(STRETCHES, 1)]
        fault, others = _differing(residuals, allowed), []
        for trial in trials + [(1.0, 0, True)] * self._reference.is_single:
            if fault is None:
                break
            try:
                others.append(self._residuals(recorded, self.expected(recorded, *trial)))
            except tf.errors.InvalidArgumentError:  # A value was moved out of a support that the model asserts.
                continue
            noise = {k: _noise(x, np.array([other[k] for other in others]), k == DENSITY) for k, x in residuals.items()}
            fault = _differing(residuals, {name: x + SAFETY_FACTOR * noise[name] for name, x in allowed.items()})
        return fault

    @np.errstate(all="ignore")
    @serial_blas()  # Its threads only wait for one another on these small matrices.
    def expected(self, recorded: Recorded, stretch: float = 1.0, trial: int = 0, is_exact: bool = False) -> Expected:
        """A trial other than the first moves the values by a few roundings, and the next one moves them back."""
        state, dtype = recorded.state.astype(float), self._constraining.dtype
        values, jacobians, total, volumes = self._mapped(state, stretch)
        if trial:
            rng, ulp = np.random.default_rng((trial + 1) // 2), (-1) ** trial * NUDGE_ULPS * np.finfo(dtype).eps
            values = {name: x * (1 + ulp * rng.choice([-1, 1], x.shape)) for name, x in values.items()}
        reading, gradient = self._reference(values, recorded.chain, is_exact)
        terms = reading.terms | {name: reading.terms.get(name, 0) + x for name, x in jacobians.items()}
        is_lost = ~np.isfinite(total)
        errors = (x.error(np.median(x.sampled[~is_lost], 0)) for x in volumes.values() if not is_lost.all())
        error = np.where(is_lost, np.inf, sum(errors, np.zeros(len(state))))

        rows = np.s_[::_GRADIENT_SPACING]
        step = 2.5 * stretch * STEPS[np.dtype(dtype).itemsize] * self._direction(state)
        ends = [(state[rows] + sign * step).astype(dtype).astype(float) for sign in (1, -1)]
        ahead, behind = (self._mapped(end, stretch) for end in ends)
        rise = ahead.total - behind.total
        for name, slopes in gradient.items():
            rise += _row_sums(slopes[rows] * (ahead.values[name] - behind.values[name]))
        rise_error = sum((x.error(behind.volumes[name].sampled) for name, x in ahead.volumes.items()), 0 * rise)
        return Expected(terms, error, rise, rise_error, ends[0] - ends[1], values | reading.derived)

    def _mapped(self, state: np.ndarray, stretch: float) -> _Mapped:
        between = self._first(state)
        values, auxiliary = self._constraining.latents(between)
        charts = self._reference.charted(values) if self._simplices != {} else {}
        parts = self._constraining.parts or {}
        if self._simplices is None:
            self._simplices = {x: part for part, (names, _) in parts.items() for x in names if _is_simplex(charts[x])}
        volumes = self._stages[0].volumes(state, stretch) | self._stages[1].volumes(between, stretch)
        terms = {name: x.total for name, x in volumes.items()}
        for name, part in self._simplices.items():
            terms[part] = terms[part] + charts[name].shape[-1] * _row_sums(np.log(charts[name][..., 0]))
        terms |= {name: terms[name] - 0.5 * _row_sums(x * x) for name, x in auxiliary.items() if name in terms}
        return _Mapped(values, terms, sum(terms.values(), np.zeros(len(state))), volumes)

    def _direction(self, state: np.ndarray) -> np.ndarray:
        """About as long in each part as the points are apart, and only where the slopes are measured."""
        direction = np.random.default_rng(0).choice([-1.0, 1.0], state.shape[1])
        for stage in self._stages:
            direction[stage.unmeasured()] = 0
        for _, columns in (self._constraining.parts or {}).values():
            direction[columns] /= math.sqrt(np.count_nonzero(direction[columns]) or 1)
        spread = np.median(np.abs(state - np.median(state, 0)), 0)
        return direction * np.where(spread > 0, spread, 1)

    def _residuals(self, recorded: Recorded, expected: Expected) -> Arrays:
        values = {name: np.where(np.isnan(x), 0, _gap(x, expected.values[name])) for name, x in recorded.values.items()}
        rises = recorded.gradient[::_GRADIENT_SPACING] * expected.steps
        gradient = (rises.sum(1) - expected.rise) / np.linalg.norm(expected.steps, axis=1)
        # A reference whose gradient is NaN, as at the root of zero, has nothing to say.
        return {DENSITY: recorded.log_prob - sum(expected.terms.values()), **values, GRADIENT: np.nan_to_num(gradient)}

    def _allowed(self, recorded: Recorded, expected: Expected) -> Arrays:
        """The error of a sum of n terms grows as √n."""
        epsilon = np.finfo(np.float32 if self._reference.is_single else self._constraining.dtype).eps
        share = max(epsilon * (ULPS + math.sqrt(self._reference.longest_sum)), _LEAST_SHARE)
        size = np.nan_to_num(sum(map(np.abs, expected.terms.values())), posinf=0)
        allowed: Arrays = {DENSITY: _DENSITY_SLACK + share * size + expected.error}
        for name in recorded.values:
            x = np.nan_to_num(expected.values[name], posinf=0, neginf=0)
            allowed[name] = SLACK * x.std(0) + share * np.abs(x).max(initial=0)
        rises = np.linalg.norm(recorded.gradient[::_GRADIENT_SPACING] * expected.steps, axis=1)
        slack = GRADIENT_SLACK * np.fmax(rises, math.sqrt(epsilon)) + expected.rise_error
        return allowed | {GRADIENT: np.nan_to_num(slack / np.linalg.norm(expected.steps, axis=1), nan=np.inf)}


def _is_simplex(x: np.ndarray) -> bool:
    return x.ndim > 1 and x.shape[-1] > 1 and bool(np.all(x >= 0)) and np.allclose(x.sum(-1), 1)


def _row_sums(x: np.ndarray) -> np.ndarray:
    return x.sum(tuple(range(1, x.ndim)))


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0, a - b)


def _noise(first: np.ndarray, trials: np.ndarray, has_offset: bool) -> np.ndarray:
    """How far the trials lie from the first, at each point or at a usual one: infinitely, if only some are finite."""
    changes = _gap(trials, first)
    if has_offset:
        changes -= _finite_median(changes.T)[:, None]
    noise = np.nan_to_num(np.abs(changes), nan=np.inf, posinf=np.inf).max(0)
    return np.fmax(noise, _finite_median(noise))


def _finite_median(x: np.ndarray) -> np.ndarray:
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(x), 0), 0)


def _differing(residuals: Arrays, allowed: Arrays) -> str | None:
    """A density may be off by a constant."""
    for name, residual in residuals.items():
        limit = np.broadcast_to(allowed[name], residual.shape)
        residual, limit = residual[limit < np.inf], limit[limit < np.inf]
        offset = np.max(residual - limit, initial=-np.inf) if name == DENSITY else 0
        if not (np.isfinite(residual) & (np.abs(residual - offset) <= limit * (1 + 1e-6))).all():
            return name
    return None
