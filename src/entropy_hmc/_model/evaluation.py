"""A model at one point for each chain, and whether it is still the one that a stored evaluation was made of.

Last digits change with the machine, the batch and the compiler, so the model's own rounding is allowed for.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

# Rounding error is measured by moving the point this many units in the last place, in a few random directions.
_NUDGE_ULPS, _NUM_NUDGES = 4, 4
# The largest of a few trials underestimates the worst case, and another machine sums in another order.
_SAFETY_FACTOR = 16
# A model that differs by less than this many nats, or this share of a gradient, is as good as the same.
SLACK = 1e-3
_FIELD_NAMES = ("log density", "gradient", "constrained values")


class Evaluation(NamedTuple):
    log_prob: np.ndarray  # [chains]
    gradient: Any = None  # [chains, d]
    values: Any = None  # [chains, number of constrained scalars]

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.log_prob) & np.isfinite(self.gradient).all(1)


def side_by_side(parts: Any) -> tf.Tensor:
    """From a nest of [chains, ...] to [chains, d]."""
    return tf.concat([tf.reshape(x, [x.shape[0] or tf.shape(x)[0], -1]) for x in tf.nest.flatten(parts)], 1)


def as_rows(parts: Any) -> tf.Tensor:
    """The leaves of a nest of [chains, ...], side by side in float64."""
    return side_by_side([tf.cast(tf.convert_to_tensor(part), tf.float64) for part in tf.nest.flatten(parts)])


def from_rows(rows: Any, like: Any) -> Any:
    """Undoes `as_rows`, for any number of chains."""
    parts = tf.nest.flatten(like)
    pieces = tf.split(rows, [math.prod(part.shape[1:]) for part in parts], 1)
    leaves = [
        tf.cast(tf.reshape(x, [len(rows), *part.shape[1:]]), part.dtype) for x, part in zip(pieces, parts, strict=True)
    ]
    return tf.nest.pack_sequence_as(like, leaves)


@np.errstate(all="ignore")
def differing_output(
    evaluate: Callable[[Any], Evaluation], state: Any, other: Evaluation, slack: float = 0.0
) -> str | None:
    """Names the first output at `state` that differs from `other`'s by more than rounding and this share of a unit."""
    epsilon = max(np.finfo(part.dtype.as_numpy_dtype).eps for part in tf.nest.flatten(state))
    rng, share = np.random.default_rng(0), max(np.sqrt(epsilon), slack)

    def nudge(part: tf.Tensor) -> tf.Tensor:
        return part * tf.constant(1 + _NUDGE_ULPS * epsilon * rng.choice([-1, 1], part.shape), part.dtype)

    nudged = functools.cache(lambda: [evaluate(tf.nest.map_structure(nudge, state)) for _ in range(_NUM_NUDGES)])
    for index, (name, old, new) in enumerate(zip(_FIELD_NAMES, other, evaluate(state), strict=True)):
        if old is None or new is None:
            continue
        size = np.nan_to_num(np.abs(old), posinf=0).max(0)
        # A log density has an arbitrary offset, so a share of its size would let real differences through.
        floor = share * (size + slack * size.max(initial=0)) if index else share
        excess = np.where(np.isfinite(old) | np.isfinite(new), np.abs(new - old), 0) - floor
        if np.all(excess <= _SAFETY_FACTOR * epsilon * size):
            continue
        noise = np.nan_to_num(np.abs(np.array([trial[index] for trial in nudged()]) - new)).max((0, 1))
        if not np.all(excess <= _SAFETY_FACTOR * (noise + epsilon * size)):
            return name
    return None
