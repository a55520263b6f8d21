"""Targets that need no data."""

import numpy as np

from benchmarks.targets.base import Array, Ops, Target


def independent_gaussian(o: Ops, dim: int, decades: float) -> Target:
    """Variances spread evenly on a log scale from 1 to 10^decades."""
    variance = np.logspace(0, decades, dim)
    precision = o.const(1 / variance)
    moments = np.zeros(dim), variance**0.5
    return Target(dim, lambda x: -0.5 * o.sum(x**2 * precision), "diagonal", moments, is_separable=True)


def correlated_gaussian(o: Ops) -> Target:
    grid = np.linspace(0, 4, 51)
    covariance = np.exp(-0.5 * (grid[:, None] - grid) ** 2 / 0.4**2) + 0.01 * np.eye(51)
    precision = o.const(np.linalg.inv(covariance))
    moments = np.zeros(51), np.diag(covariance) ** 0.5
    return Target(51, lambda x: -0.5 * o.sum(x * o.dot(x, precision)), moments=moments)


def cox_process(o: Ops, side: int) -> Target:
    """A log-Gaussian Cox process on a square grid, with counts simulated from the model."""
    dim = side**2
    cells = np.indices((side, side)).reshape(2, -1).T
    covariance = 1.91 * np.exp(-np.linalg.norm(cells[:, None] - cells, axis=-1) * 33 / side)
    mean, rng = float(np.log(126) - 1.91 / 2), np.random.RandomState(dim)
    counts = o.const(rng.poisson(np.exp(mean + np.linalg.cholesky(covariance) @ rng.randn(dim)) / dim))
    inverse = np.linalg.inv(covariance)
    precision = o.const(inverse)

    def log_prob(x: Array) -> Array:
        return o.sum(counts * x - o.exp(x) / dim - 0.5 * (x - mean) * o.dot(x - mean, precision))

    return Target(dim, log_prob, metric=inverse + np.diag(np.exp(mean + np.diag(covariance)) / dim))


def banana(o: Ops) -> Target:
    def log_prob(x: Array) -> Array:
        return -0.5 * (x[..., 0] ** 2 / 100 + (x[..., 1] + 0.1 * (x[..., 0] ** 2 - 100)) ** 2)

    return Target(2, log_prob, "flow", (np.zeros(2), np.array([10, 201**0.5])))


def funnel(o: Ops) -> Target:
    """Neal's funnel: a neck v ~ N(0, 3²), then nine coordinates of variance exp(v).

    Only the neck has reference moments: the others' variance rests on draws too rare for any run to estimate.
    """

    def log_prob(x: Array) -> Array:
        neck = x[..., 0]
        return -(neck**2) / 18 - 4.5 * neck - 0.5 * o.sum(x[..., 1:] ** 2) * o.exp(-neck)

    return Target(10, log_prob, "flow", (np.zeros(1), np.array([3.0])), report=lambda x: x[..., :1])
