"""Maps q = T(z) under which the target is close to a standard normal. The dynamics know only `chart_at`."""

import tensorflow as tf

from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.banded import Banded
from entropy_hmc._core.maps.base import Chart, LinearChart, Preconditioner
from entropy_hmc._core.maps.cholesky import Cholesky
from entropy_hmc._core.maps.diagonal import Diagonal
from entropy_hmc._core.maps.flow import Flow, FlowChart
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchical, HierarchicalChart
from entropy_hmc._core.maps.linear import Linear
from entropy_hmc._core.maps.low_rank import LowRank

PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    kind.name: kind for kind in (Linear, Diagonal, Cholesky, Banded, LowRank, Hierarchical, Flow)
}


def chart_at(learning: Learning, structure: Preconditioner | None, position: tf.Tensor) -> Chart:
    """The learnt map around some positions. `structure` is only for a user's bijector, which cannot be stored."""
    linear = (learning.factor, learning.centre, position)
    if learning.flow:
        return FlowChart(structure if isinstance(structure, Flow) else Flow(), learning.flow, *linear)
    return HierarchicalChart(learning.hierarchy, LinearChart(*linear)) if learning.hierarchy else LinearChart(*linear)
