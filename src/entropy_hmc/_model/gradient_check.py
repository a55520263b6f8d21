"""Comparing a model's gradient with differences of its density, since TensorFlow drops a path without a word."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.operations import operation_kinds
from entropy_hmc._model.evaluation import Evaluation
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel

# Rounding, a jump and curvature each give errors that change with the step. A wrong gradient gives the same at both.
_STEPS = (0.004, 0.012)
_AGREEMENT = 0.2
# A gradient that is off by less than this share, as that of an ODE solver may be, costs a sampler little.
_TOLERANCE = 0.05
# A density is trusted to this many units in its last place.
_ROUNDING_ULPS = 4
# Each group of parts costs four evaluations.
_MAX_GROUPS = 6
_NUM_SHOWN = 5


def check_gradient(model: Model, evaluate: TracedModel, state: Any) -> Iterator[str]:
    """Yields a warning if the gradient in some part is wrong at most chains of `state`.

    Raises:
      ValueError: If the model also assigns to a variable. The chains share it, so then its density is wrong too.
    """
    names, rng, middle = list(model.spans), np.random.default_rng(0), evaluate(state)
    suspects: list[str] = []
    for group in np.array_split(names, min(len(names), _MAX_GROUPS)):
        direction = np.zeros_like(middle.gradient)
        for span in (model.spans[name] for name in group):
            direction[:, span] = rng.choice([-1, 1], direction[:, span].shape)
        try:
            is_wrong = _is_wrong(evaluate, state, middle, direction)
        except tf.errors.InvalidArgumentError:  # The model asserts a bound that is close by.
            continue
        if is_wrong.sum() > middle.is_finite.sum() / 2:
            suspects.extend(group)
    if not suspects:
        return
    shown = ", ".join(f"'{name}'" for name in suspects[:_NUM_SHOWN]) + (", …" if len(suspects) > _NUM_SHOWN else "")
    some = "some of " if len(names) > _MAX_GROUPS else ""
    text = f"The gradient does not match differences of the log density, in {some}{shown}."
    if "AssignVariableOp" in operation_kinds(evaluate.function.graph):
        raise ValueError(
            f"{text} The model assigns to a variable, which cuts the gradient and is shared by all chains. Pass the "
            "values as tensors instead, with `stateless_call` for a Keras network."
        )
    yield (
        f"{text} The chains may crawl. Look for tf.stop_gradient, rounding, a cast to an integer, NumPy code or a "
        "wrong tf.custom_gradient."
    )


def _is_wrong(evaluate: TracedModel, state: Any, middle: Evaluation, direction: np.ndarray) -> np.ndarray:
    epsilon = max(np.finfo(part.dtype.as_numpy_dtype).eps for part in tf.nest.flatten(state))
    errors, is_large = [], middle.is_finite
    for step in _STEPS:
        (ahead, there), (behind, back) = (_moved(state, sign * step * direction) for sign in (1, -1))
        high, low = evaluate(ahead), evaluate(behind)
        with np.errstate(all="ignore"):
            # Over so short a way, the rise lies between those that the gradients along it predict, even across a kink.
            terms = np.array([x.gradient for x in (low, middle, high)]) * (there - back)
            rise, predicted = high.log_prob.astype(float) - low.log_prob, terms.sum(-1)
            error = rise - predicted[1]
            noise = _ROUNDING_ULPS * epsilon * np.abs(middle.log_prob)
            allowed = np.ptp(predicted, axis=0) + noise + _TOLERANCE * np.linalg.norm(terms[1], axis=-1)
            is_large = is_large & (np.abs(error) > allowed)
        errors.append(error / step)
    with np.errstate(invalid="ignore"):
        return is_large & (np.abs(errors[0] - errors[1]) < _AGREEMENT * np.abs(errors[1]))


def _moved(state: Any, shift: np.ndarray) -> tuple[Any, np.ndarray]:
    """Returns the moved state, and its rows as they are after rounding."""
    parts = [part.numpy() for part in tf.nest.flatten(state)]
    shifts = np.split(shift, np.cumsum([part[0].size for part in parts])[:-1], 1)
    parts = [(part + x.reshape(part.shape)).astype(part.dtype) for part, x in zip(parts, shifts, strict=True)]
    rows = np.concatenate([part.reshape(len(part), -1) for part in parts], 1).astype(float)
    return tf.nest.pack_sequence_as(state, list(map(tf.constant, parts))), rows
