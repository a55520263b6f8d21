"""What a program says at some points, which of them to check, and whether a model still says the same there."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._machine import NUDGE_ULPS, ULPS

# So many chains are checked where they start and where they end.
CHECKED_CHAINS = 4
# A model that differs by less than this many nats, or this share of a gradient or a value, is as good as the same.
SLACK = 1e-3
# What is tried for each part is tried for at most this many groups of them.
MAX_GROUPS = 6
# Rounding is measured in trials, whose steps are these multiples of the usual ones.
STRETCHES = (0.5, 2.0, 0.25, 4.0)


class Recorded(NamedTuple):
    """What a program says at some points. Each array has a row for each."""

    state: np.ndarray
    log_prob: np.ndarray
    gradient: np.ndarray  # NaN where it was not recorded
    values: Mapping[str, np.ndarray]  # any of those that the user gets, likewise
    chain: Any = None  # in which each was recorded

    def at(self, rows: Any) -> "Recorded":
        values = {name: x[rows] for name, x in self.values.items()}
        return Recorded(self.state[rows], self.log_prob[rows], self.gradient[rows], values, self.chain[rows])

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.log_prob) & np.isfinite(self.gradient).all(1)

    def outputs(self) -> dict[str, np.ndarray]:
        """Those that it has, with the values side by side."""
        rows = [x.reshape(len(x), -1) for x in self.values.values()]
        found = {"log_prob": self.log_prob, "gradient": self.gradient, "values": np.hstack(rows) if rows else None}
        return {name: x for name, x in found.items() if x is not None}


def joined(*recorded: Recorded | None) -> Recorded:
    """With the values that all of them have."""
    given = [x for x in recorded if x is not None]
    names = [name for name in given[0].values if all(name in x.values for x in given)]
    given = [x._replace(values={name: x.values[name] for name in names}) for x in given]
    return tf.nest.map_structure(lambda *rows: np.concatenate(rows), *given)


def column_groups(parts: Iterable[Any]) -> list[np.ndarray]:
    """A few groups of coordinates: each on its own in a small model, and otherwise whole parts."""
    parts = [columns for part in parts if (columns := np.r_[part]).size]  # from slices too
    if sum(map(len, parts)) <= MAX_GROUPS:
        return list(np.concatenate(parts)[:, None])
    groups = np.array_split(np.arange(len(parts)), min(len(parts), MAX_GROUPS))
    return [np.concatenate([parts[index] for index in group]) for group in groups]


def names_at(spans: Mapping[str, slice], columns: np.ndarray) -> list[str]:
    """The parts that have any of these coordinates."""
    return [name for name, span in spans.items() if np.any((span.start <= columns) & (columns < span.stop))]


def most_extreme(recorded: Recorded, groups: list[np.ndarray], centre: np.ndarray) -> Recorded:
    """Where a fault shows most often. Choosing among earlier choices gives the same.

    Those are the points of the least and the greatest density, of the least and the greatest coordinate in each group
    of columns, and with the most entries of the gradient unknown.
    """
    offsets = recorded.state - centre
    scores = [recorded.log_prob, -recorded.log_prob, np.isnan(recorded.gradient).sum(1)]
    for columns in groups:
        own = offsets[:, columns]
        scores += [own.max(1), -own.min(1)]
    is_finite = np.isfinite(recorded.log_prob)
    return recorded.at(np.unique(np.argmax(np.where(is_finite, scores, -np.inf), 1)))


@np.errstate(all="ignore")
def differing_output(
    evaluate: Callable[[np.ndarray], Recorded], state: np.ndarray, stored: Mapping[str, np.ndarray], slack: float = 0.0
) -> str | None:
    """Names the first of some stored outputs that is another one now, by more than this share of a unit.

    Last digits change with the machine, the batch and the compiler, so the model's own rounding is allowed for.
    """
    rng, epsilon = np.random.default_rng(0), np.finfo(state.dtype).eps
    nudges = 1 + NUDGE_ULPS * epsilon * rng.choice([-1, 1], (len(STRETCHES), *state.shape))
    nudged = functools.cache(lambda: [evaluate(x.astype(state.dtype)).outputs() for x in state * nudges])
    share = max(np.sqrt(epsilon), slack)
    for name, new in evaluate(state).outputs().items():
        size = np.nan_to_num(np.abs(old := stored.get(name, new)), posinf=0).max(0)
        # A log density has an arbitrary offset, so a share of its size would let real differences through.
        floor = share if name == "log_prob" else share * (size + slack * size.max(initial=0))
        excess = np.where(np.isfinite(old) | np.isfinite(new), np.abs(new - old), 0) - floor - ULPS * epsilon * size
        if not np.all(excess <= 0):
            noise = np.nan_to_num(np.abs(np.array([trial[name] for trial in nudged()]) - new)).max((0, 1))
            if not np.all(excess <= ULPS * noise):
                return name
    return None
