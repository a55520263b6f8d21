"""Warm-up finds what it should, and the draws have the known moments."""

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import assert_finite, assert_moments, chain, in_mode, run, standard_normal, starts, tfb

import entropy_hmc as eh

DIM = 12
SCALES = np.logspace(-1, 2, DIM)
LAGS = np.abs(np.arange(DIM)[:, None] - np.arange(DIM))
CORRELATIONS = {"diagonal": np.eye(DIM), "cholesky": 0.7 * np.cos(LAGS) + 0.3 * np.eye(DIM), "banded": 0.9**LAGS}
CORRELATIONS["low_rank"] = 0.9 + 0.1 * np.eye(DIM)
COVARIANCES = {name: SCALES[:, None] * matrix * SCALES for name, matrix in CORRELATIONS.items()}


def gaussian(precision):
    return lambda x: -0.5 * tf.reduce_sum(x * (x @ precision), -1)


def whitened_eigenvalues(results, precision):
    c = eh.learnt_factor(results).to_dense().numpy()
    return np.linalg.eigvalsh(c.T @ precision @ c)


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.slow
def test_eigenvalues_of_d_settle_at_minus_a_third(name):
    precision = np.linalg.inv(COVARIANCES[name])
    structure = {"banded": eh.Banded(rank=0), "low_rank": eh.LowRank(2)}.get(name, name)
    kernel = eh.EntropyAdaptiveHMC(gaussian(precision), 1000, num_leapfrog_steps=5, preconditioner=structure)
    draws, _, results = run(kernel, starts(10, DIM), burnin=1000, mode="graph")
    kappa = float(results.step_size) ** 2 * (5**2 - 1) / 6
    np.testing.assert_allclose(-kappa * whitened_eigenvalues(results, precision), -1 / 3, atol=0.03)
    np.testing.assert_allclose(results.adaptation.eigenvalue, -1 / 3, atol=0.03)
    assert eh.preconditioner_name(results) == name
    assert_moments(draws, 0, SCALES)


@pytest.mark.parametrize(("dim", "target"), [(3, None), (300, None), (30, 0.85)])
@pytest.mark.slow
def test_mala_settles_at_its_target_acceptance(dim, target):
    scales = np.logspace(0, 2, dim)
    options = {"num_leapfrog_steps": 1, "preconditioner": "diagonal", "target_accept_prob": target}
    kernel = eh.EntropyAdaptiveHMC(gaussian(np.diag(scales**-2)), 1000, **options)
    _, stats, _ = run(kernel, starts(10, dim), burnin=1000, mode="graph")
    assert abs(np.mean(stats["accept_prob"]) - (target or 0.67)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", ["low_rank", "banded"])
def test_stretches_do_not_run_away_when_the_entropy_has_little_weight(name):
    """MALA in high dimension needs a small β. The second group, whose target is wider, has a β of its own."""
    scales = np.array([1.0, 30.0])[:, None, None]
    options = {"num_leapfrog_steps": 1, "preconditioner": name, "separate_chain_axes": 0}
    kernel = eh.EntropyAdaptiveHMC(lambda x: standard_normal(x / scales), 1000, **options)
    draws, _, results = run(kernel, starts(2, 10, 500), draws=1000, burnin=1000)
    assert np.all(results.adaptation.workings.multipliers.beta < 0.2) and np.all(results.adaptation.is_settled)
    assert np.max(results.adaptation.learning.factor.log_stretch) < 1
    assert_moments((draws[..., :5] / scales).numpy().reshape(1000, 20, 5))


@pytest.mark.slow
def test_the_choices_among_linear_maps_follow_the_target():
    """One compiled sampler meets a correlated Gaussian, and independent heavy tails that a dense factor only blurs."""

    @in_mode
    def fit(precision, tails):
        def log_prob(x):
            return gaussian(precision)(x) - tails * tf.reduce_sum(tf.math.log1p(x * x / 6), -1)

        return chain(eh.EntropyAdaptiveHMC(log_prob, preconditioner="linear"), starts(10, 100), draws=4000)

    lags = np.abs(np.arange(100)[:, None] - np.arange(100))
    draws, stats, results = fit(np.linalg.inv(0.95**lags), np.float64(0))
    assert (eh.preconditioner_name(results), float(results.adaptation.learning.frequency)) == ("cholesky", 1)
    assert results.adaptation.is_settled and np.mean(stats["leapfrogs_taken"]) < 1.5
    assert_moments(draws)
    draws, _, results = fit(np.zeros((100, 100)), np.float64(3.5))
    assert (eh.preconditioner_name(results), float(results.adaptation.learning.frequency)) == ("diagonal", 0)
    assert results.adaptation.is_settled
    assert_moments(draws[..., :10], 0, np.sqrt(6 / 4))


@pytest.mark.slow
def test_trajectory_grows_to_cover_what_the_factor_misses_and_reports_its_cap():
    log_prob = gaussian(np.linalg.inv(0.9995 + 0.0005 * np.eye(DIM)))
    fit = in_mode(
        lambda cap: chain(
            eh.EntropyAdaptiveHMC(log_prob, preconditioner="diagonal", max_leapfrog_steps=cap), starts(10, DIM)
        )
    )
    draws, stats, results = fit(tf.constant(1024))
    assert results.adaptation.learning.trajectory_length > 8 and not np.any(stats["is_capped"])
    assert_moments(draws)
    _, stats, _ = fit(tf.constant(8))
    assert np.max(stats["leapfrogs_taken"]) == 8 and np.mean(stats["is_capped"]) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("diagonal", {"objective": "esjd"}),
        ("cholesky", {"objective": "l2hmc"}),
        ("banded", {"objective": "esjd"}),
        ("low_rank", {"objective": "l2hmc"}),
        ("cholesky", {"num_leapfrog_steps": 3, "exact_gradients": True}),
        ("diagonal", {"objective": "esjd", "exact_gradients": True, "hessian_vector_product": "autodiff"}),
        ("diagonal", {"num_leapfrog_steps": 3, "settings": eh.AdaptationSettings.paper(), "learning_rate": 0.02}),
    ],
)
def test_other_ways_of_learning_grow_a_factor_that_is_far_too_small(name, options):
    precision = np.linalg.inv([[1.0, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    kernel = eh.EntropyAdaptiveHMC(gaussian(precision), 300, preconditioner=name, initial_factor=0.02, **options)
    draws, _, results = run(kernel, starts(256, 3), burnin=300, mode="graph")
    eigenvalues = whitened_eigenvalues(results, precision)
    # They begin near 0.0004. One is ideal for the entropy, and about five makes half a period.
    assert eigenvalues.min() > 0.3 and eigenvalues.max() < 12, eigenvalues
    # The jump objectives favour half a period, where a chain keeps its |x|. Only whole chains are then independent.
    assert_moments(draws, resolution=0.1, batches_per_chain=1)


def banana(x):
    return -0.5 * (x[..., 0] ** 2 / 100 + (x[..., 1] + 0.1 * (x[..., 0] ** 2 - 100)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["auto", 1])
def test_flow_straightens_the_banana(steps):
    kernel = eh.EntropyAdaptiveHMC(banana, 5000, preconditioner="flow", num_leapfrog_steps=steps)
    draws, stats, results = run(kernel, starts(10, 2), draws=2000, burnin=5000)
    assert eh.preconditioner_name(results) == "flow" and np.mean(stats["leapfrogs_taken"]) < 4
    assert_moments(draws, 0, np.array([10, 201**0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"num_leapfrog_steps": 3}, {"objective": "esjd"}])
def test_own_bijector_learns_the_slope_of_a_funnel(options):
    def log_prob(x):
        return -0.5 * (x[..., 0] ** 2 + x[..., 1] ** 2 * tf.exp(-x[..., 0]) + x[..., 0])

    def bijector_fn(parameters):
        return tfb.RealNVP(1, shift_and_log_scale_fn=lambda x, _: (0 * x, parameters["slope"] * x))

    flow = eh.Flow(bijector_fn=bijector_fn, initial_parameters={"slope": 0.0})
    kernel = eh.EntropyAdaptiveHMC(log_prob, 400, preconditioner=flow, learning_rate=0.02, **options)
    draws, _, results = run(kernel, starts(32, 2), draws=300, burnin=400, mode="graph")
    assert_finite(results.adaptation.learning)
    assert 0.15 < results.adaptation.learning.flow[0] < 0.9
    assert_moments(draws[..., 0])
