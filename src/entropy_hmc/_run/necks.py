"""Telling from a few gradients that a model is a non-centred hierarchy, before any program is compiled for it.

Such a model has effects loc + scale·z with a standard normal z. As the scale goes to zero the data lose their hold on
z, whose gradient becomes that of its prior. Whatever this misses is left to the survey of the draws in warm-up.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.operations import is_plain
from entropy_hmc._model.traced import TracedModel

# The unconstrained value at which a scale is as good as zero, even if it is the log of a variance.
_DEPTH = -32.0
# Only this many coordinates are tried. Those of the smallest parts come first, since scales are few.
_MAX_CANDIDATES = 100
# The data's pull on an effect is at least the first at an ordinary point, and at most the second in the neck.
_LEAST_PULL, _MOST_PULL = 1e-3, 1e-5
_MIN_EFFECTS = 3
# The data lose their hold too as the precision of their noise goes to zero. But there the log density falls by half a
# unit for each observation and each unit of the log precision, while a scale's falls by what its prior says: about one.
_MAX_SLOPE = 4.0


def has_neck(traced: TracedModel, state: Any, spans: dict[str, slice]) -> bool:
    """Whether some coordinate scales several standard normal ones. Only the shapes and dtypes of `state` are read."""
    if not is_plain(traced.function.graph):  # A solver may never return from so extreme a point.
        return False
    parts = tf.nest.flatten(state)
    sizes = [part.shape[1:].num_elements() for part in parts]
    rng = np.random.default_rng(0)
    point = rng.uniform(0.25, 0.75, sum(sizes)) * rng.choice([-1, 1], sum(sizes))

    def gradients(coordinates: np.ndarray, values: Any) -> np.ndarray:
        """At `point` with one coordinate replaced, for as many as there are chains."""
        rows = np.tile(point, (parts[0].shape[0], 1))
        rows[np.arange(len(coordinates)), coordinates] = values
        pieces = zip(np.split(rows, np.cumsum(sizes)[:-1], 1), parts, strict=True)
        tensors = [tf.constant(piece.reshape(part.shape), part.dtype) for piece, part in pieces]
        return traced(tf.nest.pack_sequence_as(state, tensors)).gradient[: len(coordinates)]

    def finds_scale(coordinates: np.ndarray, is_held: np.ndarray) -> bool:
        deep = gradients(coordinates, _DEPTH)
        is_scale = np.sum(is_held & (np.abs(deep + point) < _MOST_PULL), 1) >= _MIN_EFFECTS
        if not is_scale.any():
            return False
        own = np.arange(len(coordinates)), coordinates
        # Extrapolated back to zero, which takes out the slope of a log-normal prior.
        slope = 2 * gradients(coordinates, _DEPTH / 2)[own] - deep[own]
        return bool(np.any(is_scale & (np.abs(slope) < _MAX_SLOPE)))

    ranges = sorted((range(sum(sizes))[span] for span in spans.values()), key=len)
    candidates = np.array([i for span in ranges for i in span[:_MAX_CANDIDATES]][:_MAX_CANDIDATES], int)
    batches = np.split(candidates, range(parts[0].shape[0], len(candidates), parts[0].shape[0]))
    try:
        with np.errstate(all="ignore"):
            is_held = np.abs(gradients(np.zeros(1, int), point[0])[0] + point) > _LEAST_PULL
            return any(finds_scale(batch, is_held) for batch in batches)
    except tf.errors.InvalidArgumentError:  # A matrix that is singular there, say.
        return False
