"""The closed-form map: it is exact under any stand-in, and whitens all Gaussian effects where the data are normal."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats
from support.problems import assert_moments, quiet_sample
from support.sited import assert_is_exact, assert_is_white, fitted_sites

import entropy_hmc as eh
from entropy_hmc._core.learners.history import History
from entropy_hmc._core.maps.hierarchical.warp import Warp
from entropy_hmc._model.build import build_model
from entropy_hmc._model.centring import structure

tfd = tfp.distributions
ZERO = np.float64(0)
RNG = np.random.default_rng(0)
ROW, COLUMN, BASIS = RNG.integers(0, 6, 40), RNG.integers(0, 3, 40), RNG.normal(size=(40, 6))
Y = 2 + RNG.normal(size=6)[ROW] + RNG.normal(size=40)


def raw(*shape):
    return tfd.Normal(np.zeros(shape), 1, name="effects")


def centred(scale):
    return tf.gather((yield tfd.Sample(tfd.Normal(ZERO, scale), 6, name="effects")), ROW)


def product(scale):
    return tf.gather(scale * (yield raw(6)), ROW)


def quotient(scale):
    return tf.gather((yield raw(6)) / scale, ROW)


def spline(scale):
    return tf.linalg.matvec(BASIS, scale * (yield raw(6)))


def scaled_basis(scale):
    return tf.linalg.matvec(BASIS * scale, (yield raw(6)))


def crossed(scale):
    other = yield tfd.LogNormal(ZERO, 0.5, name="other")
    return (yield from centred(scale)) + tf.gather(other * (yield tfd.Normal(np.zeros(3), 1, name="more")), COLUMN)


def correlated(scale):
    lower = yield tfd.CholeskyLKJ(2, ZERO + 2, name="lower")
    own = tf.gather(tf.matmul((yield raw(6, 2)), scale * lower, transpose_b=True), ROW)
    return own[:, 0] + own[:, 1] * BASIS[:, 0]


def heavy_tailed(scale):
    return tf.gather((yield tfd.Sample(tfd.StudentT(4, ZERO, scale), 6, name="effects")), ROW)


def regression(term, likelihood=lambda x: tfd.Normal(x, 1, name="y")):
    def parts():
        scale = yield tfd.LogNormal(ZERO, 0.5, name="scale")
        mean = yield tfd.Normal(ZERO, 5, name="mean")
        yield likelihood(mean + (yield from term(scale)))

    return tfd.JointDistributionCoroutine(parts)


@pytest.mark.parametrize("term", [centred, product, quotient, spline, scaled_basis])
def test_normal_data_leave_the_effects_standard_normal_together_with_the_intercept(term):
    model = build_model(regression(term), {"y": Y}, None, 10)
    sites = fitted_sites(model.centring)
    assert_is_exact(model, sites)
    assert_is_white(model.centring, sites, slice(1, None), atol=1e-3)


@pytest.mark.parametrize("term", [crossed, correlated, heavy_tailed])
@pytest.mark.parametrize("most_dense", [4, 256], ids=["coupled", "dense"])
@pytest.mark.slow
def test_the_map_is_exact_under_another_likelihood_and_with_gaps(term, most_dense, monkeypatch):
    monkeypatch.setattr(structure, "MAX_DENSE_EFFECTS", most_dense if term is not correlated else 256)
    counts = np.where(np.arange(40) % 7, np.round(np.abs(Y)), np.nan)
    joint = regression(term, lambda x: tfd.Poisson(log_rate=x, name="y"))
    model = build_model(joint, {"y": counts}, None, 10, "impute")
    assert_is_exact(model, fitted_sites(model.centring))


def test_a_warp_that_walls_off_a_tail_does_not_hide_it_from_the_next_fit():
    centring = build_model(regression(centred), {"y": Y}, None, 10).centring
    sites = centring.initial_sites()
    wall = Warp(*tf.constant([[-1.0], [-1.0], [0.5], [-4.0]], tf.float64))
    sites = sites._replace(blocks=sites.blocks._replace(warp=wall))
    u = np.random.default_rng(0).normal(size=(200, 8))
    seen = centring._forces(History(u, np.zeros_like(u)), sites).position[:, 0]
    middle = np.median(seen[:200])
    assert seen[200:].max() - middle > 1.5 * (seen[:200].max() - middle)


def test_a_large_group_adds_no_array_of_its_size_squared():
    rng = np.random.default_rng(0)
    group, other = np.repeat(np.arange(2000), 2), rng.integers(0, 5, 4000)

    def parts():
        scales = yield tfd.LogNormal(np.zeros(2), 0.5)
        many, few = (yield tfd.Normal(np.zeros(2000), scales[0])), (yield tfd.Normal(np.zeros(5), scales[1]))
        yield tfd.Normal(tf.gather(many, group) + tf.gather(few, other), 1, name="y")

    centring = build_model(tfd.JointDistributionCoroutine(parts), {"y": rng.normal(size=4000)}, None, 10).centring
    sites = fitted_sites(centring)
    assert sum(np.size(x) for x in tf.nest.flatten(sites)) < 12 * 2007
    assert_is_white(centring, sites, slice(2, 2002), atol=1e-3)


def test_each_weight_of_a_horseshoe_gets_its_own_precision_whatever_the_others_scales():
    design = np.random.default_rng(0).normal(size=(40, 20)) + BASIS[:, :1]
    spread = np.r_[1e-30, np.geomspace(0.01, 100, 19)]

    def parts():
        own = yield tfd.LogNormal(np.zeros(20), 1)
        yield tfd.Normal(tf.linalg.matvec(design, (yield tfd.Normal(ZERO, own * spread))), 1, name="y")

    sites = fitted_sites(build_model(tfd.JointDistributionCoroutine(parts), {"y": Y}, None, 10).centring)
    np.testing.assert_allclose(sites.precision[20:], np.r_[0, (design**2).sum(0)[1:]], rtol=1e-4)


def exact_log_scale():
    """The grid and its weights for `regression(centred)`, with the intercept and the effects integrated out."""
    grid, same = np.linspace(-3, 3, 400), ROW[:, None] == ROW
    evidence = [stats.multivariate_normal(cov=25 + np.exp(2 * x) * same + np.eye(40)).logpdf(Y) for x in grid]
    return grid, tf.nn.softmax(evidence - 2 * grid**2).numpy()


@pytest.mark.slow
def test_the_frozen_kernel_leaves_exact_draws_of_the_posterior_exact():
    joint, rng, count = regression(centred), np.random.default_rng(0), 4000
    fit = quiet_sample(joint, {"y": Y}, num_draws=1)
    centring, (grid, weights) = (model := build_model(joint, {"y": Y}, None, count)).centring, exact_log_scale()
    log_scale = rng.choice(grid, count, p=weights) + rng.uniform(-0.5, 0.5, count) * (grid[1] - grid[0])
    design = np.c_[np.ones(40), np.eye(6)[ROW]]
    prior = np.c_[np.full(count, 1 / 25), np.outer(np.exp(-2 * log_scale), np.ones(6))]
    covariance = np.linalg.inv(design.T @ design + prior[..., None] * np.eye(7))
    effects = covariance @ design.T @ Y + (np.linalg.cholesky(covariance) @ rng.normal(size=(count, 7, 1)))[..., 0]
    before, sites = np.c_[log_scale, effects], fit.learning.sites
    kernel = eh.EntropyAdaptiveHMC(
        lambda u: centring.log_prob(u, model.observed, sites), 0, warm_start=fit.learning._replace(sites=())
    )
    run = tf.function(lambda u: tfp.mcmc.sample_chain(1, u, None, kernel, 5, trace_fn=None, seed=(0, 1))[0])
    after = centring.to_written(run(centring.from_written(tf.constant(before), sites)), sites).numpy()
    assert np.mean(after != before) > 0.95
    for power in (1, 2):
        change = (after - before.mean(0)) ** power - (before - before.mean(0)) ** power
        np.testing.assert_array_less(np.abs(change.mean(0)), 4.5 * change.std(0) / count**0.5)


@pytest.mark.slow
def test_a_fit_in_float32_far_from_zero_matches_quadrature_at_few_gradients():
    def parts():
        scale = yield tfd.LogNormal(0.0, 0.5, name="scale")
        mean = yield tfd.Normal(1000.0, 5, name="mean")
        effects = yield tfd.Sample(tfd.Normal(mean, scale), 6, name="effects")
        yield tfd.Normal(tf.gather(effects, ROW), 1, name="y")

    fit, (grid, weights) = quiet_sample(tfd.JointDistributionCoroutine(parts), {"y": 1000 + Y}), exact_log_scale()
    mean = weights @ np.exp(grid)
    assert_moments(fit, "scale", mean, np.sqrt(weights @ (np.exp(grid) - mean) ** 2))
    assert not fit.warnings and fit.stats["leapfrogs_taken"].mean() < 3
