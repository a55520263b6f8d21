"""Sites: one Gaussian pseudo-observation for each element, which stands in for all that lies below it in the model."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Sites(NamedTuple):
    """Each element x has the pseudo-likelihood exp(pull·x − precision·x²/2). Zeros give the non-centred form."""

    precision: Any  # [d]
    pull: Any  # [d], the precision times the mean
    blocks: Any = ()  # The `Blocks` that come first, and that make these two depend on the point.

    def map(self, function: Callable[[Any], Any]) -> "Sites":
        return Sites(function(self.precision), function(self.pull))
