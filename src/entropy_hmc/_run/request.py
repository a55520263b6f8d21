"""What a run was asked for, checked before any slow work."""

import dataclasses
import functools
import pathlib
from collections.abc import Collection, Mapping
from typing import Any

import tensorflow as tf

from entropy_hmc._checks import did_you_mean
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._model.build import build_model
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import explaining_trace_errors
from entropy_hmc._run.checkpoints.folder import stored_coordinates
from entropy_hmc._run.program import make_kernel
from entropy_hmc._seeds import Seed
from entropy_hmc._storage.earlier import REVISION, build_as_stored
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
    revision: int = REVISION  # That of the supports, which a stored run may set.
    last_state: tf.Tensor | None = None  # Of an earlier fit, in the coordinates of `warm_start`.
    num_folds: int = 1  # If it is one of a cross-validation's, which share a compiled program.
    is_verified: bool = False  # Whether an earlier fold has had that checked against the reference.

    @property
    def num_warmup_steps(self) -> int:
        return int(self.options["num_adaptation_steps"])

    @property
    def num_steps(self) -> int:
        return self.num_warmup_steps + self.thin * self.num_draws

    def with_model(self, *arguments: Any) -> tuple[Model, "Request"]:
        """Builds the model, in the coordinates of the warm start or the checkpoint if there is one."""
        if (learning := self.options["warm_start"]) is not None:
            stored: Any = (int(learning.supports) if tf.is_tensor(learning.supports) else 3), learning.centre.shape[-1]
        else:
            stored = self.folder and stored_coordinates(self.folder)
        try:
            with explaining_trace_errors():
                model, revision = build_as_stored(functools.partial(build_model, *arguments), stored)
        except ValueError as refusal:
            if self.folder and (self.folder / "state.npz").exists():
                refusal.add_note(f"The run in {self.folder} cannot go on with this model. load_fit() reads its draws.")
            raise
        return model, dataclasses.replace(self, revision=revision)


def complete_options(given: Mapping[str, Any], other_names: Collection[str] = ()) -> dict[str, Any]:
    """Has the kernel check its options, and fills in its defaults."""
    kernel_names = list(EntropyAdaptiveHMC(tf.identity).parameters)[1:]
    names = [*other_names, *kernel_names]
    for name in given.keys() - kernel_names:
        guess = did_you_mean(name, names)
        raise TypeError(f"sample() has no option `{name}`.{guess} The options are: {', '.join(names)}.")
    if given.get("warm_start") is not None:
        given = {**given, "warm_start": learning_of(given["warm_start"])}
    parameters = make_kernel(tf.identity, given).parameters
    return {name: given.get(name, parameters[name]) for name in kernel_names}
