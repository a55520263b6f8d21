"""Faults of the density itself, which look like poor mixing: a NaN gradient, float32's rounding, and a jump.

Over a short way the rise of a smooth density is what its gradient says. Halving a line again and again, towards the
half where that fails most, ends at a jump or a wall if there is one. The same graph in float64 tells which of those are
rounding, and whether the gradient is.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import quoted
from entropy_hmc._machine import NUDGE_ULPS, ULPS
from entropy_hmc._model.check.recorded import Recorded, column_groups, names_at
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._results.diagnostics.findings import MAX_BAD_SHARE, Finding, Kind

# Rounding enters the energy error twice. At this standard deviation it alone rejects one proposal in seven, and warm-up
# shrinks the step in vain.
MAX_NOISE = 0.25
# From here on it is a likely cause, if something else is wrong.
SUSPECT_NOISE = 0.05
# Over this share of the chains' spread the true density is all but a cubic, which differences of this order remove.
_STEP_SHARE, _ORDER = 0.003, 4
# A variable presses on an edge if chains move this often to within rounding of its extreme, though it is wider than so
# many roundings.
_EDGE_VISITS, _WIDE_ULPS = 5, 1e5
# Lines go both ways from each draw, by about this many times the spread of the draws, and are halved so often.
_LENGTH, _HALVINGS = 2.0, 14
# A step of the density matters from this size on. It is one if this share of it is left after the last few halvings.
_LEAST_STEP, _STEADY_SHARE, _STEADY_HALVINGS = 0.1, 0.8, 4
# A fault must lie on this share of the lines, and no further than this below the density of the line's draw.
_LEAST_SHARE, _MAX_DEPTH = 0.1, 8.0
_IN_FLOAT64 = "Write the model in float64, with np.float64 in the priors and the data."


@np.errstate(all="ignore")
def rounding_noise(log_prob: Callable[[np.ndarray], np.ndarray], state: np.ndarray) -> float:
    """The standard deviation of the log density's rounding error near `state` [chains, d].

    It is measured along a short line through each chain, since large terms can cancel and leave no trace in the total.
    """
    steps = np.fmax(_STEP_SHARE * state.std(0), NUDGE_ULPS * np.spacing(np.abs(state)))
    steps = steps * np.random.default_rng(0).uniform(-2, 2, state.shape)
    values = np.array([log_prob((state + k * steps).astype(state.dtype)) for k in range(2 * _ORDER + 1)])
    measured = np.sqrt(np.mean(np.diff(values.astype(float), _ORDER, 0) ** 2, 0) / math.comb(2 * _ORDER, _ORDER))
    # A huge constant term rounds the total so coarsely that the probe sees no change at all.
    noise = np.maximum(measured, np.spacing(np.abs(values[0])) / np.sqrt(12))
    return float(np.median(noise[np.isfinite(noise)])) if np.isfinite(noise).any() else 0.0


def about_rounding(noise: float, mixes_badly: bool) -> Iterator[Finding]:
    if noise > (SUSPECT_NOISE if mixes_badly else MAX_NOISE):
        yield Finding(
            Kind.ROUNDING,
            {"noise": noise},
            f"Rounding: in float32 the log density is uncertain by about {noise:.2g}, which is enough to upset which "
            f"proposals are accepted. {_IN_FLOAT64}",
        )


@np.errstate(all="ignore")
def about_edges(draws: Mapping[str, np.ndarray], latents: Collection[str]) -> Iterator[Finding]:
    """Beyond the last number before a bound, or the least above zero, there can be mass that no chain can reach."""

    def presses(x: np.ndarray) -> bool:
        limits, is_new = np.finfo(x.dtype), x[1:] != x[:-1]
        is_near = (x[1:] > 0) & (x[1:] < limits.tiny / limits.eps)
        for extreme in (x.min((0, 1)), x.max((0, 1))):
            ulp = np.spacing(np.abs(extreme))
            is_near |= (np.abs(x[1:] - extreme) <= ULPS * ulp) & (x.std((0, 1)) > _WIDE_ULPS * ulp)
        return bool(((is_near & is_new).sum((0, 1)) >= _EDGE_VISITS).any())

    if names := [name for name in latents if name in draws and presses(draws[name])]:
        cure = "Write the model in float64, or sample" if draws[names[0]].dtype == np.float32 else "Sample"
        yield Finding(
            Kind.ROUNDING,
            {"names": names},
            f"Rounding: draws of {quoted(names)} come as close to the edge of their "
            f"support as {draws[names[0]].dtype} can. The mass beyond is missing, which biases the fit. {cure} the "
            "logit or the logarithm as a variable of its own, or give the edge less prior weight.",
        )


class _Breaks(NamedTuple):
    """The shares of some lines that meet each kind of fault."""

    jump: float
    rounding: float
    false_boundary: float


def about_density(
    model: Model, traced: TracedModel, rows: np.ndarray, chains: np.ndarray, has_nan: np.ndarray | None, is_bad: bool
) -> Iterator[Finding]:
    """`rows` are draws in the model's own coordinates, and `has_nan` marks all the draws that had a NaN gradient."""
    if has_nan is not None and has_nan.mean() > (0 if is_bad else MAX_BAD_SHARE):
        yield _about_nan(model, traced, rows, chains, has_nan)
    noise = 0.0
    if model.reference.is_single:
        last = rows[: model.num_chains].astype(model.dtype.as_numpy_dtype)
        noise = rounding_noise(lambda state: traced(state).log_prob, last)
    if of_noise := list(about_rounding(noise, is_bad)):
        yield from of_noise
    elif is_bad:
        yield from _about_breaks(model, traced, rows, chains)


def _about_nan(model: Model, traced: TracedModel, rows: np.ndarray, chains: np.ndarray, has_nan: np.ndarray) -> Finding:
    seen = traced(rows, chains)
    seen = seen.at(np.flatnonzero(np.isfinite(seen.log_prob) & ~np.isfinite(seen.gradient).all(1))[:1])
    place, cure = "", ""
    if len(seen.state):
        place = f" It is NaN in {quoted(names_at(model.spans, np.flatnonzero(~np.isfinite(seen.gradient[0]))))}"
        place += f", through the density of {quoted(parts)}." if (parts := _nan_terms(model, seen)) else "."
        exact = traced.in_float64()
        cure = _IN_FLOAT64 if exact and np.isfinite(exact(seen.state, seen.chain).gradient).all() else ""
    cure = cure or "Look for a power, a logarithm or a norm of zero, or a tf.where whose unused branch is not finite."
    return Finding(
        Kind.NAN_GRADIENT,
        {"count": int(has_nan.sum())},
        f"NaN gradient: at {has_nan.sum()} of {has_nan.size} draws the log density is finite and its gradient is not, "
        f"so the chains crawl there and may miss that region.{place} {cure}",
    )


def _nan_terms(model: Model, seen: Recorded) -> list[str]:
    """The parts whose own term has such a gradient."""
    values = model.reference.point(dict(seen.values), 0)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(values)
        terms = model.reference.read(values, tf.constant(seen.chain[0])).terms
    slopes = {name: tape.gradient(x, list(values.values()), unconnected_gradients="zero") for name, x in terms.items()}
    names = [name for name, own in slopes.items() if not all(np.isfinite(tf.convert_to_tensor(x)).all() for x in own)]
    return names if len(terms) > 1 else []


def _about_breaks(model: Model, traced: TracedModel, rows: np.ndarray, chains: np.ndarray) -> Iterator[Finding]:
    rng, exact = np.random.default_rng(0), traced.in_float64()
    found: dict[str, list[str]] = {kind: [] for kind in _Breaks._fields}
    for columns in column_groups(model.spans.values()):
        steps = np.zeros_like(rows)
        steps[:, columns] = _LENGTH * rows[:, columns].std(0) * rng.normal(size=(len(rows), len(columns)))
        ends = np.concatenate([rows + sign * steps / np.sqrt(len(columns)) for sign in (1, -1)])
        breaks = _breaks(traced, exact, np.tile(rows, (2, 1)), ends, np.tile(chains, 2))
        for kind, share in breaks._asdict().items():
            found[kind] += names_at(model.spans, columns) * bool(share >= _LEAST_SHARE)
    if names := found["false_boundary"]:
        yield Finding(
            Kind.ROUNDING,
            {"names": names},
            f"Rounding: in float32 the log density is not finite beyond some values of {quoted(names)}, "
            f"where in float64 it is. The mass beyond that wall is missing, which biases the fit. {_IN_FLOAT64}",
        )
    elif names := found["rounding"]:
        yield Finding(
            Kind.ROUNDING,
            {"names": names},
            f"Rounding: in float32 the log density moves in steps as {quoted(names)} changes, where in "
            f"float64 it is smooth. That upsets which proposals are accepted. {_IN_FLOAT64}",
        )
    elif exact is not None and (names := names_at(model.spans, _rounded_slopes(traced, exact, rows, chains))):
        yield Finding(
            Kind.ROUNDING,
            {"names": names},
            f"Rounding: in float32 the gradient in {quoted(names)} is mostly rounding error at some draws, so the "
            f"chains crawl there and may miss what lies beyond. {_IN_FLOAT64} If that region is of no interest, give "
            "it less prior weight.",
        )
    if names := found["jump"]:
        yield Finding(
            Kind.JUMP,
            {"names": names},
            f"Jump: the log density is discontinuous in {quoted(names)}, and its gradient tells the sampler "
            "nothing of that. Sum over the places of a hard switch, or smooth it, as with tf.sigmoid.",
        )


@np.errstate(all="ignore")
def _rounded_slopes(traced: TracedModel, exact: TracedModel, rows: np.ndarray, chains: np.ndarray) -> np.ndarray:
    """The coordinates in which the gradient's error, over the spread of the draws, exceeds both it and one."""
    rough, fine = (model(rows, chains).gradient * rows.std(0) for model in (traced, exact))
    return np.flatnonzero((np.abs(rough - fine) > np.maximum(np.abs(fine), 1)).any(0))


@np.errstate(all="ignore")
def _breaks(
    traced: TracedModel, exact: TracedModel | None, starts: np.ndarray, ends: np.ndarray, chains: np.ndarray
) -> _Breaks:
    near, far = (traced(x, chains)._replace(values={}) for x in (starts, ends))
    least, gaps = near.log_prob - _MAX_DEPTH, []
    for _ in range(_HALVINGS):
        middle = traced((near.state + far.state) / 2, chains)._replace(values={})
        is_first = (_gap(near, middle) >= _gap(middle, far)) | (middle.log_prob < least)
        near, far = _where(is_first, near, middle), _where(is_first, middle, far)
        gaps.append(_gap(near, far))
        if not (gaps[-1] > _LEAST_STEP).any():
            return _Breaks(0, 0, 0)
    is_break = (gaps[-1] > _LEAST_STEP) & (gaps[-1] >= _STEADY_SHARE * gaps[-1 - _STEADY_HALVINGS])
    is_break &= np.isfinite(near.log_prob)
    is_boundary, is_rounding = np.isinf(gaps[-1]), np.zeros_like(is_break)
    if exact is not None and is_break.any():
        is_rounding = _gap(exact(near.state, chains), exact(far.state, chains)) < _LEAST_STEP / 2
    kinds = ~is_rounding & ~is_boundary, is_rounding & ~is_boundary, is_rounding & is_boundary
    return _Breaks(*(np.mean(is_break & kind) for kind in kinds))


def _gap(a: Recorded, b: Recorded) -> np.ndarray:
    """How far the rise from one point to the other is from what their gradients say. It is infinite across a wall."""
    slope = np.nan_to_num((a.gradient + b.gradient) / 2, posinf=0, neginf=0)
    gap = np.abs(b.log_prob - a.log_prob.astype(float) - (slope * (b.state - a.state)).sum(1))
    return np.where(np.isfinite(a.log_prob), np.nan_to_num(gap, nan=np.inf, posinf=np.inf), 0)


def _where(is_chosen: np.ndarray, chosen: Recorded, other: Recorded) -> Recorded:
    return tf.nest.map_structure(lambda a, b: np.where(is_chosen, a.T, b.T).T, chosen, other)
