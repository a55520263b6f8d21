"""The names by which files know the parts of a learning. They, and each part's fields, are part of the format."""

from typing import Any

from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.cholesky import CholeskyFactor
from entropy_hmc._core.maps.couplings import Couplings, Layers
from entropy_hmc._core.maps.diagonal import DiagonalFactor
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy, NonlinearWeights
from entropy_hmc._core.maps.hierarchical.modulation import Modulation
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.maps.hierarchical.warp import Warp
from entropy_hmc._core.maps.low_rank import LowRankFactor
from entropy_hmc._core.maps.serial import SerialFactor
from entropy_hmc._model.centring.blocks import Blocks, Group
from entropy_hmc._model.centring.sites import Sites

KINDS: dict[str, Any] = {
    "Learning": Learning,
    "DiagonalFactor": DiagonalFactor,
    "CholeskyFactor": CholeskyFactor,
    "BandedFactor": BandedFactor,
    "LowRankFactor": LowRankFactor,
    "Couplings": Couplings,
    "Layers": Layers,
    "SerialFactor": SerialFactor,
    "SquareFactor": SquareFactor,
    "Hierarchy": Hierarchy,
    "Bends": NonlinearWeights,
    "Warp": Warp,
    "Modulation": Modulation,
    "Sites": Sites,
    "Blocks": Blocks,
    "Group": Group,
}
_NAMES = {kind: name for name, kind in KINDS.items()} | {tuple: "tuple", list: "list"}


def layout_of(structure: Any) -> Any:
    """The names of the containers' kinds and fields, with None for a tensor."""
    if not isinstance(structure, list | tuple):
        return None
    keys = getattr(structure, "_fields", range(len(structure)))
    fields = {str(key): layout_of(child) for key, child in zip(keys, structure, strict=True)}
    return {"type": _NAMES[type(structure)], "fields": fields}
