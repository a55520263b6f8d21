"""What a run keeps of its steps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from entropy_hmc._nests import select_names


class Records(NamedTuple):
    """What is kept of some steps: arrays [step, chain, ...] by name."""

    draws: dict[str, Any]
    stats: dict[str, Any]


class KeptDraws:
    """The last of every `thin` steps after warm-up, for the chosen variables.

    Each variable has one array, which is filled in place and becomes the fit's, so no draw is ever held twice.
    """

    def __init__(self, value_shapes: Mapping[str, list[int]], var_names: Any, num_draws: int, thin: int) -> None:
        self.shapes = {name: value_shapes[name] for name in select_names(var_names, value_shapes)}
        self.omitted = tuple(name for name in value_shapes if name not in self.shapes)
        self.num_draws = num_draws
        self.thin = thin
        self._arrays: dict[str, np.ndarray] = {}

    @property
    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return {"thin": self.thin, "var_names": str(sorted(self.shapes)) if self.omitted else None}

    def add_steps(self, values: Mapping[str, np.ndarray], steps_before: int) -> dict[str, np.ndarray]:
        """Takes the values at consecutive steps, counted from the end of warm-up, and returns views of those kept."""
        first = (-steps_before - 1) % self.thin
        return self.add_draws({name: x[first :: self.thin] for name, x in values.items()}, steps_before)

    def add_draws(self, draws: Mapping[str, np.ndarray], steps_before: int) -> dict[str, np.ndarray]:
        """The same for values that are thinned already. A checkpoint may hold more of them than were asked for."""
        first, views = steps_before // self.thin, {}
        for name, x in draws.items():
            if name not in self._arrays:
                self._arrays[name] = np.empty((self.num_draws, *x.shape[1:]), x.dtype)
            views[name] = self._arrays[name][first : first + len(x)]
            views[name][...] = x[: len(views[name])]
        return views

    def after(self, num_steps: int, num_chains: int) -> dict[str, np.ndarray]:
        """Returns the draws of the first `num_steps` steps after warm-up."""
        if num_steps <= 0:
            return {name: np.empty((0, num_chains, *shape)) for name, shape in self.shapes.items()}
        return {name: self._arrays[name][: num_steps // self.thin] for name in self.shapes}
