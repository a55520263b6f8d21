"""Chains that keep apart from the majority, as in a minor mode, where one step size and one map cannot suit both.

The kernel's own rescue goes by the density alone, and needs a gap that no healthy chain shows. Under sites the density
also holds a Jacobian that may close that gap. A host can look at where each chain has been.
"""

import numpy as np

from entropy_hmc._model.centring.refit import spread_of

# An outlier chain has stayed this many robust standard deviations from the median, on one side and in one coordinate.
_FAR = 5.0
# So few draws of a chain do not tell that from a visit to a tail.
_LEAST_DRAWS = 14


@np.errstate(all="ignore")
def are_apart(draws: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For each chain. `owners` names the chain of each row of `draws` [..., rows, k], and names each at least once."""
    scores = (draws - np.median(draws, -2, keepdims=True)) / spread_of(draws)[..., None, :]

    def is_apart(own: np.ndarray) -> np.ndarray:
        return (own.shape[-2] > _LEAST_DRAWS) & ((own.min(-2) > _FAR) | (own.max(-2) < -_FAR)).any(-1)

    return np.stack([is_apart(scores[..., owners == chain, :]) for chain in np.unique(owners)], -1)


def chain_heights(log_prob: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Each chain's mean of `log_prob` [..., rows], less the median chain's. One draw would hide a shallow mode."""
    means = np.stack([log_prob[..., owners == chain].mean(-1) for chain in np.unique(owners)], -1)
    return means - np.median(means, -1, keepdims=True)


def donors_for(is_apart: np.ndarray, heights: np.ndarray, least_gap: float) -> np.ndarray:
    """For each chain that is apart and lies so far below the median, one that is not apart. For the others, -1."""
    is_outlier = is_apart & (heights < -least_gap)
    order = np.argsort(np.where(is_apart, np.inf, -heights), -1)
    turns = (np.cumsum(is_outlier, -1) - 1) % np.maximum((~is_apart).sum(-1, keepdims=True), 1)
    return np.where(is_outlier, np.take_along_axis(order, turns, -1), -1)
