"""Deciding whether a checkpoint belongs to this model, these data and these settings.

Graphs and last digits change with the machine and with TensorFlow, so nothing is compared bit for bit. A model is
known by what it computes at the stored points, within its own rounding error.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._model.traced import Evaluation, TracedModel

# Rounding error is measured by moving the point this many units in the last place, in a few random directions.
_NUDGE_ULPS = 4
_NUM_NUDGES = 4
# The largest of a few trials underestimates the worst case, and another machine sums in another order.
_SAFETY_FACTOR = 16
# Data that was itself computed, with a logarithm for instance, can differ by this much between machines.
_INPUT_ULPS = 16

_FIELD_NAMES = ("log density", "gradient", "constrained values")


def differing_input(stored: Mapping[str, np.ndarray], current: Mapping[str, np.ndarray]) -> str | None:
    """Describes the first entry that both have and that differs. Options that a later release adds do not count."""
    for name, old in stored.items():
        new = current.get(name, old)
        if not _is_same_input(old, new):
            return f"{name} was {old}, and is now {new}" if old.ndim == new.ndim == 0 else f"{name} has other values"
    return None


def differing_output(evaluate: TracedModel, state: Any, stored: Evaluation) -> str | None:
    """Names the first of the model's outputs at `state` that differs from the stored one by more than rounding."""
    epsilon = max(np.finfo(part.dtype.as_numpy_dtype).eps for part in tf.nest.flatten(state))
    rng = np.random.default_rng(0)

    def nudge(part: tf.Tensor) -> tf.Tensor:
        return part * tf.constant(1 + _NUDGE_ULPS * epsilon * rng.choice([-1, 1], part.shape), part.dtype)

    current = evaluate(state)
    nudged = [evaluate(tf.nest.map_structure(nudge, state)) for _ in range(_NUM_NUDGES)]
    for name, old, new, *trials in zip(_FIELD_NAMES, stored, current, *nudged, strict=True):
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.abs(np.array(trials) - new)).max((0, 1))
            size = np.nan_to_num(np.abs(old)).max(0)
            # A log density has an arbitrary offset, so a share of its size would let real differences through.
            floor = np.sqrt(epsilon) * (1 if old.ndim == 1 else size)
            tolerance = _SAFETY_FACTOR * (noise + epsilon * size) + floor
            if not np.all((np.abs(new - old) <= tolerance) | (new == old) | (np.isnan(new) & np.isnan(old))):
                return name
    return None


def _is_same_input(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape or (old.dtype.kind in "US") != (new.dtype.kind in "US"):
        return False
    if old.dtype.kind != "f" or new.dtype.kind != "f":
        return np.array_equal(old, new)
    tolerance = _INPUT_ULPS * max(np.finfo(old.dtype).eps, np.finfo(new.dtype).eps)
    finite = np.abs(old[np.isfinite(old)])
    return np.allclose(old, new, tolerance, tolerance * np.median(finite) if finite.size else 0, equal_nan=True)
