"""Which draws a run keeps, and the arrays that hold them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from entropy_hmc._checks import did_you_mean


def select_names(var_names: Any, names: Collection[str]) -> list[str]:
    """Returns the chosen ones of `names`, in their own order. "outer" stands for all of "outer.inner"."""
    if var_names is None:
        return list(names)
    wanted = list(var_names) if np.iterable(var_names) and not isinstance(var_names, str) else [var_names]
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise ValueError(f"`var_names` must hold one or more of the names {list(names)}, but it is {var_names!r}.")
    chosen: set[str] = set()
    for name in wanted:
        matches = [known for known in names if known == name or known.startswith(f"{name}.")]
        if not matches:
            guess = did_you_mean(name, names)
            raise ValueError(f"`var_names` names '{name}', which is not among the variables {list(names)}.{guess}")
        chosen.update(matches)
    return [name for name in names if name in chosen]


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
