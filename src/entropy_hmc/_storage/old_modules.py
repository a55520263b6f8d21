"""A pickled fit or learning names its classes by module, so the modules of earlier releases still answer."""

import sys
import types
from typing import Any

from entropy_hmc._storage.kinds import KINDS

_MAPS = ["banded", "cholesky", "couplings", "diagonal", "flow", "low_rank", "serial"]
_MODULES = (
    ["_learning", "_settings", "_driver.report.fit", "_driver.predictive.origin", "_driver.models.centring.sites"]
    + [f"{package}.{name}" for package in ("_maps", "_preconditioners") for name in _MAPS]
    + [f"_maps.hierarchical.{name}" for name in ("hierarchy", "modulation", "square", "warp")]
)


def answer_for_old_modules(classes: dict[str, Any]) -> None:
    """Each of them, and each package above it, then holds these classes and the parts of a learning."""
    module = types.ModuleType("entropy_hmc._earlier_releases")
    vars(module).update(KINDS | classes, __path__=[])
    for path in (name.split(".") for name in _MODULES):
        for depth in range(len(path)):
            sys.modules[".".join(["entropy_hmc", *path[: depth + 1]])] = module
