"""What a run was asked for, checked before any slow work."""

import dataclasses
import pathlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import check_count, did_you_mean
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._run.checkpoints.folder import stored_coordinates
from entropy_hmc._run.program import make_kernel
from entropy_hmc._seeds import Seed
from entropy_hmc._storage.learning import learning_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `sample` that do not describe the model."""

    options: dict[str, Any]  # all of the kernel's
    num_draws: int
    seed: Seed | None
    progress: bool = False
    folder: pathlib.Path | None = None
    strategy: tf.distribute.Strategy | None = None
    jit_compile: bool | None = None
    coords: Any = None
    dims: Any = None
    var_names: Any = None
    thin: int = 1
    reparameterize: bool = True
    last_step: Any = None  # Of an earlier fit: a state in the coordinates of `warm_start`, and its `Evaluation`.

    @property
    def num_warmup_steps(self) -> int:
        return int(self.options["num_adaptation_steps"])

    @property
    def num_steps(self) -> int:
        return self.num_warmup_steps + self.thin * self.num_draws

    def stored_coordinates(self) -> tuple[int, int] | None:
        """The revision of the supports and the number of coordinates that the run must have, to go on from a file."""
        if (learning := self.options["warm_start"]) is not None:
            return (int(learning.supports) if tf.is_tensor(learning.supports) else 3), learning.centre.shape[-1]
        return None if self.folder is None else stored_coordinates(self.folder)


def as_count(name: str, value: Any) -> int:
    """A count that is too large is left to the check of memory, which says more."""
    check_count(name, min(value, 2**31 - 1) if isinstance(value, int | np.integer) else value, 1)
    return int(value)


def complete_options(given: Mapping[str, Any], other_names: Collection[str] = ()) -> dict[str, Any]:
    """Has the kernel check its options, and fills in its defaults."""
    kernel_names = list(EntropyAdaptiveHMC(tf.identity).parameters)[1:]
    names = [*other_names, *kernel_names]
    for name in given.keys() - kernel_names:
        guess = did_you_mean(name, names)
        raise TypeError(f"sample() has no option `{name}`.{guess} The options are: {', '.join(names)}.")
    if given.get("warm_start") is not None:
        given = {**given, "warm_start": learning_of(given["warm_start"])}
    parameters = make_kernel(tf.identity, None, None, {"warm_start": None, **given}).parameters
    return {name: given.get(name, parameters[name]) for name in kernel_names}
