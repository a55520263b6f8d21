"""Fits of made-up draws, for tests that need no sampler."""

import pathlib

import numpy as np

import entropy_hmc as eh
from entropy_hmc._results.record import Origin, check_labels

LEARNING = pathlib.Path(__file__).parents[1] / "storage" / "fixtures" / "version_2" / "diagonal.npz"


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape or (500, 4))


def autoregressive(correlations, num_draws=500, num_chains=4, seed=0):
    """Standard normal chains in equilibrium, [draw, chain, scalar]."""
    rho = np.asarray(correlations)
    x = normal(num_draws, num_chains, len(rho), seed=seed)
    for step in range(1, num_draws):
        x[step] = rho * x[step - 1] + np.sqrt(1 - rho**2) * x[step]
    return x


def sound_stats(shape):
    stats = {name: np.zeros(shape, bool) for name in ("has_divergence", "is_capped")}
    stats |= {name: np.full(shape, 0.8) for name in ("accept_prob", "step_size", "trajectory_length", "entropy")}
    energy = normal(*shape, seed=99)
    return stats | {"energy": energy, "target_log_prob": -energy, "leapfrogs_taken": np.full(shape, 3, np.int32)}


def made_up_fit(draws, model=None, observed=None, omitted=(), coords=None, dims=None):
    observed = {name: np.asarray(value) for name, value in (observed or {}).items()}
    shapes = {name: x.shape[2:] for name, x in draws.items()} | {name: x.shape for name, x in observed.items()}
    labels, shape = check_labels(coords, dims, shapes), next(iter(draws.values())).shape[:2]
    return eh.Fit(
        draws=draws,
        warnings=[],
        is_partial=False,
        stats=sound_stats(shape),
        warmup_stats=sound_stats((7, shape[1])),
        observed=observed,
        learning=eh.load_learning(LEARNING),
        preconditioner="diagonal",
        coords=labels.coords,
        dims=labels.dims,
        _origin=Origin(model, tuple(omitted)),
    )
