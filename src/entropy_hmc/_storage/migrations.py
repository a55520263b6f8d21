"""Bring what an older format version stored up to the current one."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from entropy_hmc._storage.archive import under

# Versions 1 and 2 stored the kernel's results by their field paths. What is not named here was output only.
_RENAMED = {
    "accepted_results/target_log_prob": "log_prob",
    "accepted_results/grads_target_log_prob/": "gradient/",
    "counts/": "",
    "adaptation/workings/": "scratch/",
    "adaptation/": "",
}
# They stored no layout for the learning either, but each kind had a field that no other did.
_KIND_BY_FIELD = {
    "centre": "Learning",
    "scale": "DiagonalFactor",
    "lower": "CholeskyFactor",
    "band": "BandedFactor",
    "base": "LowRankFactor",
    "layers": "Couplings",
    "hidden_kernel": "Layers",
    "0": "tuple",
}


def migrate_state(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a checkpoint's `state.npz`."""
    header, arrays = dict(header), dict(arrays)
    if header["version"] < 2:
        # No potential is below this level, so the run keeps the schedule that it began with.
        for name, like in list(arrays.items()):
            if name.endswith("/results/adaptation/workings/residual"):
                workings = name.removesuffix("/residual")
                arrays[f"{workings}/arrival/level"] = np.full_like(like, np.finfo(like.dtype).min)
                arrays[f"{workings}/arrival/delay"] = np.zeros_like(like)
    if header["version"] < 3:
        arrays = {_renamed(name): array for name, array in arrays.items()}
        header["layout"] = _guessed_layout(under(arrays, "replicas/0/learning"))
    return header, arrays


def _renamed(name: str) -> str:
    for old, new in _RENAMED.items():
        name = re.sub(f"^(replicas/\\d+)/results/{old}", f"\\1/{new}", name)
    return name


def _guessed_layout(arrays: Mapping[str, np.ndarray]) -> Any:
    fields = dict.fromkeys(name.partition("/")[0] for name in arrays)
    kind = next((_KIND_BY_FIELD[field] for field in fields if field in _KIND_BY_FIELD), "unknown")
    return {"type": kind, "fields": {x: None if x in arrays else _guessed_layout(under(arrays, x)) for x in fields}}
