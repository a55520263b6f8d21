"""Chains that keep apart from the majority, as in a minor mode, where one step size and one map cannot suit both.

The kernel's own rescue goes by the density alone, and needs a gap that no healthy chain shows. Under sites the density
also holds a Jacobian that may close that gap. A host can look at where each chain has been.
"""

import numpy as np

from entropy_hmc._model.centring.refit import spread_of

# A stray has stayed this many robust standard deviations from the median, on one side and in one coordinate.
_FAR = 5.0
# Fewer draws of a chain than this do not tell that from a visit to a tail.
_LEAST_DRAWS = 14


@np.errstate(all="ignore")
def are_apart(now: np.ndarray, recent: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each chain of `now` [..., chains, k]. `owners` names the chain of each row of `recent` [..., rows, k]."""
    middle, spread = np.median(recent, -2, keepdims=True), spread_of(recent)[..., None, :]
    scores = np.moveaxis((np.concatenate([now, recent], -2) - middle) / spread, -2, 0)
    count = now.shape[-2]
    low, high = scores[:count].copy(), scores[:count].copy()
    np.minimum.at(low, owners, scores[count:])
    np.maximum.at(high, owners, scores[count:])
    is_known = np.bincount(owners, minlength=count) >= _LEAST_DRAWS
    return is_known & np.moveaxis((low > _FAR) | (high < -_FAR), 0, -2).any(-1)


def choose_donors(is_apart: np.ndarray, log_prob: np.ndarray, least_gap: float) -> np.ndarray:
    """For each chain that is apart and lies so far below the median, one that is not apart. For the others, -1."""
    is_stray = is_apart & (log_prob < np.median(log_prob, -1, keepdims=True) - least_gap)
    order = np.argsort(np.where(is_apart, np.inf, -log_prob), -1)
    turns = (np.cumsum(is_stray, -1) - 1) % np.maximum((~is_apart).sum(-1, keepdims=True), 1)
    return np.where(is_stray, np.take_along_axis(order, turns, -1), -1)
