"""The interface that a run has to a model."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.vectorise import Vectorised
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.check.comparison import Comparison
from entropy_hmc._model.check.reference import Reference
from entropy_hmc._model.names import Data


class Model(Protocol):
    """A density on an unconstrained state: a nest of tensors, each with one leading chain axis.

    Observed values are an argument, so that one compiled program serves every data set of the same shape.
    """

    observed: Data
    num_chains: int
    has_initial_state: bool  # If not, the state is one array [chains, d].
    spans: dict[str, slice]  # Where each latent part lies among the flattened coordinates of a chain.
    warnings: tuple[str, ...]  # Warnings about the model or its data, complete once the starts are found.
    missing: dict[str, np.ndarray]  # For each observed name that has gaps, which entries they are.
    vectorised: Vectorised | None  # None if the user wrote the density for batches.
    reference: Reference
    once_misread: tuple[str, ...]  # The parts whose density an earlier release could get wrong.

    @property
    def centring(self) -> Centring | None:
        """None unless the location or scale of some latent part depends on another."""

    def give_up(self, rewrite: str) -> None:
        """From now on, does without "automatic batching" or "automatic centring"."""

    def comparison(self, sites: Any = ()) -> Comparison:
        """The check of what a program records, in the coordinates of these sites."""

    def log_prob(self, state: Any, observed: Data) -> tf.Tensor:
        """Returns the log density of each chain."""

    def constrain(self, state: Any, observed: Data) -> dict[str, tf.Tensor]:
        """Returns the named values that the user sees, in the model's own order."""

    def propose_start(self, rng: np.random.Generator, attempt: int) -> Any:
        """Returns a state to start from, or None when there is nothing left to try."""

    def prior_start(self, rng: np.random.Generator) -> Any:
        """Returns a state that replaces the proposal wherever its density is higher, or None."""

    def explain_bad_start(self, state: Any) -> str:
        """Says why the density or its gradient is not finite at the first chain of `state`, and what to do."""


# Ten chains in lockstep cost little more than one, and give R-hat enough to compare.
DEFAULT_NUM_CHAINS = 10
# What is tried for each part is tried for at most this many groups of them.
_MAX_GROUPS = 6


def column_groups(spans: Mapping[str, slice]) -> list[np.ndarray]:
    """A few groups of coordinates: each on its own in a small model, and otherwise whole parts."""
    parts = [np.arange(span.start, span.stop) for span in spans.values() if span.stop > span.start]
    if sum(map(len, parts)) <= _MAX_GROUPS:
        return list(np.concatenate(parts)[:, None])
    groups = np.array_split(np.arange(len(parts)), min(len(parts), _MAX_GROUPS))
    return [np.concatenate([parts[index] for index in group]) for group in groups]


def names_at(spans: Mapping[str, slice], columns: np.ndarray) -> list[str]:
    """The parts that have any of these coordinates."""
    return [name for name, span in spans.items() if np.any((span.start <= columns) & (columns < span.stop))]
