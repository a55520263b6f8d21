"""The interface that the rest of the driver has to a model."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from entropy_hmc._model.centring import Evidence, Sites

Data = Mapping[str, Any]


class Centring(Protocol):
    """The same posterior in coordinates u [chains, d], in which each sited part is centred as far as its sites say.

    Sites are an argument, so that one compiled program serves them all. Any sites give the exact posterior.
    """

    names: tuple[str, ...]  # The sited parts.
    centred_names: tuple[str, ...]  # Those of them that are written centred.
    feeds_scale: np.ndarray  # [d], whether some part's scale moves with the coordinate.

    def log_prob(self, u: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        """Returns the log density of each chain, with the Jacobian."""

    def constrain(self, u: tf.Tensor, observed: Data, sites: Sites) -> dict[str, tf.Tensor]:
        """Returns what `Model.constrain` does at the same point."""

    def to_written(self, u: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        """Returns the model's own state."""

    def from_written(self, x: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        """Undoes `to_written`."""

    def evidence(self, u: tf.Tensor, observed: Data, sites: Sites) -> Evidence:
        """In an element's slope the sited parts below it keep their u, so that their funnels add no noise."""

    def initial_sites(self) -> Sites:
        """Returns the sites of the non-centred form, as arrays of the state's dtype."""

    def fit_sites(self, x: np.ndarray, gradient: np.ndarray) -> Sites:
        """Returns the sites that rows [n, d] of effects and slopes suggest."""


class Model(Protocol):
    """A density on an unconstrained state: a nest of tensors, each with one leading chain axis.

    Observed values are an argument, so that one compiled program serves every data set of the same shape.
    """

    observed: Data
    num_chains: int
    has_initial_state: bool  # If not, the state is one array [chains, d].
    spans: dict[str, slice]  # Where each latent part lies among the flattened coordinates of a chain.
    warnings: tuple[str, ...]  # Doubts about the model or its data, complete once the starts are found.
    missing: dict[str, np.ndarray]  # For each observed name that has gaps, which entries they are.

    @property
    def centring(self) -> Centring | None:
        """None unless the location or scale of some latent part depends on another."""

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
