"""The interface that a run has to a model."""

import abc
import functools
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.vectorise import Vectorised
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.check.comparison import Comparison
from entropy_hmc._model.check.reference import Reference
from entropy_hmc._nests import Data


class Model(abc.ABC):
    """A density on an unconstrained state [chains, size]: as it is written, or in the coordinates of some sites.

    Observed values and sites are arguments, so that one compiled program serves all of the same shapes.
    """

    observed: dict[str, Any]
    num_chains: int
    size: int
    dtype: tf.DType
    structure: Any  # That of one point, as options and checkpoints have it: a nest of `tf.TensorSpec`.
    has_initial_state: bool
    spans: dict[str, slice]  # Where each latent part lies in a point.
    missing: dict[str, np.ndarray]  # For each observed name that has gaps, which entries they are.
    vectorised: Vectorised | None  # None if the user wrote the density for batches.
    reference: Reference
    warnings: tuple[str, ...] = ()  # About the model or its data, and complete once the starts are found.
    bounded_data: tuple[str, ...] = ()  # The observed parts whose support may move with a latent.
    centring: Centring | None = None  # Unless the location or scale of some latent part depends on another.

    @functools.cached_property
    def traces(self) -> dict[Any, Any]:
        """Those that its runs have made so far, which the next may use."""
        return {}

    @abc.abstractmethod
    def log_prob(self, state: tf.Tensor, observed: Data, sites: Any = ()) -> tf.Tensor:
        """Returns the log density of each chain."""

    @abc.abstractmethod
    def constrain(self, state: tf.Tensor, observed: Data, sites: Any = ()) -> dict[str, tf.Tensor]:
        """Returns the named values that the user sees, in the model's own order."""

    @abc.abstractmethod
    def comparison(self, sites: Any = ()) -> Comparison:
        """The check of what a program records."""

    @abc.abstractmethod
    def propose_start(self, rng: np.random.Generator, attempt: int) -> tf.Tensor | None:
        """Returns a state to start from, or None when there is nothing left to try."""

    def prior_start(self, rng: np.random.Generator) -> tf.Tensor | None:
        """Returns a state that replaces the proposal wherever its density is higher, or None."""
        return None

    def explain_bad_start(self, state: tf.Tensor) -> str:
        """Says why the density or its gradient is not finite at the first chain of `state`, and what to do."""
        return "The log density or its gradient is not finite at `initial_state`. Start inside the support."

    def flat_options(self, options: dict[str, Any]) -> dict[str, Any]:
        """The kernel's options for the flat state, from those that the user gave for its structure."""
        return options

    def written(self, state: Any, sites: Any) -> Any:
        """From the coordinates of these sites, if there are any."""
        return self.centring.to_written(tf.constant(state), sites) if sites and self.centring else state

    def give_up(self, rewrite: str) -> None:
        """From now on, does without "automatic batching" or "automatic centring"."""
        self.traces.clear()
        if rewrite == "automatic centring":
            self.centring = None
        elif self.vectorised is not None:
            self.vectorised.is_trusted = False
            if vars(self).get("centring") is not None:  # It is found anew, without batching.
                del self.centring
