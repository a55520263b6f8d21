"""The interface that a run has to a model."""

from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.vectorise import Vectorised
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.evaluation import Evaluation
from entropy_hmc._model.names import Data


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
    vectorised: Vectorised | None  # None if the user wrote the density for batches.

    @property
    def centring(self) -> Centring | None:
        """None unless the location or scale of some latent part depends on another."""

    def give_up(self, rewrite: str) -> None:
        """From now on, does without "batching" or "centring"."""

    def one_by_one(self, state: Any) -> Evaluation:
        """With no rewrite of the user's function."""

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
