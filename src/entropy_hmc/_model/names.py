"""Values by name."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import did_you_mean

Data = Mapping[str, Any]


def flatten_named(structure: Any, prefix: str = "") -> dict[str, Any]:
    """Returns the leaves of a nest by dotted name, in the order in which the user wrote them."""
    if isinstance(structure, Mapping):
        children = list(structure.items())
    elif hasattr(structure, "_fields"):
        children = list(zip(structure._fields, structure, strict=True))
    elif isinstance(structure, list | tuple):
        children = [(index if prefix else f"x{index}", child) for index, child in enumerate(structure)]
    else:
        return {prefix or "x": structure}
    leaves = {}
    for key, child in children:
        leaves.update(flatten_named(child, f"{prefix}.{key}" if prefix else str(key)))
    return leaves


def select_names(var_names: Any, names: Collection[str]) -> list[str]:
    """Returns the chosen ones of `names`, in their own order. "outer" stands for all of "outer.inner"."""
    if var_names is None:
        return list(names)
    wanted = list(var_names) if np.iterable(var_names) and not isinstance(var_names, str) else [var_names]
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise ValueError(f"`var_names` must hold one or more of the names {list(names)}, but it is {var_names!r}.")
    chosen: set[str] = set()
    for name in wanted:
        matches = [known for known in names if known == name or known.startswith(f"{name}.")]
        if not matches:
            guess = did_you_mean(name, names)
            raise ValueError(f"`var_names` names '{name}', which is not among the variables {list(names)}.{guess}")
        chosen.update(matches)
    return [name for name in names if name in chosen]


def pack_named(structure: Any, leaves: Mapping[str, Any], name: str) -> Any:
    """The inverse of `flatten_named`."""
    positions = tf.nest.pack_sequence_as(structure, list(range(len(tf.nest.flatten(structure)))))
    keys = {position: key for key, position in flatten_named(positions, name).items()}
    return tf.nest.map_structure(lambda position: leaves[keys[position]], positions)
