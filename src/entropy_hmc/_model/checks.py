"""The one check of all that rewrites a model: it must give what the model gives, one point at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._model.centring.blocks import placed
from entropy_hmc._model.centring.sites import Sites
from entropy_hmc._model.evaluation import Evaluation, differing_output
from entropy_hmc._model.model import Model
from entropy_hmc._model.rewrites import Misread, rewriting
from entropy_hmc._model.traced import TracedModel

# A difference below this many nats, or this share of a gradient, biases nothing that a run could measure.
SLACK = 1e-3
_CHECKED_CHAINS = 4


def check_batching(model: Model, traced: TracedModel, state: Any) -> None:
    """At a state in the written coordinates."""
    if model.vectorised is not None and model.vectorised.is_trusted:
        few = tf.nest.map_structure(lambda x: x[:_CHECKED_CHAINS], state)
        try:
            batched = Evaluation(*(x[:_CHECKED_CHAINS] for x in traced(state)))
        except tf.errors.OpError as error:
            model.one_by_one(state)  # If the fault is the model's own, this raises it.
            raise Misread("batching", f"it raised {type(error).__name__}") from error
        _compare("batching", model.one_by_one, few, batched)


def check_centring(model: Model, u: tf.Tensor, sites: Sites) -> None:
    """The density in u must be the written one times a Jacobian, which is measured here."""
    assert model.centring is not None
    if not (inner := model.centring.partial).names:
        return
    with rewriting("centring"):
        point, local, _ = placed(u[:_CHECKED_CHAINS], sites)
        seen = inner.evidence(point, local)
        if inner.is_trusted:
            _compare("batching", lambda x: inner.one_by_one(x, local), point, Evaluation(seen.log_prob, seen.gradient))
        log_jacobian, error = inner.measured_log_jacobian(point[:1], local.map(lambda x: x[:1]))
        if np.isfinite(log_jacobian + error):
            written = tf.constant(seen.written[:1], u.dtype)
            _compare("centring", model.one_by_one, written, Evaluation(seen.log_prob[:1] - log_jacobian), error)


def _compare(
    name: str, evaluate: Callable[[Any], Evaluation], state: Any, rewritten: Evaluation, error: float = 0
) -> None:
    if output := differing_output(evaluate, state, rewritten, SLACK + error):
        raise Misread(name, f"it changed the {output}")
