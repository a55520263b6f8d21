"""The interface that the rest of the driver has to a model."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

Data = Mapping[str, Any]


class Model(Protocol):
    """A density on an unconstrained state: a nest of tensors, each with one leading chain axis.

    Observed values are an argument, so that one compiled program serves every data set of the same shape.
    """

    observed: Data
    num_chains: int
    has_initial_state: bool  # If not, the state is one array [chains, d].

    def log_prob(self, state: Any, observed: Data) -> tf.Tensor:
        """Returns the log density of each chain."""

    def constrain(self, state: Any, observed: Data) -> dict[str, tf.Tensor]:
        """Returns the named values that the user sees, in the model's own order."""

    def propose_start(self, rng: np.random.Generator, attempt: int) -> Any:
        """Returns a state to start from, or None when there is nothing left to try."""

    def rival_start(self, rng: np.random.Generator) -> Any:
        """Returns a state that replaces the proposal wherever its density is higher, or None."""

    def explain_bad_start(self, state: Any) -> str:
        """Says why the density or its gradient is not finite at the first chain of `state`, and what to do."""


# Ten chains in lockstep cost little more than one, and give R-hat enough to compare.
DEFAULT_NUM_CHAINS = 10


def flatten_named(structure: Any, prefix: str = "") -> dict[str, Any]:
    """Returns the leaves of a nest by dotted name, in the order in which the user wrote them."""
    if isinstance(structure, Mapping):
        children = list(structure.items())
    elif hasattr(structure, "_fields"):
        children = list(zip(structure._fields, structure, strict=True))
    elif isinstance(structure, list | tuple):
        children = [(index if prefix else f"x{index}", child) for index, child in enumerate(structure)]
    else:
        return {prefix or "x": structure}
    leaves = {}
    for key, child in children:
        leaves.update(flatten_named(child, f"{prefix}.{key}" if prefix else str(key)))
    return leaves
