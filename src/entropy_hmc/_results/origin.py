"""What a fit remembers of where its draws came from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Origin(NamedTuple):
    model: Any = None  # As the user passed it to `sample`.
    omitted: tuple[str, ...] = ()  # The variables that `var_names` left out.
    # The model's own shape for each observed part that its data repeat. While there is a model, it is asked instead.
    repeated: dict[str, tuple[int, ...]] | None = None
    # What more draws need. Fits of format version 3 and earlier lack both.
    settings: dict[str, Any] | None = None
    last_step: dict[str, np.ndarray] | None = None  # The state, the density and its gradient, each [chains, ...].
    flow: Any = None  # A `Flow` with a function of the user's.
    has_changed: Callable[[], bool] | None = None  # Whether the arrays that the model reads have, since the fit.

    def storable(self) -> "Origin":
        return self._replace(model=None, flow=None, has_changed=None)
