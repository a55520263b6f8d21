"""Finding a point with a finite density and gradient for every chain."""

from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.maps import transform_at
from entropy_hmc._kernel.results import find_learning
from entropy_hmc._model.gradient_check import check_gradient
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel

# A prior draw is tried too for this many attempts. After that it is unlikely to succeed where the others have failed.
PRIOR_ATTEMPTS = 20
# Two starts may be in different modes if the density at one of these points between them is below both by this much,
_BETWEEN = (0.25, 0.5, 0.75)
_VALLEY_DEPTH = 5.0
# and the lower mode may have mass if it is within this much per dimension: it would have to be e¹⁰ times as wide.
_MAX_DROP = 10.0


def find_start(model: Model, evaluate: TracedModel, state: Any, rng: np.random.Generator, is_learnt: bool) -> Any:
    """Keeps each chain of `state` that is usable and not beaten by a prior draw, and retries the others.

    A chain for which nothing is found stays where it is, for the kernel to rescue and the warnings to name. What
    is wrong with the gradient at the starts joins the model's warnings.
    """
    score = _score(evaluate, state)
    attempt = 0
    is_open = ~np.isfinite(score) if is_learnt else np.ones(len(score), bool)
    proposal = None
    while is_open.any():
        from_prior = model.prior_start(rng) if attempt < PRIOR_ATTEMPTS else None
        for candidate in (proposal, from_prior):
            if candidate is not None:
                candidate_score = _score(evaluate, candidate)
                is_better = is_open & (candidate_score > score)
                if candidate is from_prior:
                    is_better ^= is_open & _spared(evaluate, state, from_prior, score, candidate_score)
                state, score = _where(is_better, candidate, state), np.where(is_better, candidate_score, score)
        is_open = ~np.isfinite(score)
        attempt += 1
        proposal = model.propose_start(rng, attempt) if is_open.any() else None
        if proposal is None:
            break
    if is_open.all():
        raise ValueError(f"Found no starting point. {model.explain_bad_start(state)}")
    model.warnings += tuple(check_gradient(model, evaluate, state))
    return state


def start_from_learning(state: tf.Tensor, results: Any, structure: Any, rng: np.random.Generator) -> tf.Tensor:
    """Draws from the map that a warm start describes, since there may be no warm-up in which to travel there."""
    learning = find_learning(results)
    shape = [*learning.centre.shape[:-1], -1, state.shape[-1]]
    noise = tf.constant(rng.standard_normal(state.shape).reshape(shape), state.dtype)
    transform = transform_at(learning, structure, tf.broadcast_to(learning.centre[..., None, :], noise.shape))
    return tf.reshape(transform.at(noise - transform.origin).position, state.shape)


def _spared(
    evaluate: TracedModel, state: tf.Tensor, from_prior: tf.Tensor, score: np.ndarray, prior_score: np.ndarray
) -> np.ndarray:
    """Marks up to half of the chains, which keep the lower of their two starts since it seems to be in another mode.

    Were it dropped, the chains would agree and nothing would warn. A log-concave posterior has no such start.
    """
    with np.errstate(invalid="ignore"):
        is_close = np.abs(score - prior_score) < _MAX_DROP * state.shape[1]
    if not is_close.any():
        return is_close
    lowest = np.min([_score(evaluate, state + share * (from_prior - state)) for share in _BETWEEN], 0)
    is_apart = is_close & (lowest < np.minimum(score, prior_score) - _VALLEY_DEPTH)
    return is_apart & (np.cumsum(is_apart) <= len(score) // 2)


def _score(evaluate: TracedModel, state: Any) -> np.ndarray:
    evaluation = evaluate(state)
    return np.where(evaluation.is_finite, evaluation.log_prob, -np.inf)


def _where(by_chain: np.ndarray, chosen: Any, other: Any) -> Any:
    return tf.nest.map_structure(
        lambda a, b: tf.where(by_chain.reshape([-1] + [1] * (a.shape.rank - 1)), a, b), chosen, other
    )
