"""A pickle names each class by its module. Loading one from an earlier release asks for modules that have moved."""

import importlib.abc
import importlib.machinery
import re
import types
from typing import Any

from entropy_hmc._core.maps import Banded, Cholesky, Diagonal, Flow, Hierarchical, LowRank
from entropy_hmc._core.plan import AdaptationSettings
from entropy_hmc._fit import Fit
from entropy_hmc._results.record import Origin
from entropy_hmc._storage.learning import KINDS

_MOVED = re.compile(
    r"entropy_hmc\.(_driver|_learning|_settings|_maps|_preconditioners|_results\.(fit|origin)"
    r"|_core\.(settings|maps\.(serial|couplings))|_model\.centring\.blocks)\b"
)
_CLASSES = (Fit, Origin, AdaptationSettings, Banded, Cholesky, Diagonal, Flow, Hierarchical, LowRank, *KINDS.values())


class MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """As the last of Python's finders, it is asked only for what does not exist."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(fullname, self, is_package=True) if _MOVED.match(fullname) else None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module).update(KINDS | {kind.__name__: kind for kind in _CLASSES})
