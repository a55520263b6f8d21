"""With default options, `sample` finds known posteriors and warns about the ones that it cannot."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special
from support.problems import assert_moments, quiet_sample

import entropy_hmc as eh

tfd = tfp.distributions
Root = tfd.JointDistributionCoroutine.Root


@pytest.mark.slow
def test_eight_schools_matches_its_posterior_by_quadrature():
    y = np.array([28, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15, 10, 16, 11, 9, 11, 10, 18], np.float32)

    @tfd.JointDistributionCoroutine
    def schools():
        mu = yield Root(tfd.Normal(0.0, 5.0, name="mu"))
        tau = yield Root(tfd.HalfCauchy(0.0, 5.0, name="tau"))
        z = yield Root(tfd.Normal(tf.zeros(8), 1.0, name="z"))
        theta = yield tfd.Deterministic(mu + tau * z, name="theta")
        yield tfd.Normal(theta, sigma, name="y")

    fit = quiet_sample(schools, {"y": y})

    mu, tau = np.linspace(-20, 30, 301)[:, None, None], np.linspace(0.02, 79.98, 2000)[:, None]
    total = sigma**2 + tau**2
    log_weight = -(mu**2) / 50 - np.log1p(tau**2 / 25) - ((y - mu) ** 2 / total + np.log(total)).sum(-1)[..., None] / 2
    weight = special.softmax(log_weight)
    theta = (y * tau**2 + mu * sigma**2) / total
    for name, value, variance in (("mu", mu, 0), ("tau", tau, 0), ("theta", theta, (tau * sigma) ** 2 / total)):
        mean = (weight * value).sum((0, 1))
        assert_moments(fit, name, mean, np.sqrt((weight * ((value - mean) ** 2 + variance)).sum((0, 1))))
    assert list(fit.draws) == ["mu", "tau", "z", "theta"]
    assert fit.draws["theta"].shape == (1000, 10, 8) and fit.draws["theta"].dtype == np.float32
    assert all(text.startswith("Divergences") for text in fit.warnings) and fit.stats["has_divergence"].mean() < 0.01


@pytest.mark.slow
def test_a_regression_on_pandas_columns_in_raw_units_matches_least_squares():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"year": rng.integers(1950, 2020, 400), "area": rng.uniform(40, 250, 400)})
    table["price"] = -1.5e6 + 800 * table["year"] + 2500 * table["area"] + 4e4 * rng.standard_normal(400)

    @tfd.JointDistributionCoroutineAutoBatched
    def prices():
        beta = yield tfd.Normal(np.zeros(3), [1e8, 1e5, 1e5], name="beta")
        noise = yield tfd.HalfNormal(np.float64(1e6), name="noise")
        yield tfd.Normal(beta[0] + beta[1] * table["year"] + beta[2] * table["area"], noise, name="price")

    fit = quiet_sample(prices, {"price": table["price"]})

    # Under priors this wide the posterior is that of flat ones: a Student t around least squares.
    design = np.c_[np.ones(400), table[["year", "area"]]]
    estimate, (squares,), _, _ = np.linalg.lstsq(design, table["price"])
    variance = squares / (400 - 3 - 3)
    assert_moments(fit, "beta", estimate, np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design))))
    noise = np.sqrt(squares / 2) * np.exp(special.gammaln(197.5) - special.gammaln(198))
    assert_moments(fit, "noise", noise, np.sqrt(variance - noise**2))
    assert fit.warnings == []


def hard_ground(kind):
    """Three bad posteriors behind one variable, so that they share a compiled program."""

    def log_prob(x):
        first, rest = x[..., 0], tf.reduce_sum(x[..., 1:] ** 2, -1)
        funnel = -(first**2) / 18 - 4.5 * first - rest * tf.exp(-first * kind[0]) / 2
        two_modes = -((tf.abs(first) - 12) ** 2 + rest) / 2
        return kind[0] * funnel + kind[1] * two_modes - kind[2] * rest / 2

    return log_prob


KIND = tf.Variable([1.0, 0.0, 0.0], dtype=tf.float64)


@pytest.mark.slow
def test_a_chain_that_starts_outside_the_support_is_rescued_and_named():
    KIND.assign([0.0, 1.0, 0.0])
    start = 12 * np.eye(10)[[0] * 10]
    start[3] = np.nan
    fit = quiet_sample(hard_ground(KIND), initial_state=start, max_leapfrog_steps=128)
    assert_moments(fit, "x", 12 * np.eye(10)[0], np.ones(10))
    (text,) = fit.warnings
    assert text.startswith("Rescued") and "chain 3 " in text


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(3), ids=["centred funnel", "two modes", "flat direction"])
def test_hard_ground_raises_warnings(kind):
    KIND.assign(np.eye(3)[kind])
    start = np.random.default_rng(0).uniform(-2, 2, (10, 10))
    options = {"max_leapfrog_steps": 128, "preconditioner": "auto" if kind else "linear"}  # "auto" solves the funnel
    with pytest.warns(UserWarning) as issued:
        fit = eh.sample(hard_ground(KIND), initial_state=start, seed=0, progress=False, **options)
    assert [str(warning.message) for warning in issued if warning.category is UserWarning] == fit.warnings
    assert any(text.startswith("R-hat") and "x[0]" in text for text in fit.warnings)
    assert np.isfinite(fit.draws["x"]).all()


@pytest.mark.slow
def test_a_posterior_that_is_only_skewed_gets_the_hierarchical_map_and_both_its_tails():
    fit = quiet_sample(tfd.JointDistributionNamed({"x": tfd.Gamma(np.full(3, 0.7), 1)}))
    assert fit.preconditioner == "hierarchical" and not fit.warnings
    ranks = special.gammainc(0.7, fit.draws["x"])
    for is_beyond in (ranks < 0.01, ranks > 0.99):
        by_chain = is_beyond.mean(0).ravel()
        assert abs(by_chain.mean() - 0.01) < 4 * by_chain.std(ddof=1) / np.sqrt(by_chain.size) < 0.005
