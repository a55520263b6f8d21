"""The names by which files know the parts of a learning. They, and each part's fields, are part of the format."""

from typing import Any

from entropy_hmc._driver.models.centring import Sites
from entropy_hmc._learning import Learning
from entropy_hmc._maps.banded import BandedFactor
from entropy_hmc._maps.cholesky import CholeskyFactor
from entropy_hmc._maps.couplings import Couplings, Layers
from entropy_hmc._maps.diagonal import DiagonalFactor
from entropy_hmc._maps.hierarchical.hierarchy import Bends, Hierarchy
from entropy_hmc._maps.hierarchical.modulation import Modulation
from entropy_hmc._maps.hierarchical.square import SquareFactor
from entropy_hmc._maps.hierarchical.warp import Warp
from entropy_hmc._maps.low_rank import LowRankFactor
from entropy_hmc._maps.serial import SerialFactor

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
    "Bends": Bends,
    "Warp": Warp,
    "Modulation": Modulation,
    "Sites": Sites,
}
_NAMES = {kind: name for name, kind in KINDS.items()} | {tuple: "tuple", list: "list"}


def layout_of(structure: Any) -> Any:
    """The names of the containers' kinds and fields, with None for a tensor."""
    if not isinstance(structure, list | tuple):
        return None
    keys = getattr(structure, "_fields", range(len(structure)))
    fields = {str(key): layout_of(child) for key, child in zip(keys, structure, strict=True)}
    return {"type": _NAMES[type(structure)], "fields": fields}
