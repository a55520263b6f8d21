"""The kernel inside each of TFP's wrappers and drivers."""

import bisect

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import (
    STRUCTURES,
    assert_mean,
    assert_moments,
    in_mode,
    random_factor,
    run,
    standard_normal,
    starts,
    tfb,
    tfd,
)

import entropy_hmc as eh

mcmc, experimental = tfp.mcmc, tfp.experimental.mcmc


@pytest.mark.slow
def test_transformed_kernel_learns_in_the_unconstrained_space():
    priors = [tfd.CholeskyLKJ(3, np.float64(2)), tfd.Dirichlet(np.array([2.0, 3, 5])), tfd.Gamma(np.float64(3), 2)]
    inner = eh.EntropyAdaptiveHMC(lambda *parts: sum(d.log_prob(x) for d, x in zip(priors, parts, strict=True)))
    kernel = mcmc.TransformedTransitionKernel(inner, [tfb.CorrelationCholesky(), tfb.SoftmaxCentered(), tfb.Exp()])
    (lower, weights, scale), _, results = run(kernel, [prior.sample(10, seed=(0, 1)) for prior in priors], draws=1000)
    assert eh.learnt_factor(results).shape == (6, 6)
    assert_moments(lower[..., 1, 0], 0, np.sqrt(1 / 6))
    assert_moments(weights, priors[1].mean(), priors[1].stddev())
    assert_moments(scale, 1.5, np.sqrt(3) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("separate", [(0,), ()])
def test_replica_exchange_weighs_two_modes(separate):
    mixture = tfd.MixtureSameFamily(tfd.Categorical(probs=np.array([0.3, 0.7])), tfd.Normal(np.array([-4.0, 4.0]), 0.7))
    kernel = mcmc.ReplicaExchangeMC(
        mixture.log_prob,
        np.array([1.0, 0.25, 0.05]),
        lambda fn: eh.EntropyAdaptiveHMC(fn, separate_chain_axes=separate),
    )
    draws, _, results = run(kernel, starts(16), draws=2000, trace_fn=lambda *_: ())
    assert_mean(np.asarray(draws) > 0, 0.7, resolution=0.02)
    assert_mean((np.abs(draws) - 4) ** 2, 0.49, resolution=0.02)
    scales = eh.learnt_factor(results).diag_part().numpy()
    assert scales.shape == ((3, 1) if separate else (1,))
    assert not separate or scales[2, 0] > 2 * scales[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("keeps_learning", [True, False])
def test_gibbs_sweeps(keeps_learning):
    """x | y by the kernel and y | x exactly. Bootstrapping afresh in each sweep learns nothing, and is exact too."""
    sd, rho = 100.0 if keeps_learning else 1.0, 0.8

    def kernel(y):
        return eh.EntropyAdaptiveHMC(
            lambda x: -0.5 * (x / sd - rho * y) ** 2 / (1 - rho**2), changing_target=keeps_learning
        )

    def sweep(carried, seed):
        x, y, results = carried
        x, results = kernel(y).one_step(x, results if keeps_learning else kernel(y).bootstrap_results(x), seed=seed)
        return x, rho * x / sd + 0.6 * tf.random.stateless_normal([32], seed + 1, dtype=tf.float64), results

    x, seeds = starts(32), tfp.random.split_seed((0, 1), tf.constant(1500))
    x, y, results = in_mode(lambda: tf.scan(sweep, seeds, (x, x, kernel(x).bootstrap_results(x))))()
    assert_moments(x[500:], 0, sd)
    assert_mean((x * y)[500:] / sd, rho, resolution=0.05)
    assert not keeps_learning or 30 < results.adaptation.learning.factor.lower[-1, 0, 0] < 150


PRIOR = tfd.MultivariateNormalDiag(scale_diag=np.full(2, 3.0))
LIKELIHOOD = tfd.MultivariateNormalTriL(np.ones(2), np.array([[0.5, 0], [0.4, 0.3]]))


def log_evidence(power=1.0):
    """log ∫ prior · likelihood^power."""
    covariance = LIKELIHOOD.covariance().numpy()
    marginal = tfd.MultivariateNormalTriL(scale_tril=np.linalg.cholesky(9 * np.eye(2) + covariance / power))
    constant = (1 - power) * np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 - np.log(power)
    return float(marginal.log_prob(np.ones(2))) + constant


@pytest.mark.slow
def test_annealed_importance_sampling_with_a_frozen_kernel():
    def posterior(x):
        return PRIOR.log_prob(x) + LIKELIHOOD.log_prob(x)

    _, _, learnt = run(eh.EntropyAdaptiveHMC(posterior, 200), starts(10, 2), draws=1, burnin=200, mode="graph")

    def make_kernel(log_prob):
        return eh.EntropyAdaptiveHMC(log_prob, 0, warm_start=learnt, changing_target=True)

    state = PRIOR.sample(5000, seed=(0, 1))
    anneal = in_mode(
        lambda: mcmc.sample_annealed_importance_chain(100, PRIOR.log_prob, posterior, state, make_kernel, seed=(0, 2))
    )
    assert_mean(np.exp(anneal()[1] - log_evidence()).reshape(5, -1), 1, resolution=0.05)


@pytest.mark.slow
def test_sequential_monte_carlo_with_a_factor_from_the_particles():
    def make_kernel(log_prob, parts, scalings):
        return eh.EntropyAdaptiveHMC(log_prob, 0, initial_factor=tfp.stats.cholesky_covariance(parts[0]))

    @in_mode
    def estimate(seed):
        particles = PRIOR.sample(2000, seed=seed)
        options = {"make_kernel_fn": make_kernel, "min_num_steps": 5, "seed": seed + 1}
        results = experimental.sample_sequential_monte_carlo(PRIOR.log_prob, LIKELIHOOD.log_prob, particles, **options)
        return results[2].log_marginal_likelihood

    estimates = np.array([estimate(tf.constant([seed, 0])) for seed in range(40)])

    # TFP 0.25 weighs its last stage before clipping the inverse temperature at one. Whatever the kernel, it estimates
    # the evidence at the first power past one of its schedule, which halves the effective sample size in each stage.
    def log_kept(old, new):
        return 2 * log_evidence(new) - log_evidence(old) - log_evidence(2 * new - old)

    power = 1e-9
    while power < 1:
        candidates = np.geomspace(max(power, 1e-3), 2, 50_000)
        power = candidates[max(bisect.bisect(candidates, np.log(2), key=lambda new: -log_kept(power, new)) - 1, 0)]
    assert_mean(np.exp(estimates - log_evidence(power)).reshape(5, -1), 1, resolution=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrapper", "inner_steps"), [(mcmc.SimpleStepSizeAdaptation, 200), (mcmc.DualAveragingStepSizeAdaptation, 0)]
)
def test_stock_step_size_adapters_steer_the_kernel(wrapper, inner_steps):
    # One step: at so low an acceptance, two would cover half a period, and no variance would mix.
    inner = eh.EntropyAdaptiveHMC(standard_normal, inner_steps, step_size=0.3, num_leapfrog_steps=1, name="swapped")
    draws, stats, _ = run(
        wrapper(inner, 800, target_accept_prob=np.float64(0.5)), starts(10, 20), draws=2400, burnin=400
    )
    # Judged while the wrapper steers: its last step size is one point of an oscillation, and sets the later rate.
    assert_mean(stats["accept_prob"][:400], 0.5, resolution=0.02)
    assert_moments(draws[400:], resolution=0.1)


@pytest.mark.slow
def test_an_adapter_that_asks_for_an_endless_step_leaves_automatic_trajectories_whole():
    inner = eh.EntropyAdaptiveHMC(standard_normal, 200)
    kernel = mcmc.DualAveragingStepSizeAdaptation(inner, 600, target_accept_prob=0.3, exploration_shrinkage=0.01)
    draws, stats, results = run(kernel, starts(10, 3, dtype=np.float32), burnin=600)
    assert tf.exp(results.log_averaging_step[0]) == np.inf
    assert np.max(stats["leapfrogs_taken"]) == 1
    assert_moments(draws)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, lambda kernel: mcmc.SimpleStepSizeAdaptation(kernel, 30)])
def test_a_warm_start_keeps_the_step_that_a_fixed_trajectory_ended_with(wrap):
    first = eh.EntropyAdaptiveHMC(standard_normal, 10, step_size=0.01, num_leapfrog_steps=3)
    earlier = run(wrap(first), starts(10, 2), draws=1, burnin=40, mode="graph")[2]
    second = eh.EntropyAdaptiveHMC(standard_normal, 0, warm_start=earlier, num_leapfrog_steps=3)
    step_size = getattr(earlier, "inner_results", earlier).step_size
    assert step_size > 0.1
    np.testing.assert_allclose(second.bootstrap_results(starts(10, 2)).step_size, step_size)


@pytest.mark.slow
def test_a_step_size_for_each_part_becomes_the_first_factor():
    kernel = eh.EntropyAdaptiveHMC(lambda a, b: standard_normal(a) - b**2, step_size=[np.array([0.1, 0.2]), 5.0])
    results = in_mode(kernel.bootstrap_results)([starts(10, 2), starts(10)])
    np.testing.assert_allclose(results.step_size * eh.learnt_factor(results).diag_part(), [0.1, 0.2, 5])
    assert_moments(run(kernel, [starts(10, 2), starts(10)])[0][1], 0, np.sqrt(0.5))


@pytest.mark.slow
def test_sample_fold_with_reducers_and_thinning():
    kernel = eh.EntropyAdaptiveHMC(lambda x: standard_normal(x / 5))
    reducers = [experimental.ExpectationsReducer(), experimental.VarianceReducer()]
    options = {"reducer": reducers, "num_burnin_steps": 500, "num_steps_between_results": 1, "seed": (0, 1)}
    (mean, variance), _, results = in_mode(
        lambda: experimental.sample_fold(200, starts(20, 2), kernel=kernel, **options)
    )()
    assert results.adaptation.step == 900
    assert_mean(np.reshape(mean, (5, 4, 2)), 0, resolution=0.2)
    assert_mean(np.reshape(variance, (5, 4, 2)), 25, resolution=1)


def test_progress_bar_reducer_and_thinning_kernel():
    ticks = []

    def bar(total):
        yield from (ticks.append(i) for i in range(total + 1))

    kernel = experimental.ThinningKernel(eh.EntropyAdaptiveHMC(standard_normal, 4), num_steps_to_skip=1)
    kernel = experimental.WithReductions(kernel, experimental.ProgressBarReducer(3, bar))
    _, _, results = run(kernel, starts(3, 2), draws=3, burnin=0, mode="graph")
    assert len(ticks) >= 3 and results.inner_results.adaptation.step == 6


def test_a_state_split_across_devices_is_refused():
    kernel = eh.EntropyAdaptiveHMC(standard_normal)
    assert kernel.experimental_with_shard_axes([[], []]) is kernel
    with pytest.raises(NotImplementedError, match="split across devices"):
        kernel.experimental_with_shard_axes([["x"], []])


@pytest.mark.parametrize("name", ["diagonal", "cholesky", "band1", "band_and_rank"])
@pytest.mark.parametrize("is_nuts", [False, True])
@pytest.mark.slow
def test_stock_preconditioned_kernels_can_use_the_learnt_factor(name, is_nuts):
    factor = random_factor(STRUCTURES[name], 4).scaled(tf.constant([0.01, 1, 100, 1], tf.float64))
    momentum = tfp.experimental.distributions.MultivariateNormalPrecisionFactorLinearOperator(
        precision_factor=eh.learnt_factor(eh.Learning(factor, tf.zeros(4, tf.float64), *[None] * 4))
    )
    options = {"step_size": np.float64(0.5), "momentum_distribution": momentum}

    def log_prob(x):
        return standard_normal(factor.solve(x))

    if is_nuts:
        kernel = experimental.PreconditionedNoUTurnSampler(log_prob, **options)
    else:
        kernel = experimental.PreconditionedHamiltonianMonteCarlo(log_prob, num_leapfrog_steps=3, **options)
    draws, _, _ = run(kernel, tf.zeros((100, 4), tf.float64), draws=10, burnin=10, trace_fn=lambda *_: ())
    assert_moments([factor.solve(x) for x in draws])
