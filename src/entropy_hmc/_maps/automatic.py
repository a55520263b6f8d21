"""The structure that `preconditioner="auto"` starts with."""

from entropy_hmc._maps.base import Preconditioner
from entropy_hmc._maps.cholesky import Cholesky
from entropy_hmc._maps.low_rank import LowRank

# Each chain shows one direction a step, so this many dimensions a chain is what a default warm-up can fill in.
_DENSE_DIM_PER_CHAIN = 30
# Beyond this, the d³ of an update outweighs the gradients of most models.
_MAX_DENSE_DIM = 320
_ASSUMED_CHAINS = 10


def automatic_structure(dim: int, num_chains: int | None) -> Preconditioner:
    """Dense where it can be learnt, and low rank elsewhere. Warm-up later drops a dense factor that does not pay."""
    limit = min(_DENSE_DIM_PER_CHAIN * max(num_chains or _ASSUMED_CHAINS, 2), _MAX_DENSE_DIM)
    return Cholesky() if dim <= limit else LowRank()
