"""What warm-up learnt, in a file of its own."""

import os
import pathlib
from typing import Any

import tensorflow as tf

from entropy_hmc._driver.report.fit import Fit
from entropy_hmc._driver.storage.archive import read_archive, refusal, write_archive
from entropy_hmc._driver.storage.paths import arrays_by_path
from entropy_hmc._learning import Learning
from entropy_hmc._preconditioners import FACTOR_TYPES
from entropy_hmc._results import find_learning


def save_learning(path: str | os.PathLike[str], source: Any) -> None:
    """Writes what warm-up learnt to the file `path`, atomically and without pickle.

    Args:
      path: The file to write, by convention with the suffix ".npz".
      source: A `Fit`, kernel results at any depth of wrapping, or a `Learning`.
    """
    learning = learning_of(source)
    write_archive(pathlib.Path(path), "learning", {"layout": _layout(learning)}, arrays_by_path(learning, "learning"))


def load_learning(path: str | os.PathLike[str]) -> Learning:
    """Reads a file that `save_learning` wrote.

    Give the result to `sample` or to the kernel as `warm_start`, with `num_adaptation_steps=0` to skip warm-up.

    Raises:
      ValueError: If the file is damaged, of another kind, or from a newer release.
    """
    path = pathlib.Path(path)
    header, arrays = read_archive(path, "learning")
    types = {**FACTOR_TYPES, "Learning": Learning}

    def build(layout: Any, name: str) -> Any:
        if layout is None:
            return tf.constant(arrays[name])
        children = {key: build(child, f"{name}/{key}") for key, child in layout["fields"].items()}
        if layout["type"] in ("tuple", "list"):
            return (tuple if layout["type"] == "tuple" else list)(children.values())
        return types[layout["type"]](**children)

    try:
        return build(header["layout"], "learning")
    except (KeyError, TypeError) as error:
        raise refusal(
            path, f"holds a structure that this release does not know ({error})", "Upgrade entropy-hmc"
        ) from None


def learning_of(source: Any) -> Learning:
    return source.learning if isinstance(source, Fit) else find_learning(source)


def _layout(structure: Any) -> Any:
    """The names of the containers' types and fields, with None for a tensor."""
    if not isinstance(structure, list | tuple):
        return None
    keys = getattr(structure, "_fields", range(len(structure)))
    fields = {str(key): _layout(child) for key, child in zip(keys, structure, strict=True)}
    return {"type": type(structure).__name__, "fields": fields}
