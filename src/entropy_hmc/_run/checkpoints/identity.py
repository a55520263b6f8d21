"""Whether two runs are the same: the kernel's options as plain arrays, and a checkpoint's model, data and options.

Graphs and last digits change with the machine and with TensorFlow, so nothing is compared bit for bit. A model is
known by what it computes at the stored points, within its own rounding error.
"""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._machine import ULPS
from entropy_hmc._nests import children_of


class Description(NamedTuple):
    """Options by path. `is_complete` is false if one is a function or variable, which can change behind our back."""

    entries: dict[str, np.ndarray]
    is_complete: bool

    def digest(self) -> str:
        digest = hashlib.sha256()
        for path, value in sorted(self.entries.items()):
            digest.update(repr((path, value.dtype, value.shape)).encode() + value.tobytes())
        return digest.hexdigest()


def describe(options: Mapping[str, Any]) -> Description:
    """Gives every container an entry too, so that two descriptions that differ do so at a path that both have."""
    entries: dict[str, np.ndarray] = {}
    opaque: list[Any] = []

    def add(path: str, value: Any) -> None:
        children: Any = ()
        label: Any = type(value).__name__
        if value is None:
            label = "None"
        elif isinstance(value, str | bool | int | float | np.generic | np.ndarray | tf.Tensor | tf.Variable):
            label = value
        elif dataclasses.is_dataclass(value):
            children = [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]
        elif (nested := children_of(value)) is not None:
            label, children = f"{len(value)} items" if type(value) in (list, tuple) else label, nested.items()
        elif isinstance(value, tf.linalg.LinearOperator):
            children = [(key, child) for key, child in value.parameters.items() if key != "name"]
        else:
            label = "function" if callable(value) else label
            opaque.append(value)
        if isinstance(value, tf.Variable):
            opaque.append(value)
        entries[path] = np.asarray(label)
        for key, child in children:
            add(f"{path}.{key}", child)

    for name, option in options.items():
        if name not in ("target_log_prob_fn", "name"):
            add(name, option)
    return Description(entries, is_complete=not opaque)


def differing_input(stored: Mapping[str, np.ndarray], current: Mapping[str, np.ndarray]) -> str | None:
    """Describes the first entry that both have and that differs. Options that a later release adds do not count."""
    for name, old in stored.items():
        new = current.get(name, old)
        if not _is_same_input(old, new):
            return f"{name} was {old}, and is now {new}" if old.ndim == new.ndim == 0 else f"{name} has other values"
    return None


def _is_same_input(old: np.ndarray, new: np.ndarray) -> bool:
    """Data that was itself computed, with a logarithm for instance, can round otherwise on another machine."""
    if old.shape != new.shape or (old.dtype.kind in "US") != (new.dtype.kind in "US"):
        return False
    if old.dtype.kind != "f" or new.dtype.kind != "f":
        return np.array_equal(old, new)
    tolerance = ULPS * max(np.finfo(old.dtype).eps, np.finfo(new.dtype).eps)
    finite = np.abs(old[np.isfinite(old)])
    return np.allclose(old, new, tolerance, tolerance * np.median(finite) if finite.size else 0, equal_nan=True)
