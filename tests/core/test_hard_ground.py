"""Bad scales, far starts, walls and outlier chains."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import (
    assert_finite,
    assert_funnel,
    assert_mean,
    assert_moments,
    assert_same,
    chain,
    in_mode,
    run,
    standard_normal,
    starts,
)

import entropy_hmc as eh

DIM = 5


@functools.cache
def gaussian_sampler(dtype):
    return in_mode(lambda x, mean, sd: chain(eh.EntropyAdaptiveHMC(lambda x: standard_normal((x - mean) / sd)), x))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("mean", "sd"), [(0, 1e-4), (0, 1e4), (0, np.logspace(-4, 4, DIM)), (1e4, 1), (1e4 * np.eye(DIM)[0], 1), (1, 1e-4)]
)
@pytest.mark.slow
def test_scales_and_far_means_are_recovered(dtype, mean, sd):
    mean, sd = (np.broadcast_to(x, DIM).astype(dtype) for x in (mean, sd))
    draws, stats, results = gaussian_sampler(dtype)(starts(10, DIM, dtype=dtype), mean, sd)
    assert results.adaptation.is_settled and np.mean(stats["leapfrogs_taken"]) < 3
    assert_moments(draws, mean, sd)


@pytest.mark.parametrize("sd", [1e-3, 1.0, 1e3])
def test_chains_that_all_start_at_the_mode_separate(sd):
    draws, _, _ = gaussian_sampler(np.float64)(tf.zeros((10, DIM), tf.float64), np.zeros(DIM), np.full(DIM, sd))
    assert len(np.unique(draws[-1])) == 10 * DIM
    assert_moments(draws, 0, sd)


def test_a_warm_up_that_is_too_short_is_reported():
    kernel = eh.EntropyAdaptiveHMC(lambda x: standard_normal(x - 1e8), 30)
    assert not run(kernel, starts(10, DIM), draws=1, burnin=30, mode="graph")[2].adaptation.is_settled


@functools.cache
def walled_sampler(**options):
    """A half-normal in the first coordinate, with a given value beyond its wall and a NaN gradient there."""

    def fit(state, beyond):
        def log_prob(x):
            return tf.where(x[..., 0] > 0, standard_normal(x) + 0 * tf.sqrt(x[..., 0]), beyond)

        return chain(eh.EntropyAdaptiveHMC(log_prob, **options), state, draws=4000)

    return in_mode(fit)


@pytest.mark.parametrize("beyond", [np.nan, -np.inf, np.inf])
@pytest.mark.parametrize("options", [{}, {"num_leapfrog_steps": 3}])
@pytest.mark.slow
def test_proposals_beyond_a_wall_are_rejected_and_counted(beyond, options):
    draws, stats, results = walled_sampler(**options)(tf.abs(starts(8, 2)), np.float64(beyond))
    assert np.all(draws[..., 0] > 0) and np.mean(stats["leapfrogs_taken"]) < 10 and results.adaptation.is_settled
    np.testing.assert_array_equal(results.counts.divergences, np.sum(stats["has_divergence"], 0))
    assert np.all(results.counts.divergences > 0)
    assert_finite(results.adaptation)
    assert_mean(draws, [np.sqrt(2 / np.pi), 0], resolution=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("rescue", [True, False])
def test_a_chain_that_starts_outside_the_support_is_rescued_or_named(rescue):
    state = np.abs(starts(8, 2))
    state[3, 0] = -1e3
    draws, _, results = walled_sampler(**({} if rescue else {"rescue_chains": False}))(state, np.float64(np.nan))
    assert_mean(np.delete(draws, 3, 1), [np.sqrt(2 / np.pi), 0], resolution=0.05)
    assert bool(results.adaptation.is_settled) == rescue
    named = results.counts.rescues if rescue else ~np.isfinite(results.target_log_prob)
    assert list(np.flatnonzero(named)) == [3]


@pytest.mark.slow
def test_a_chain_that_starts_where_the_gradient_is_nan():
    state = starts(8, 2).numpy()
    state[3] = 0
    draws, _, _ = run(eh.EntropyAdaptiveHMC(lambda x: -0.5 * tf.sqrt(tf.reduce_sum(x * x, -1)) ** 2), state)
    assert_moments(draws)


@pytest.mark.slow
def test_a_cholesky_that_fails_at_some_proposals():
    def log_prob(rho):
        matrix = tf.eye(2, dtype=tf.float64) + rho[..., None, None] * (1 - np.eye(2))
        return 2 * tf.math.log(tf.linalg.cholesky(matrix)[..., 1, 1])

    draws, _, results = run(eh.EntropyAdaptiveHMC(log_prob), starts(10) / 3, draws=2000)
    assert np.sum(results.counts.divergences) > 0
    assert_finite(results.adaptation)
    assert_moments(draws, 0, np.sqrt(1 / 5))


@pytest.mark.slow
@pytest.mark.parametrize("rescue", [True, False])
def test_poisson_regression_recovers_from_a_chain_in_huge_curvature(rescue):
    random = np.random.default_rng(0)
    design = np.c_[np.ones(200), random.normal(size=(200, 2))]
    counts = random.poisson(np.exp(design @ [2.0, 0.5, -0.5]))

    def log_prob(beta):
        return tf.reduce_sum(counts * (beta @ design.T) - tf.exp(beta @ design.T), -1)

    mode = np.array([2.0, 0.5, -0.5])
    for _ in range(10):
        precision = design.T * np.exp(design @ mode) @ design
        mode += np.linalg.solve(precision, design.T @ (counts - np.exp(design @ mode)))
    sd = np.sqrt(np.diag(np.linalg.inv(precision)))
    fit = in_mode(lambda state, seed: chain(eh.EntropyAdaptiveHMC(log_prob, rescue_chains=rescue), state, seed=seed))
    for seed in range(10):
        state = starts(8, 3, seed=seed).numpy()
        state[0] = [10, 8, -8] if rescue else [4, 3, -3]
        draws, _, results = fit(state, tf.constant([seed, 0]))
        assert results.adaptation.is_settled
        assert np.all(np.abs(np.mean(draws, 0) - mode) < 0.4 * sd)


def regression(design, y, dtype=np.float64):
    """The density of the weights and the log noise under flat priors, and the weights' exact mean and sd."""
    rows, columns = design.shape
    inverse = np.linalg.inv(np.linalg.qr(design)[1])
    mean = inverse @ ((design @ inverse).T @ y)
    variance = np.sum((y - design @ mean) ** 2) / (rows - columns - 2)

    def log_prob(x):
        residuals = y.astype(dtype) - tf.linalg.matvec(design.astype(dtype), x[..., :-1])
        return standard_normal(residuals * tf.exp(-x[..., -1:])) - rows * x[..., -1]

    return log_prob, mean, np.sqrt(variance * np.sum(inverse**2, -1))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_regression_in_raw_units_is_whitened_from_near_zero_and_from_a_vague_prior(dtype):
    random = np.random.default_rng(0)
    design = np.c_[np.ones(300), random.uniform(1900, 2000, 300), random.uniform(0, 500, 300)]
    y = design @ [-2e6, 1e3, 3e3] + 5e4 * random.normal(size=300)
    log_prob, mean, sd = regression(design, y, dtype)
    fit = in_mode(lambda state, seed: chain(eh.EntropyAdaptiveHMC(log_prob), state, seed=seed))
    for seed in range(4):
        vague = random.normal([0, 0, 0, 10], [1e8, 1e5, 1e5, 3], (10, 4)).astype(dtype)
        for state in (starts(10, 4, dtype=dtype, seed=seed), tf.constant(vague)):
            draws, stats, results = fit(state, tf.constant([seed, 0]))
            assert results.adaptation.is_settled and np.mean(stats["leapfrogs_taken"]) < 4
            assert_moments(draws[..., :3], mean, sd)


@pytest.mark.slow
def test_chains_that_arrive_late_still_whiten_the_target():
    """An interaction in raw units puts the start about 1e18 below the mode, and the way takes half of warm-up."""
    random = np.random.default_rng(0)
    year, income = random.uniform(1950, 2020, 200), random.lognormal(10.5, 0.6, 200)
    design = np.c_[np.ones(200), year, income, year * income]
    log_prob, mean, sd = regression(design, 0.01 * year + 1e-5 * income + random.normal(size=200))
    fit = in_mode(lambda state, seed: chain(eh.EntropyAdaptiveHMC(log_prob), state, seed=seed))
    for seed in range(12):
        draws, stats, _ = fit(starts(6, 5, seed=seed), tf.constant([seed, 0]))
        assert np.mean(stats["leapfrogs_taken"]) < 10
        assert_moments(draws[..., :-1], mean, sd, resolution=0.1)


@pytest.mark.slow
def test_a_long_way_down_linear_tails_is_not_taken_for_the_spread_of_the_target():
    """Logistic distributions up to a million scales from the start, as in a robust regression in raw units."""
    mean, scale = np.array([3e5, -1e4, 50.0, 2e3]), np.array([1.0, 0.01, 5.0, 0.3])

    def log_prob(x):
        z = (x - mean) / scale
        return -tf.reduce_sum(tf.math.softplus(z) + tf.math.softplus(-z), -1)

    fit = in_mode(lambda state, seed: chain(eh.EntropyAdaptiveHMC(log_prob), state, seed=seed))
    for seed in range(12):
        draws, stats, results = fit(starts(10, 4, seed=seed), tf.constant([seed, 0]))
        assert results.adaptation.is_settled and np.mean(stats["leapfrogs_taken"]) < 4
        assert_moments(draws, mean, scale * np.pi / np.sqrt(3))


@pytest.mark.slow
def test_a_late_arrival_delays_only_its_own_preconditioner():
    @in_mode
    def factors(precisions):
        def log_prob(x):
            return precisions * standard_normal(x[..., 1:] - 1) * tf.exp(-2 * x[..., 0]) + standard_normal(x)

        kernel = eh.EntropyAdaptiveHMC(log_prob, 100, num_leapfrog_steps=3, separate_chain_axes=1)
        return chain(kernel, starts(6, 2, 3), draws=1, burnin=100)[2].adaptation

    near, far = (factors(tf.constant([1.0, x], tf.float64)) for x in (1.0, 1e30))
    assert far.workings.arrival.delay[0] == 0 < far.workings.arrival.delay[1]
    assert_same(*([x[0] for x in each.learning.factor] for each in (near, far)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "settles"), [({}, False), ({"preconditioner": "flow"}, False), ({"changing_target": True}, True)]
)
def test_warm_up_has_not_settled_if_the_density_leapt_late(options, settles):
    """The leap is the same everywhere, so that no other check can see it."""

    def step(index, falls_at, state, results):
        def log_prob(x):
            return standard_normal(x) + 1e3 * tf.cast(index >= falls_at, x.dtype)

        kernel = eh.EntropyAdaptiveHMC(log_prob, 300, **options)
        return index + 1, falls_at, *kernel.one_step(state, results, seed=tf.stack([0, index]))

    first = starts(8, 2), eh.EntropyAdaptiveHMC(standard_normal, 300, **options).bootstrap_results(starts(8, 2))
    fit = in_mode(lambda falls_at: tf.while_loop(lambda index, *_: index < 300, step, (0, falls_at, *first)), "graph")
    assert fit(tf.constant(100))[-1].adaptation.is_settled
    assert fit(tf.constant(270))[-1].adaptation.is_settled == settles


@pytest.mark.slow
def test_an_improper_target_gives_finite_draws_and_spoils_neither_two_modes_nor_a_funnel():
    def log_prob(x):
        flat = 0 * x[0, :, 0] - x[0, :, 1] ** 2
        modes = tf.reduce_logsumexp([standard_normal(x[1] - 30), standard_normal(x[1] + 30)], 0)
        funnel = -(x[2, :, 0] ** 2) / 18 - (x[2, :, 1] ** 2 * tf.exp(-x[2, :, 0]) + x[2, :, 0]) / 2
        return tf.stack([flat, modes, funnel])

    # The improper group takes all groups to the cap in every step.
    kernel = eh.EntropyAdaptiveHMC(log_prob, separate_chain_axes=0, max_leapfrog_steps=32)
    draws, _, results = run(kernel, starts(3, 8, 2, dtype=np.float32), draws=6000)
    assert_finite((draws, results.adaptation.learning))
    assert not results.adaptation.is_settled
    _, modes, funnel = np.moveaxis(draws, 1, 0)
    assert_moments(np.abs(modes), 30, 1)
    assert_funnel(funnel, resolution=0.1)


def test_an_update_that_is_not_finite_is_skipped_and_counted():
    kernel = eh.EntropyAdaptiveHMC(standard_normal, preconditioner="diagonal", initial_factor=0.01, learning_rate=1e6)
    _, _, results = run(kernel, starts(4, 2), draws=3, burnin=0, mode="eager")
    assert results.counts.skipped_updates == 3
    np.testing.assert_allclose(eh.learnt_factor(results).diag_part(), 0.01)
