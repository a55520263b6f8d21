"""The warm-up of `sample()` for a drop-in, which gives it the re-centred model and leaves only the draws to compile."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._devices import steady_rounding
from entropy_hmc._graph.gradients import value_and_gradients
from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults, StateResults
from entropy_hmc._model.centring.blocks import placed
from entropy_hmc._model.check.comparison import Comparison
from entropy_hmc._model.distribution import DistributionModel
from entropy_hmc._run.launch import launch
from entropy_hmc._run.request import Request, complete_options
from entropy_hmc._seeds import as_seed
from entropy_hmc.drop_in._chains import State
from entropy_hmc.drop_in._joint import JointPosterior


class Warmed:
    """Chains after warm-up. Their state has one part, `[*chains, d]`, in the coordinates that warm-up chose."""

    def __init__(self, posterior: JointPosterior, chains: list[int], start: State | None, request: Request) -> None:
        self._posterior, self._chains = posterior, chains
        values = None if start is None else posterior.bijector.inverse(start)
        given = {} if start is None else dict(zip(posterior.bijector.names, tf.nest.flatten(values), strict=True))
        given = {name: tf.reshape(x, [math.prod(chains), *x.shape[len(chains) :]]) for name, x in given.items()}
        with steady_rounding():
            self._model = DistributionModel(posterior.model, None, given or None, math.prod(chains), allows_gaps=False)
            if self._model.layout.left_out or not self._model.spans.keys() <= set(posterior.bijector.names):
                raise ValueError("The model has parts that are not one tensor of continuous values.")
            run = launch(self._model, request)
        if run.snapshot.step < request.num_steps:
            raise KeyboardInterrupt
        position = run.snapshot.placed
        self.start = [tf.reshape(position.state, [*chains, -1])]
        self.learning, self._sites = position.learning._replace(sites=()), position.learning.sites
        self.is_settled = position.results.adaptation.is_settled

    def log_prob(self, state: tf.Tensor) -> tf.Tensor:
        u, observed = tf.reshape(state, [-1, state.shape[-1]]), self._model.observed
        centring = self._model.centring if self._sites else None
        value = centring.log_prob(u, observed, self._sites) if centring else self._model.log_prob(u, observed)
        return tf.reshape(value, self._chains)

    def comparison(self) -> Comparison:
        return self._model.comparison(self._sites)

    def as_written(self, state: State, results: EntropyAdaptiveHMCResults) -> tuple[State, EntropyAdaptiveHMCResults]:
        """The state and the results that a kernel on the posterior's own parts would have."""
        x, centring = tf.reshape(state[0], [-1, state[0].shape[-1]]), self._model.centring if self._sites else None
        if centring is not None and centring.names:
            point, local, _ = placed(x, self._sites)
            x = centring.partial.written(point, self._model.observed, local)
        elif centring is not None:
            x = placed(x, self._sites).point
        log_prob, gradients = value_and_gradients(lambda x: self._model.log_prob(x, self._model.observed), x)
        log_prob = tf.reshape(log_prob, self._chains)
        at = StateResults(log_prob, self._parts(gradients[0]))
        energy = results.energy + results.target_log_prob - log_prob
        return self._parts(x), results._replace(accepted_results=at, energy=energy)

    def _parts(self, x: tf.Tensor) -> State:
        pairs = zip(self._posterior.bijector.names, self._posterior.specs(self._chains), strict=True)
        return [
            tf.cast(tf.reshape(x[:, self._model.spans.get(name, slice(0))], spec.shape), spec.dtype)
            for name, spec in pairs
        ]


def warmed(
    posterior: JointPosterior, chains: list[int], start: State | None, seed: tf.Tensor, **options: Any
) -> Warmed | None:
    """None for a model that `sample()` refuses, such as one with NaN under a mask. TFP's density may still serve."""
    request = Request(options=complete_options(options), num_draws=0, seed=as_seed(np.asarray(seed)))
    try:
        return Warmed(posterior, chains, start, request)
    except (ValueError, TypeError):
        return None
