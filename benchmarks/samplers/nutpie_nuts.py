"""nutpie's NUTS on one core. It calls the density back through Python, so its time here is not its best."""

import jax
import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks.common.score import DRAWS, PEER_WARM_UP, initial_points
from benchmarks.samplers import Run
from benchmarks.targets.base import Target


def sample(target: Target, start: np.ndarray, seed: int, adaptation: str) -> Run:
    """nutpie draws its own starts, from the same distribution, and integrates in float64 whatever the density uses."""
    value_and_grad = jax.jit(jax.value_and_grad(target.log_prob))

    def log_prob(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x)
        return float(value), np.array(grad, np.float64)

    model = from_pyfunc(
        target.dim,
        lambda: log_prob,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype("float64")],
        [(target.dim,)],
        ["x"],
        make_initial_point_fn=lambda seed: initial_points(target.dim, seed % 2**32, 1)[0],
    )
    trace = nutpie.sample(
        model,
        tune=PEER_WARM_UP,
        draws=DRAWS,
        chains=len(start),
        cores=1,
        seed=seed,
        progress_bar=False,
        adaptation=adaptation,
    )
    warm_up, kept = (int(trace[group]["n_steps"].sum()) for group in ("warmup_sample_stats", "sample_stats"))
    return Run(np.swapaxes(trace["posterior"]["x"].values, 0, 1), warm_up, kept)
