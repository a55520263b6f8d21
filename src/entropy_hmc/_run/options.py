"""The kernel's options as plain arrays, by which runs are compared."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf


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
        elif isinstance(value, Mapping) or hasattr(value, "_asdict"):
            children = (value if isinstance(value, Mapping) else value._asdict()).items()
        elif isinstance(value, list | tuple):
            label, children = f"{len(value)} items", enumerate(value)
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
