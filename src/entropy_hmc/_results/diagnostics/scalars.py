"""A fit's draws as numbered scalars, read in small blocks so that no copy of all of them is ever made."""

import concurrent.futures
import math
import os
from collections.abc import Callable, Mapping

import numpy as np

from entropy_hmc._machine import ULPS
from entropy_hmc._results.record import Labels

Table = dict[str, np.ndarray]

# A block in float64, with the temporaries of its diagnostics, stays near the size of a processor's cache.
BLOCK_NUMBERS = 2**16
# NumPy sorts and transforms without the interpreter's lock. Beyond a few threads, the rest of the work holds them up.
MAX_THREADS = 4


class Scalars:
    """Numbers the entries of all variables, in their order."""

    def __init__(self, draws: Mapping[str, np.ndarray], labels: Labels | None = None) -> None:
        self._draws, self._labels = draws, labels or Labels()
        self._names = list(draws)
        self._offsets = np.cumsum([0, *(math.prod(x.shape[2:]) for x in draws.values())])
        self.count = int(self._offsets[-1])
        self.num_draws, self.num_chains = next(iter(draws.values())).shape[:2]

    def labels(self) -> list[str]:
        return [label for name, x in self._draws.items() for label in self._labels.of_all(name, x.shape[2:])]

    def label(self, index: int) -> str:
        variable = self._variable(index)
        name = self._names[variable]
        return self._labels.of_one(name, self._draws[name].shape[2:], index - self._offsets[variable])

    def name(self, index: int) -> str:
        """The name of the scalar's variable."""
        return self._names[self._variable(index)]

    def tabulate(self, function: Callable[[np.ndarray, np.ndarray], Table], chosen: np.ndarray | None = None) -> Table:
        """Joins the columns that `function(x, is_varying)` gives for blocks x [scalar, chain, draw] in float64.

        `chosen` holds indices, and is by default all. A scalar with an infinite or NaN draw does not count
        as varying.
        """
        chosen = np.arange(self.count) if chosen is None else chosen
        size = max(BLOCK_NUMBERS // (self.num_draws * self.num_chains), 1)

        def of_block(first: int) -> Table:
            with np.errstate(all="ignore"):
                return function(*self._read(chosen[first : first + size]))

        firsts = range(0, max(len(chosen), 1), size)
        pool = concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS))
        try:
            tables = list(pool.map(of_block, firsts))
        finally:
            pool.shutdown(cancel_futures=True)
        return {column: np.concatenate([table[column] for table in tables]) for column in tables[0]}

    def _variable(self, index: int) -> int:
        return int(np.searchsorted(self._offsets, index, "right")) - 1

    def _read(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block, epsilon = np.empty((len(indices), self.num_chains, self.num_draws)), np.zeros(len(indices))
        variables = np.searchsorted(self._offsets, indices, "right") - 1
        for variable in np.unique(variables):
            rows, x = variables == variable, self._draws[self._names[variable]]
            x = x if x.ndim > 2 else x[..., None]
            block[rows] = x[(..., *np.unravel_index(indices[rows] - self._offsets[variable], x.shape[2:]))].T
            epsilon[rows] = np.finfo(x.dtype).eps if x.dtype.kind == "f" else 0
        # A constant that is computed, such as the diagonal of a correlation matrix, varies by its rounding.
        spread = np.ptp(block, (1, 2))
        return block, np.isfinite(spread) & (spread > ULPS * epsilon * np.abs(block[:, 0, 0]))
