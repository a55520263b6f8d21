"""The samplers that are compared, by name.

Each module has `sample(target, start, seed, **options) -> Run` and imports what it needs at its top, so that importing
the module keeps import time off the clock.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np


class Run(NamedTuple):
    draws: np.ndarray  # [draw, chain, dim], after warm-up
    warmup_grads: int  # gradient evaluations, summed over chains
    grads: int


@dataclasses.dataclass(frozen=True)
class Sampler:
    backend: str
    module: str
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    requires: tuple[str, ...] = ()  # packages that the library does not depend on


PRODUCT = "entropy_hmc"
SAMPLERS = {
    PRODUCT: Sampler("tf", "entropy"),
    "numpyro_diag": Sampler("jax", "numpyro_nuts", {"dense": False}, ("jax", "numpyro", "pandas")),
    "numpyro_dense": Sampler("jax", "numpyro_nuts", {"dense": True}, ("jax", "numpyro", "pandas")),
    "nutpie_diag": Sampler("jax", "nutpie_nuts", {"adaptation": "diag"}, ("jax", "nutpie", "pandas")),
    "nutpie_low_rank": Sampler("jax", "nutpie_nuts", {"adaptation": "low_rank"}, ("jax", "nutpie", "pandas")),
    "tfp_nuts": Sampler("tf", "tfp_nuts"),
    "tfp_snaper": Sampler("tf", "tfp_snaper"),
}
