"""What warm-up learnt, in a file of its own."""

import os
import pathlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learning import Learning, without_idle_map
from entropy_hmc._kernel.results import find_learning
from entropy_hmc._storage.archive import read_archive, refusal, write_archive
from entropy_hmc._storage.kinds import KINDS, layout_of
from entropy_hmc._storage.paths import arrays_by_path


def save_learning(path: str | os.PathLike[str], source: Any) -> None:
    """Writes what warm-up learnt to the file `path`, atomically and without pickle.

    Args:
      path: The file to write, by convention with the suffix ".npz".
      source: A `Fit`, kernel results at any depth of wrapping, or a `Learning`.
    """
    write_archive(pathlib.Path(path).expanduser(), "learning", *learning_entries(learning_of(source)))


def load_learning(path: str | os.PathLike[str]) -> Learning:
    """Reads a file that `save_learning` wrote.

    Give the result to `sample` or to the kernel as `warm_start`, with `num_adaptation_steps=0` to skip warm-up.

    Raises:
      ValueError: If the file is damaged, of another kind, or from a newer release.
    """
    path = pathlib.Path(path).expanduser()
    return learning_from(path, *read_archive(path, "learning"))


def learning_entries(learning: Learning) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What any stored file holds of a learning: entries of its header, and arrays."""
    return {"layout": layout_of(learning)}, arrays_by_path(learning, "learning")


def learning_from(path: pathlib.Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Learning:
    """The inverse of `learning_entries`, for a file of any format version."""

    def build(layout: Any, name: str) -> Any:
        if layout is None:
            return tf.constant(arrays[name])
        children = {key: build(child, f"{name}/{key}") for key, child in layout["fields"].items()}
        if layout["type"] in ("tuple", "list"):
            return (tuple if layout["type"] == "tuple" else list)(children.values())
        return KINDS[layout["type"]](**children)

    try:
        return build(header["layout"], "learning")
    except (KeyError, TypeError) as error:
        raise refusal(
            path, f"holds a structure that this release does not know ({error})", "Upgrade entropy-hmc"
        ) from None


def learning_of(source: Any) -> Learning:
    """The learning of a `Fit`, or of kernel results."""
    return without_idle_map(find_learning(getattr(source, "learning", source)))
