"""A model for each kind of map, written once for TensorFlow and JAX. None needs a file."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.targets.base import Array, Ops, Target

Model = tuple[Target, dict[str, Any]]  # the density, and the kernel's options for it
ROWS, COLUMNS = 300, 10  # of the crossed design
# Of a program's draws, at most so many evenly spaced coordinates are kept, so that thousands of chains fit in memory.
KEPT = 20


def regression(ops: Ops) -> Model:
    """5000 rows and 100 correlated covariates: matrix products, and a dense factor."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((5000, 100)) + rng.standard_normal((5000, 1))
    y = design @ rng.standard_normal(100) + rng.standard_normal(5000)
    covariance = np.linalg.inv(design.T @ design + np.eye(100))
    moments = covariance @ design.T @ y, np.sqrt(np.diag(covariance))
    design, y = ops.const(design.T), ops.const(y)

    def log_prob(x: Array) -> Array:
        return -(ops.sum((ops.dot(x, design) - y) ** 2) + ops.sum(x * x)) / 2

    return Target(100, log_prob, moments=moments), {"preconditioner": "linear"}


def series(ops: Ops) -> Model:
    """A stationary AR(1): the banded solve."""

    def log_prob(x: Array) -> Array:
        return -(x[..., 0] ** 2 + ops.sum((x[..., 1:] - 0.9 * x[..., :-1]) ** 2) / (1 - 0.9**2)) / 2

    return Target(500, log_prob, moments=(np.zeros(500), np.ones(500))), {"preconditioner": "banded"}


def funnel(ops: Ops) -> Model:
    """The hierarchical map."""

    def log_prob(x: Array) -> Array:
        return -(x[..., 0] ** 2 + ops.sum(x[..., 1:] ** 2) * ops.exp(-x[..., 0]) + 49 * x[..., 0]) / 2

    return Target(50, log_prob, moments=(np.zeros(50), np.r_[1, np.full(49, np.exp(0.25))])), {}


def banana(ops: Ops) -> Model:
    """The flow."""

    def log_prob(x: Array) -> Array:
        return -ops.sum(x[..., :4] ** 2 + (x[..., 4:] - x[..., :4] ** 2 / 2) ** 2) / 2

    moments = np.repeat([0, 0.5], 4), np.repeat([1, 1.5**0.5], 4)
    return Target(8, log_prob, moments=moments), {"preconditioner": "flow", "num_adaptation_steps": 2000}


def crossed_table() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(0, 0.7, (ROWS, 1)) + rng.normal(0, 0.5, COLUMNS) + rng.normal(1, 1, (ROWS, COLUMNS))


def crossed(ops: Ops) -> Model:
    """The closed-form map. The state is the mean, two log scales, and the non-centred effects of columns and rows."""
    y = ops.const(crossed_table())

    def log_prob(x: Array) -> Array:
        columns = x[..., :1] + ops.exp(x[..., 1:2]) * x[..., 3:-ROWS]
        rows = ops.exp(x[..., 2:3]) * x[..., -ROWS:]
        return -(ops.sum(x * x) + ops.sum(ops.sum((y - rows[..., :, None] - columns[..., None, :]) ** 2))) / 2

    return Target(3 + COLUMNS + ROWS, log_prob), {"preconditioner": "linear"}


MODELS: dict[str, Callable[[Ops], Model]] = {x.__name__: x for x in (regression, series, funnel, banana, crossed)}


def kept_coordinates(dim: int) -> np.ndarray:
    """The first few, which are the scales where there are any, and some of the rest."""
    return np.union1d(np.arange(3), np.linspace(0, dim - 1, KEPT - 2).astype(int))
