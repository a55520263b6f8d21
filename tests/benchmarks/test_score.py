"""The score that every sampler is given."""

import arviz
import numpy as np

from benchmarks import targets
from benchmarks.common.score import ess, score, split_r_hat


def autoregression(correlations, draws=2000, chains=8):
    """Stationary chains of unit variance, one coordinate for each correlation."""
    correlations = np.asarray(correlations)
    x = np.random.default_rng(0).normal(size=(draws, chains, len(correlations)))
    for i in range(1, draws):
        x[i] = correlations * x[i - 1] + np.sqrt(1 - correlations**2) * x[i]
    return x


def test_ess_and_r_hat_agree_with_arviz():
    draws = autoregression([-0.3, 0.0, 0.9])
    dataset = arviz.convert_to_dataset(draws.swapaxes(0, 1))
    np.testing.assert_allclose(ess(draws), arviz.ess(dataset, method="mean")["x"], rtol=0.05)  # their sums end apart
    np.testing.assert_allclose(split_r_hat(draws), arviz.rhat(dataset, method="split")["x"], rtol=1e-6)


def test_chains_that_only_flip_their_sign_score_badly():
    result = score(targets.load("iid10", backend="numpy"), autoregression([-0.99] * 10))
    assert result["ess_mean"] > 16_000 and result["ess"] < 300


def test_errors_are_in_reference_standard_deviations():
    target = targets.load("aniso100", backend="numpy")
    signs = np.resize([1.0, -1.0], 100)[:, None, None] * np.ones((1, 2, 1))
    result = score(target, (0.5 + 1.25 * signs) * target.moments[1])
    np.testing.assert_allclose([result["mean_error"], result["sd_error"]], [0.5, 0.25])


def test_stuck_or_infinite_chains_score_zero():
    target = targets.load("iid10", backend="numpy")
    assert score(target, np.ones((20, 2, 10)))["ess"] == score(target, np.full((20, 2, 10), np.inf))["ess"] == 0
