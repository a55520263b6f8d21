"""`preconditioner="linear"`: the linear structure that suits the size of the state and what warm-up finds."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.base import Factor, Preconditioner
from entropy_hmc._core.maps.cholesky import Cholesky
from entropy_hmc._core.maps.low_rank import LowRank, with_directions

# Each chain shows one direction a step, so this many dimensions a chain is what a default warm-up can fill in.
_DENSE_DIM_PER_CHAIN = 30
# Beyond this, the d³ of an update outweighs the gradients of most models.
MAX_AUTOMATIC_DENSE_DIM = 320
# Ten chains in lockstep cost little more than one, and give R-hat enough to compare.
DEFAULT_NUM_CHAINS = 10


def is_dense_learnable(dim: int, num_chains: int | None) -> bool:
    return dim <= min(_DENSE_DIM_PER_CHAIN * max(num_chains or DEFAULT_NUM_CHAINS, 2), MAX_AUTOMATIC_DENSE_DIM)


@dataclasses.dataclass(frozen=True)
class Linear(Preconditioner):
    """Dense where that can be learnt, and low rank elsewhere.

    Warm-up drops a dense factor's correlations if they do not pay, and gives a low-rank one a band if they do.
    """

    name = "linear"
    chooses_structure = True

    def first_factor(self, scale: tf.Tensor, num_chains: int | None) -> Factor:
        if is_dense_learnable(scale.shape[-1], num_chains):
            return Cholesky().from_scale(scale)
        return with_directions(BandedFactor.empty(scale, 1), scale, LowRank.rank)

    def from_scale(self, scale: tf.Tensor) -> Factor:
        return self.first_factor(scale, None)

    def from_matrix(self, matrix: tf.Tensor) -> Factor:
        return Cholesky().from_matrix(matrix)
