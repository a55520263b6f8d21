"""The log-Jacobian of a map, measured from differences of its results.

The map is triangular by parts, so each part's volume is measured against its own coordinates. Within a part, the
blocks that are seen not to touch one another are all moved at once.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from entropy_hmc._machine import MAX_BUFFER

# From rows of coordinates to each part's results, side by side. A block of coordinates has a block of each array.
Map = Callable[[np.ndarray], Mapping[str, list[np.ndarray]]]

# The steps of a central difference, whose error is then near the least that the dtype allows.
STEPS = {4: 0.02, 8: 1e-4}
# A larger block is measured in pieces: at so many coordinates from each end, and so many that stand for the rest.
_MAX_TRIANGULAR, _MAX_DENSE, _NUM_AT_ENDS, _NUM_SAMPLED = 64, 512, 6, 20
# The rest is then known to this share at best.
_LEAST_SHARE = 0.05
# A difference counts only if it is this many times the error that sampling, other steps or other roundings give.
SAFETY_FACTOR = 6


class Volume(NamedTuple):
    """A log-Jacobian at some points, up to a constant."""

    measured: np.ndarray  # [points]
    sampled: np.ndarray  # [points, n]: terms that stand for others, of which none if all was measured
    weight: float = 0.0  # how many terms each of them stands for
    share: float = _LEAST_SHARE

    @property
    def total(self) -> np.ndarray:
        return self.measured + self.weight * self.sampled.sum(1)

    def error(self, other: np.ndarray) -> np.ndarray:
        """Of the difference from the points that have the `other` sampled terms."""
        if not (count := self.sampled.shape[1]):
            return np.zeros(len(self.measured))
        change = self.sampled - other
        spread = SAFETY_FACTOR * change.std(1) / math.sqrt(count) + self.share * np.abs(change.mean(1))
        return self.weight * count * spread + SAFETY_FACTOR * np.abs(change).max(1)


class _Blocks(NamedTuple):
    columns: np.ndarray  # [blocks, size]
    probed: np.ndarray  # the places within a block that are moved
    is_triangular: bool = False


class Stage:
    """`parts` has the columns of each part, in the shape of its coordinates. Other columns are carried along."""

    def __init__(self, function: Map, parts: Mapping[str, np.ndarray], dtype: type) -> None:
        self._function, self._dtype = function, np.dtype(dtype)
        self._parts = {name: columns for name, columns in parts.items() if columns.size}
        self._blocks: dict[str, _Blocks] = {}

    def volumes(self, points: np.ndarray, stretch: float = 1.0) -> dict[str, Volume]:
        """By part. `stretch` multiplies the steps."""
        self._blocks = self._blocks or {name: self._find_blocks(name, points[0]) for name in self._parts}
        step = stretch * STEPS[self._dtype.itemsize]
        return {
            name: _volume(x, np.array([_log_volumes(x, slopes) for slopes in self._slopes(name, x, points, step)]))
            for name, x in self._blocks.items()
        }

    def unmeasured(self) -> np.ndarray:
        """The columns whose own slopes are only estimated."""
        inner = [x.columns[:, _NUM_AT_ENDS:-_NUM_AT_ENDS] for x in self._blocks.values() if _is_sampled(x)]
        return np.concatenate([np.zeros(0, int), *map(np.ravel, inner)])

    def _slopes(self, name: str, blocks: _Blocks, points: np.ndarray, step: float) -> Iterator[np.ndarray]:
        """For each point, [blocks, probes, results]. A probe moves one column of every block."""
        moved = blocks.columns[:, blocks.probed].T
        size = max(MAX_BUFFER // (8 * points.shape[1]), 1)
        for group in np.array_split(points, min(math.ceil(len(points) * len(moved) / size), len(points))):
            pieces = [
                self._differences(name, group, moved[first : first + size], step)
                for first in range(0, len(moved), size)
            ]
            yield from np.concatenate(pieces, 1).swapaxes(1, 2)

    def _differences(self, name: str, points: np.ndarray, moved: np.ndarray, step: float) -> np.ndarray:
        """[points, probes, blocks, results], for the columns [probes, blocks]."""
        rows, at = np.tile(points[:, None], (2, 1, len(moved), 1)), (..., np.arange(len(moved))[:, None], moved)
        steps = np.maximum(step, 64 * np.spacing(np.abs(points[:, moved]).astype(self._dtype)))
        rows[at] = (rows[at] + np.array([steps, -steps])).astype(self._dtype)
        results = _by_block(self._function(rows.reshape(-1, points.shape[1]))[name], moved.shape[1])
        ahead, behind = results.reshape(*rows.shape[:3], *results.shape[1:])
        return _difference(ahead, behind, self._dtype) / np.subtract(*rows[at])[..., None]

    def _find_blocks(self, name: str, point: np.ndarray) -> _Blocks:
        """The smallest that trailing axes make."""
        shape = self._parts[name].shape
        counts = sorted({math.prod(shape[:rank]) for rank in range(len(shape) + 1)}, reverse=True)
        candidates = (self._parts[name].reshape(count, -1) for count in counts)
        columns = next(x for x in candidates if len(x) == 1 or self._are_apart(name, x, point))
        if (size := columns.shape[1]) > _MAX_TRIANGULAR:
            ends = np.arange(_NUM_AT_ENDS)
            inner = np.random.default_rng(0).choice(size - 2 * len(ends), _NUM_SAMPLED, replace=False) + len(ends)
            probed = np.concatenate([ends, np.sort(inner), size - 1 - ends[::-1]])
            (slopes,) = self._slopes(name, _Blocks(columns, probed), point[None], STEPS[4])
            is_triangular = bool(np.all(np.diff(np.argmax(slopes != 0, -1)) > 0))
            if is_triangular or size > _MAX_DENSE:
                return _Blocks(columns, probed, is_triangular)
        return _Blocks(columns, np.arange(size))

    def _are_apart(self, name: str, columns: np.ndarray, point: np.ndarray) -> bool:
        """For any two blocks, some row moves the first and not the second, by the binary digits of their numbers."""
        digits = np.arange(len(columns)) >> np.arange((len(columns) - 1).bit_length())[:, None] & 1
        is_moved = np.concatenate([0 * digits[:1], digits, 1 - digits]).astype(bool)
        rows, rng = np.tile(point, (len(is_moved), 1)), np.random.default_rng(0)
        rows[:, columns] += (
            is_moved[..., None] * rng.uniform(0.1, 0.3, columns.shape) * (1 + 1e-3 * np.abs(point[columns]))
        )
        results = self._function(rows)[name]
        if any(x[0].size % len(columns) for x in results):
            return False
        blocks = _by_block(results, len(columns))
        return not _difference(blocks, blocks[:1], self._dtype)[~is_moved].any()


def _volume(blocks: _Blocks, terms: np.ndarray) -> Volume:
    if not _is_sampled(blocks):
        return Volume(terms.sum(1), terms[:, :0])
    sampled = terms[..., _NUM_AT_ENDS:-_NUM_AT_ENDS].reshape(len(terms), -1)
    weight = (blocks.columns.shape[1] - 2 * _NUM_AT_ENDS) / _NUM_SAMPLED
    # The diagonal of a dense block tells the volume only roughly.
    return Volume(terms.sum((1, 2)) - sampled.sum(1), sampled, weight, _LEAST_SHARE if blocks.is_triangular else 1)


def _is_sampled(blocks: _Blocks) -> bool:
    return len(blocks.probed) < blocks.columns.shape[1]


def _by_block(arrays: list[np.ndarray], count: int) -> np.ndarray:
    return np.concatenate([x.reshape(len(x), count, -1) for x in arrays], -1)


def _difference(a: np.ndarray, b: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Zero within rounding, since the rows of one batch need not round alike."""
    return np.where(np.abs(a - b) > 4 * np.finfo(dtype).eps * np.abs(a), a - b, 0 * (a - b))


def _log_volumes(blocks: _Blocks, slopes: np.ndarray) -> np.ndarray:
    """Of each block, or of each probe in a block that is sampled. `slopes` is [blocks, probes, results]."""
    if _is_sampled(blocks):
        own = np.argmax(slopes != 0 if blocks.is_triangular else np.abs(slopes), -1)
        return np.log(np.abs(np.take_along_axis(slopes, own[..., None], -1)[..., 0]))
    if slopes.shape[1] >= slopes.shape[2]:
        return np.linalg.slogdet(slopes)[1] if slopes.shape[1] == slopes.shape[2] else np.full(len(slopes), np.nan)
    # With the largest results first, a QR decomposition keeps the digits of the small ones.
    order = np.argsort(-np.abs(slopes).max(1), -1)[:, None]
    triangle = np.linalg.qr(np.take_along_axis(np.nan_to_num(slopes), order, -1).swapaxes(1, 2), "r")
    return np.log(np.abs(np.diagonal(triangle, axis1=1, axis2=2))).sum(1) + 0 * slopes.sum((1, 2))
