"""Posteriors from posteriordb, with the moments of its reference draws."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.targets.base import Array, Ops, Target, log_jacobian_of_sigmoid, normal, sigmoid
from benchmarks.targets.posteriordb import read_posterior


def exp_last(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x[..., :-1], np.exp(x[..., -1:])], -1)


def eight_schools(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "eight_schools-eight_schools_noncentered")
    y, sigma = o.const(data["y"]), o.const(data["sigma"])

    def log_prob(x: Array) -> Array:
        z, mu, log_tau = x[..., :8], x[..., 8], x[..., 9]
        theta = z * o.exp(log_tau)[..., None] + mu[..., None]
        prior = -0.5 * (mu / 5) ** 2 + log_tau - o.log(1 + o.exp(2 * log_tau) / 25)
        return prior - 0.5 * o.sum(z**2 + ((y - theta) / sigma) ** 2)

    def report(x: np.ndarray) -> np.ndarray:
        x = exp_last(x)
        return np.concatenate([x[..., :8] * x[..., 9:] + x[..., 8:9], x[..., 8:]], -1)

    return Target(10, log_prob, report=report, moments=moments)


def linear_regression(
    o: Ops, design: Array, y: Array, log_prior: Callable[[Array, Array], Array], moments: tuple[np.ndarray, np.ndarray]
) -> Target:
    """Coefficients, then the log of the noise scale."""
    design, y = o.const(design.T), o.const(y)

    def log_prob(x: Array) -> Array:
        beta, log_sigma = x[..., :-1], x[..., -1]
        return normal(o, y - o.dot(beta, design), log_sigma) + log_sigma + log_prior(beta, o.exp(log_sigma))

    return Target(design.shape[0] + 1, log_prob, report=exp_last, moments=moments)


def earnings(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "earnings-earn_height")
    design = np.c_[np.ones_like(data["height"]), data["height"]]
    return linear_regression(o, design, data["earn"], lambda beta, sigma: 0.0, moments)


def kilpisjarvi(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "kilpisjarvi_mod-kilpisjarvi")
    loc, scale = o.const([data["pmualpha"], data["pmubeta"]]), o.const([data["psalpha"], data["psbeta"]])
    design = np.c_[np.ones_like(data["x"]), data["x"]]
    return linear_regression(o, design, data["y"], lambda b, s: -0.5 * o.sum(((b - loc) / scale) ** 2), moments)


def diamonds(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "diamonds-diamonds")
    design = np.c_[data["X"][:, 1:] - data["X"][:, 1:].mean(0), np.ones_like(data["Y"])]

    def log_prior(beta: Array, sigma: Array) -> Array:
        student = -2 * o.log((1 + ((beta[..., -1] - 8) / 10) ** 2 / 3) * (1 + (sigma / 10) ** 2 / 3))
        return student - 0.5 * o.sum(beta[..., :-1] ** 2)

    return linear_regression(o, design, data["Y"], log_prior, moments)


def autoregression(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "arK-arK")
    y, order = data["y"], int(data["K"])
    design = np.c_[np.ones(len(y) - order), np.stack([y[order - k : -k] for k in range(1, order + 1)], 1)]
    return linear_regression(
        o, design, y[order:], lambda b, s: -0.005 * o.sum(b**2) - o.log(1 + (s / 2.5) ** 2), moments
    )


def gp_poisson(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "gp_pois_regr-gp_pois_regr")
    gaps, jitter = (data["x"][:, None] - data["x"]) ** 2, 1e-10 * np.eye(11)
    counts, squared, nugget = o.const(data["k"]), o.const(gaps), o.const(jitter)

    def log_prob(x: Array) -> Array:
        log_rho, log_alpha, z = x[..., 0], x[..., 1], x[..., 2:]
        kernel = o.exp(2 * log_alpha[..., None, None] - 0.5 * squared * o.exp(-2 * log_rho)[..., None, None])
        f = o.sum(o.cholesky(kernel + nugget) * z[..., None, :])
        prior = 25 * log_rho - 4 * o.exp(log_rho) + log_alpha - o.exp(2 * log_alpha) / 8
        return prior + o.sum(counts * f - o.exp(f) - 0.5 * z**2)

    def report(x: np.ndarray) -> np.ndarray:
        rho, alpha = np.exp(x[..., :1, None]), np.exp(x[..., 1:2, None])
        f = np.linalg.cholesky(alpha**2 * np.exp(-0.5 * gaps / rho**2) + jitter) @ x[..., 2:, None]
        return np.concatenate([rho, alpha, f], -2)[..., 0]

    return Target(13, log_prob, report=report, moments=moments)


def gaussian_mixture(o: Ops, folder: Path) -> Target:
    data, moments = read_posterior(folder, "low_dim_gauss_mix-low_dim_gauss_mix")
    y = o.const(data["y"])

    def log_prob(x: Array) -> Array:
        mu1, log_gap, log_s1, log_s2, logit = (x[..., i : i + 1] for i in range(5))
        mu2 = mu1 + o.exp(log_gap)
        one = -o.softplus(-logit) - log_s1 - 0.5 * ((y - mu1) * o.exp(-log_s1)) ** 2
        two = -o.softplus(logit) - log_s2 - 0.5 * ((y - mu2) * o.exp(-log_s2)) ** 2
        prior = -(mu1**2 + mu2**2 + o.exp(2 * log_s1) + o.exp(2 * log_s2)) / 8 + 5 * log_jacobian_of_sigmoid(o, logit)
        return o.sum(one + o.softplus(two - one)) + o.sum(prior + log_gap + log_s1 + log_s2)

    def report(x: np.ndarray) -> np.ndarray:
        mu1, gap, s1, s2, logit = np.moveaxis(x, -1, 0)
        return np.stack([mu1, mu1 + np.exp(gap), np.exp(s1), np.exp(s2), sigmoid(logit)], -1)

    return Target(5, log_prob, report=report, moments=moments)


def garch(o: Ops, folder: Path) -> Target:
    """GARCH(1, 1), whose density runs a loop."""
    data, moments = read_posterior(folder, "garch-garch11")
    y, first = o.const(data["y"]), float(data["sigma1"]) ** 2

    def log_prob(x: Array) -> Array:
        mu, log_a0, u, v = (x[..., i] for i in range(4))
        a1, b1 = o.exp(-o.softplus(-u)), o.exp(-o.softplus(u) - o.softplus(-v))
        squared = (y - mu[..., None]) ** 2
        drive = o.moveaxis(o.exp(log_a0)[..., None] + a1[..., None] * squared[..., :-1], -1, 0)
        variance = o.moveaxis(o.scan(lambda s, d: d + b1 * s, drive, first + 0 * mu), 0, -1)
        jacobian = log_a0 + log_jacobian_of_sigmoid(o, u) + log_jacobian_of_sigmoid(o, v) - o.softplus(u)
        return jacobian - 0.5 * (squared[..., 0] / first + o.sum(o.log(variance) + squared[..., 1:] / variance))

    def report(x: np.ndarray) -> np.ndarray:
        a1 = sigmoid(x[..., 2])
        return np.stack([x[..., 0], np.exp(x[..., 1]), a1, (1 - a1) * sigmoid(x[..., 3])], -1)

    return Target(4, log_prob, report=report, moments=moments)
