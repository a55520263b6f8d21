"""Nests of tensors as arrays named by their field paths, which survive a reordering of the fields."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def map_with_path(function: Callable[[str, Any], Any], structure: Any, path: str) -> Any:
    """Returns `structure` with each leaf replaced by `function("path/field/index", leaf)`."""
    if isinstance(structure, Mapping):
        mapped = {key: map_with_path(function, child, f"{path}/{key}") for key, child in structure.items()}
        return type(structure)(mapped)  # type: ignore[call-arg]
    if isinstance(structure, list | tuple):
        keys = getattr(structure, "_fields", range(len(structure)))
        children = [map_with_path(function, child, f"{path}/{key}") for key, child in zip(keys, structure, strict=True)]
        return type(structure)(*children) if hasattr(structure, "_fields") else type(structure)(children)
    return function(path, structure)


def arrays_by_path(structure: Any, path: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    map_with_path(lambda name, leaf: arrays.setdefault(name, np.asarray(leaf)), structure, path)
    return arrays


def under(arrays: Mapping[str, np.ndarray], path: str) -> dict[str, np.ndarray]:
    """Returns the arrays below `path`, named relative to it."""
    return {name.removeprefix(f"{path}/"): array for name, array in arrays.items() if name.startswith(f"{path}/")}
