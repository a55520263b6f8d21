"""Deciding whether a checkpoint belongs to this model, these data and these settings.

Graphs and last digits change with the machine and with TensorFlow, so nothing is compared bit for bit. A model is
known by what it computes at the stored points, within its own rounding error.
"""

from collections.abc import Mapping

import numpy as np

# Data that was itself computed, with a logarithm for instance, can differ by this much between machines.
_INPUT_ULPS = 16


def differing_input(stored: Mapping[str, np.ndarray], current: Mapping[str, np.ndarray]) -> str | None:
    """Describes the first entry that both have and that differs. Options that a later release adds do not count."""
    for name, old in stored.items():
        new = current.get(name, old)
        if not _is_same_input(old, new):
            return f"{name} was {old}, and is now {new}" if old.ndim == new.ndim == 0 else f"{name} has other values"
    return None


def _is_same_input(old: np.ndarray, new: np.ndarray) -> bool:
    if old.shape != new.shape or (old.dtype.kind in "US") != (new.dtype.kind in "US"):
        return False
    if old.dtype.kind != "f" or new.dtype.kind != "f":
        return np.array_equal(old, new)
    tolerance = _INPUT_ULPS * max(np.finfo(old.dtype).eps, np.finfo(new.dtype).eps)
    finite = np.abs(old[np.isfinite(old)])
    return np.allclose(old, new, tolerance, tolerance * np.median(finite) if finite.size else 0, equal_nan=True)
