"""Everything that is asked of ArviZ, whose 0.23 and 1.x differ."""

import types
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

# ArviZ needs this many draws per chain for R-hat and ESS.
MIN_DRAWS = 4

_SAMPLE_STATS = {
    "lp": "target_log_prob",
    "diverging": "has_divergence",
    "energy": "energy",
    "acceptance_rate": "accept_prob",
    "n_steps": "leapfrogs_taken",
    "step_size": "step_size",
}
_DIAGNOSTICS: dict[str, tuple[str, dict[str, Any]]] = {
    "mcse_mean": ("mcse", {"method": "mean"}),
    "mcse_sd": ("mcse", {"method": "sd"}),
    "ess_bulk": ("ess", {"method": "bulk"}),
    "ess_tail": ("ess", {"method": "tail", "prob": (0.05, 0.95)}),
    "r_hat": ("rhat", {"method": "rank"}),
}
DIAGNOSTIC_NAMES = tuple(_DIAGNOSTICS)


def import_arviz() -> types.ModuleType:
    """Imports ArviZ on first use, without 0.23's notice about 1.x, which is not addressed to our users."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def as_scalars(draws: Mapping[str, np.ndarray]) -> tuple[list[str], np.ndarray]:
    """Returns labels such as "theta[2, 0]" and the draws [draw, chain, scalar]."""
    labels = [
        f"{name}{list(index) if index else ''}"
        for name, array in draws.items()
        for index in np.ndindex(array.shape[2:])
    ]
    columns = [array.reshape(*array.shape[:2], int(np.prod(array.shape[2:]))) for array in draws.values()]
    return labels, np.concatenate(columns, -1)


def is_varying(scalars: np.ndarray) -> np.ndarray:
    """False for scalars that are fixed up to rounding, such as the diagonal of a correlation matrix."""
    with np.errstate(invalid="ignore"):
        return np.ptp(scalars, (0, 1)) > 16 * np.finfo(scalars.dtype).eps * np.abs(scalars[0, 0])


def diagnose(scalars: np.ndarray, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Returns ArviZ's diagnostics for draws [draw, chain, scalar], with NaN where they are not defined."""
    arviz = import_arviz()
    table = {name: np.full(scalars.shape[-1], np.nan) for name in names}
    varying = is_varying(scalars)
    if len(scalars) < MIN_DRAWS or not varying.any():
        return table
    by_chain = scalars[..., varying].swapaxes(0, 1).astype(np.float64)
    for name in names:
        function, keywords = _DIAGNOSTICS[name]
        draws = by_chain
        if function == "rhat" and len(draws) == 1:  # ArviZ wants two chains: a lone chain's halves stand in.
            draws = draws[0, : len(scalars) // 2 * 2].reshape(2, len(scalars) // 2, -1)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore", RuntimeWarning)
            table[name][varying] = getattr(arviz, function)(_from_dict({"posterior": {"x": draws}}), **keywords)["x"]
    return table


def to_arviz(draws: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], observed: Mapping[str, Any]) -> Any:
    groups = {
        "posterior": {name: array.swapaxes(0, 1) for name, array in draws.items()},
        "sample_stats": {name: stats[ours].swapaxes(0, 1) for name, ours in _SAMPLE_STATS.items()},
    }
    return _from_dict({**groups, "observed_data": dict(observed)} if observed else groups)


def _from_dict(groups: Mapping[str, Any]) -> Any:
    arviz = import_arviz()
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is a normal way to run this sampler.
        warnings.filterwarnings("ignore", ".*(More chains|chain dimension to be longer)")
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
