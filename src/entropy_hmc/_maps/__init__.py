"""The structures that a preconditioner can have. A new one is a file here and an entry in `PRECONDITIONERS`."""

from entropy_hmc._maps.banded import Banded, BandedFactor
from entropy_hmc._maps.base import Preconditioner
from entropy_hmc._maps.cholesky import Cholesky, CholeskyFactor
from entropy_hmc._maps.couplings import Couplings, Layers
from entropy_hmc._maps.diagonal import Diagonal, DiagonalFactor
from entropy_hmc._maps.flow import Flow
from entropy_hmc._maps.low_rank import LowRank, LowRankFactor

PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    kind.name: kind for kind in (Diagonal, Cholesky, Banded, LowRank, Flow)
}

# The named tuples that stored learning may hold.
FACTOR_TYPES = {
    kind.__name__: kind for kind in (DiagonalFactor, CholeskyFactor, BandedFactor, LowRankFactor, Couplings, Layers)
}
