"""What warm-up learnt, in a file. The names of its parts, and each part's fields, belong to the format."""

import os
import pathlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learning import Learning, without_idle_map
from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.cholesky import CholeskyFactor
from entropy_hmc._core.maps.diagonal import DiagonalFactor
from entropy_hmc._core.maps.flow import Couplings, Layers
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy, NonlinearWeights
from entropy_hmc._core.maps.hierarchical.modulation import Modulation
from entropy_hmc._core.maps.hierarchical.necks import Necks
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.maps.hierarchical.warp import Warp
from entropy_hmc._core.maps.low_rank import LowRankFactor
from entropy_hmc._kernel.results import find_learning
from entropy_hmc._model.centring.sites import Blocks, Group, Sites
from entropy_hmc._nests import children_of
from entropy_hmc._storage.archive import arrays_by_path, read_archive, refusal, write_archive

KINDS: dict[str, Any] = {
    "Learning": Learning,
    "DiagonalFactor": DiagonalFactor,
    "CholeskyFactor": CholeskyFactor,
    "BandedFactor": BandedFactor,
    "LowRankFactor": LowRankFactor,
    "Couplings": Couplings,
    "Layers": Layers,
    "SquareFactor": SquareFactor,
    "Hierarchy": Hierarchy,
    "Bends": NonlinearWeights,
    "Necks": Necks,
    "Warp": Warp,
    "Modulation": Modulation,
    "Sites": Sites,
    "Blocks": Blocks,
    "Group": Group,
}
_NAMES = {kind: name for name, kind in KINDS.items()} | {tuple: "tuple", list: "list"}
KINDS["SerialFactor"] = BandedFactor  # as versions 3 and 4 name a band that warm-up chose


def layout_of(structure: Any) -> Any:
    """The names of the containers' kinds and fields, with None for a tensor."""
    if (children := children_of(structure)) is None:
        return None
    return {"type": _NAMES[type(structure)], "fields": {str(key): layout_of(x) for key, x in children.items()}}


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
