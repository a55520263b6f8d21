"""Bring what an older format version stored up to the current one."""

from collections.abc import Mapping

import numpy as np


def migrate_state(version: int, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint's `state.npz`."""
    migrated = dict(arrays)
    if version < 2:
        # No potential is below this level, so the run keeps the schedule that it began with.
        for name, like in arrays.items():
            if name.endswith("/results/adaptation/workings/residual"):
                workings = name.removesuffix("/residual")
                migrated[f"{workings}/arrival/level"] = np.full_like(like, np.finfo(like.dtype).min)
                migrated[f"{workings}/arrival/delay"] = np.zeros_like(like)
    return migrated
