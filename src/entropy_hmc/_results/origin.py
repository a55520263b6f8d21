"""What a fit remembers of where its draws came from."""

from typing import Any, NamedTuple

import numpy as np


class Probe(NamedTuple):
    """One draw of all the latent parts, and each part's log density there. A model is known by it."""

    values: dict[str, np.ndarray]
    terms: dict[str, float]


class Origin(NamedTuple):
    model: Any = None  # As the user passed it to `sample`.
    omitted: tuple[str, ...] = ()  # The variables that `var_names` left out.
    # The model's own shape for each observed part that its data repeat. While there is a model, it is asked instead.
    repeated: dict[str, tuple[int, ...]] | None = None
    # What more draws need. Fits of format version 3 and earlier lack both.
    settings: dict[str, Any] | None = None
    last_step: dict[str, np.ndarray] | None = None  # The state, the density and its gradient, each [chains, ...].
    flow: Any = None  # A `Flow` with a function of the user's.
    probe: Probe | None = None  # Fits of release 0.3.0 and earlier lack it.

    def storable(self) -> "Origin":
        return self._replace(model=None, flow=None)
