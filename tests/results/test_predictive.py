"""Prior draws, predictions and log-likelihoods against closed forms, from made-up posterior draws."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats
from support.made_up import made_up_fit, normal
from support.problems import LIGHT, quiet_sample

import entropy_hmc as eh
from entropy_hmc._results.export import import_arviz
from entropy_hmc._results.predictive import mapping, roles

tfd, tfb = tfp.distributions, tfp.bijectors
ZERO = np.float64(0)
GROUP, Y = np.array([0, 1, 1, 2]), np.array([0.5, -1.0, 2.0, 3.0])
DRAWS = {"mu": 3 + normal(251, 4), "tau": np.exp(normal(251, 4, seed=1) / 4), "z": normal(251, 4, 3, seed=2)}
DRAWS["effect"] = DRAWS["mu"][..., None] + DRAWS["tau"][..., None] * DRAWS["z"]


def groups(group=GROUP, count=3, has_new_group=False, outcome="y"):
    @tfd.JointDistributionCoroutine
    def model():
        mu = yield tfd.Normal(ZERO, 2, name="mu")
        tau = yield tfd.LogNormal(ZERO, 0.5, name="tau")
        z = yield tfd.Normal(np.zeros(count), 1, name="z")
        effect = yield tfd.Deterministic(mu + tau * z, name="effect")
        if has_new_group:
            effect = tf.concat([effect, [(yield tfd.Normal(mu, tau, name="new"))]], 0)
        yield tfd.Normal(tf.gather(effect, group), 0.5, name=outcome)

    return model


def fit_groups(names=DRAWS, y=Y):
    return made_up_fit({name: DRAWS[name] for name in names}, groups(), {"y": y}, DRAWS.keys() - set(names))


def assert_white(noise):
    """Standard normal, and uncorrelated along every axis. Each check allows 4.5 standard errors."""
    bound = 4.5 / np.sqrt(noise.size)
    assert abs(noise.mean()) < bound and abs(noise.std() - 1) < bound / np.sqrt(2)
    for axis in np.flatnonzero(np.array(noise.shape) > 1):
        products = np.moveaxis(noise, axis, 0)[1:] * np.moveaxis(noise, axis, 0)[:-1]
        assert abs(products.mean()) < 4.5 / np.sqrt(products.size)


def test_predictions_have_fresh_noise_and_depend_on_the_seed_but_not_on_the_chunks(monkeypatch):
    fit = fit_groups()
    (name, y), other = *fit.predict(seed=1).items(), fit.predict(seed=2)["y"]
    assert name == "y" and y.shape == (251, 4, 4)
    assert_white((np.stack([y, other]) - DRAWS["effect"][..., GROUP]) / 0.5)
    monkeypatch.setattr(mapping, "MAX_CHUNK", 77)
    np.testing.assert_array_equal(fit.predict(seed=1)["y"], y)


def test_another_model_brings_new_rows_and_a_new_group_is_drawn_from_its_conditional_prior():
    y = fit_groups().predict(groups([2, 3, 3], has_new_group=True), seed=0)["y"]
    assert_white((y[..., 0] - DRAWS["effect"][..., 2]) / 0.5)
    assert_white((y[..., 1] - y[..., 2]) / np.sqrt(0.5))
    assert_white((y[..., 1:].mean(-1) - DRAWS["mu"]) / np.sqrt(DRAWS["tau"] ** 2 + 0.125))


def test_a_wrapped_derived_part_follows_the_new_covariates():
    def model(x):
        return tfd.JointDistributionNamed(
            {
                "mu": tfd.Normal(ZERO, 1),
                "line": lambda mu: tfd.Independent(tfd.Deterministic(mu * x), 1),
                "y": lambda line: tfd.Normal(line, 1),
            }
        )

    mu = DRAWS["mu"][..., None]
    fit = made_up_fit({"mu": DRAWS["mu"], "line": mu * Y}, model(Y), {"y": Y})
    assert_white(fit.predict(model(-Y), seed=0)["y"] + mu * Y)


def test_the_log_likelihood_is_pointwise_and_pins_supply_other_data():
    fit = fit_groups()
    np.testing.assert_allclose(fit.log_likelihood()["y"], stats.norm.logpdf(Y, DRAWS["effect"][..., GROUP], 0.5))
    held_out = fit.log_likelihood(groups([2, 0]).experimental_pin(y=Y[:2]))["y"]
    np.testing.assert_allclose(held_out, stats.norm.logpdf(Y[:2], DRAWS["effect"][..., [2, 0]], 0.5))


def test_missing_outcomes_are_predicted_and_count_for_nothing():
    fit = fit_groups(y=np.where([1, 0, 1, 1], Y, np.nan))
    expected = stats.norm.logpdf(Y, DRAWS["effect"][..., GROUP], 0.5) * [1, 0, 1, 1]
    pointwise = fit.log_likelihood()
    np.testing.assert_allclose(pointwise["y"], expected)
    data = fit.to_arviz(log_likelihood=pointwise, posterior_predictive=True)
    assert data.log_likelihood["y_observed"].values.tolist() == [0, 2, 3]
    assert_white((data.posterior_predictive["y"].values[..., 1].T - DRAWS["effect"][..., 1]) / 0.5)


def test_a_sampled_fit_with_gaps_gives_them_their_exact_posterior():
    model = tfd.JointDistributionNamed({"mu": tfd.Normal(ZERO, 1), "y": lambda mu: tfd.Sample(tfd.Normal(mu, 1), 4)})
    fit = quiet_sample(model, {"y": pd.Series([4, pd.NA, 6, pd.NA], dtype="Int64")}, missing="impute", **LIGHT)
    np.testing.assert_array_equal(fit.observed["y"], [4, np.nan, 6, np.nan])
    table = made_up_fit(fit.predict(seed=0)).summary().loc[["y[1]", "y[3]"]]
    assert np.all(np.abs(table["mean"] - 10 / 3) < 4.5 * table["mcse_mean"])
    assert np.all(np.abs(table["sd"] - np.sqrt(4 / 3)) < 4.5 * table["mcse_sd"])
    assert fit.to_arviz(log_likelihood=True).log_likelihood["y"].shape == (10, 1000, 2)


def test_loo_matches_the_exact_leave_one_out_density():
    y = normal(30) + 1
    model = tfd.JointDistributionNamed({"mu": tfd.Normal(ZERO, 1), "y": lambda mu: tfd.Sample(tfd.Normal(mu, 1), 30)})
    fit = made_up_fit({"mu": y.sum() / 31 + normal(1000, 4, seed=3) / np.sqrt(31)}, model, {"y": y})
    result = import_arviz().loo(fit.to_arviz(log_likelihood=True), pointwise=True)
    error = (result.loo_i if hasattr(result, "loo_i") else result.elpd_i) - stats.norm.logpdf(
        y, (y.sum() - y) / 30, np.sqrt(31 / 30)
    )
    standard_error = (np.abs(y - y.mean()) + 0.3) / np.sqrt(31 * 4000)
    np.testing.assert_array_less(np.abs(error), 4.5 * standard_error)


def test_a_variable_that_was_not_kept_is_never_replaced_by_its_prior():
    expected = stats.norm.logpdf(Y, DRAWS["effect"][..., GROUP], 0.5)
    np.testing.assert_allclose(fit_groups(["effect"]).log_likelihood()["y"], expected)
    with pytest.raises(ValueError, match=r"depend on \['z'\].*var_names"):
        fit_groups(["mu", "tau"]).predict()
    with pytest.raises(ValueError, match=r"depend on \['mu', 'tau', 'z'\]"):
        fit_groups(["effect"]).predict(groups([0]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(groups([3])), "out of range.*new groups a part of their own"),
        (lambda fit: fit.predict(groups(count=4)), r"'z' has shape \(4,\) in this model, but \(3,\)"),
        (lambda fit: fit.predict(groups(outcome="y_new")), r"none of the observed parts \['y'\]"),
        (lambda fit: fit.predict(tfd.Normal(np.zeros(4), 1, name="y")), "none of the fit's variables"),
        (lambda fit: fit.predict(groups().model), "decorate it"),
        (lambda fit: fit.predict(seed=0.5), "`seed` must be"),
        (lambda fit: fit.log_likelihood(groups([0, 1])), r"experimental_pin\(y=values\)"),
        (lambda fit: fit.log_likelihood(groups([0, 1, 2, 3], has_new_group=True)), r"depend on \['new'\]"),
        (lambda _: made_up_fit(DRAWS).predict(), "needs observed data"),
        (lambda _: eh.sample_prior(groups(), num_draws=0), "num_draws"),
        (lambda _: eh.sample_prior(groups(), num_draws=10**13), "GB of memory.*Lower num_draws"),
    ],
)
def test_a_call_that_cannot_be_answered_says_why(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fit_groups())


def coroutine():
    mu = yield tfd.Normal(ZERO, 1, name="mu")
    yield tfd.Normal(mu * np.ones((2, 3)), 1, name="y")


def named(likelihood, flavour=tfd.JointDistributionNamed):
    return flavour({"y": lambda mu: likelihood(mu), "mu": tfd.Normal(ZERO, 1)})


def through_loop(mu):
    return tfd.Normal(tf.scan(lambda total, _: total + mu / 4, tf.range(4), 0 * mu)[-1], 1)


def through_numpy(mu):
    return through_loop(tf.reshape(tf.numpy_function(np.copy, [mu], tf.float64), []))


TABLE = normal(2, 3)
FLAVOURS = {
    "auto-batched": lambda: tfd.JointDistributionCoroutineAutoBatched(coroutine),
    "pinned": lambda: tfd.JointDistributionCoroutine(coroutine).experimental_pin(y=TABLE),
    "sequential": lambda: tfd.JointDistributionSequential(
        [tfd.Normal(ZERO, 1, name="mu"), lambda mu: tfd.Sample(tfd.Normal(mu, 1), [2, 3], name="y")]
    ),
    "repeated": lambda: named(lambda mu: tfd.Normal(mu, 1), tfd.JointDistributionNamedAutoBatched),
    "broadcast": lambda: named(lambda mu: tfd.Normal(mu * np.ones((2, 1)), 1)),
    "with a loop": lambda: named(through_loop),
    "beyond XLA": lambda: named(through_numpy),
}


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_every_flavour_of_model_has_the_same_predictions_and_likelihood(flavour):
    fit, mu = made_up_fit({"mu": DRAWS["mu"]}, FLAVOURS[flavour](), {"y": TABLE}), DRAWS["mu"][..., None, None]
    y = fit.predict(seed=0)["y"]
    assert y.shape == (251, 4, 2, 3)
    assert_white(y - mu)
    np.testing.assert_allclose(fit.log_likelihood()["y"], stats.norm.logpdf(TABLE, mu))


def test_nested_parts_counts_and_a_pinned_constant():
    @tfd.JointDistributionCoroutine
    def model():
        exposure = yield tfd.LogNormal(0.0, 3.0, name="exposure")
        inner = yield tfd.JointDistributionNamed({"rate": tfd.Gamma(2.0, 1.0)}, name="inner")
        yield tfd.Poisson(exposure * inner["rate"] * tf.ones(2), name="count")

    rate = np.float32(DRAWS["tau"])
    fit = made_up_fit({"inner.rate": rate}, model, {"exposure": np.float32(50), "count": np.float32([40, 61])})
    mean = 50 * rate[..., None]
    assert_white((fit.predict(seed=0)["count"] - mean) / np.sqrt(mean))
    np.testing.assert_allclose(fit.log_likelihood()["count"], stats.poisson.logpmf([40, 61], mean), rtol=1e-4)


class OwnNormal(tfd.Distribution):
    """No composite tensor, so that TFP wraps it in other classes than usual."""

    def __init__(self):
        super().__init__(tf.float64, tfd.NOT_REPARAMETERIZED, False, True, parameters={})

    def _batch_shape(self):
        return tf.TensorShape([])

    _event_shape = _batch_shape

    def _log_prob(self, x):
        return tfd.Normal(ZERO, 1).log_prob(x)


LOCS = np.arange(2.0)[:, None]
MASK = np.array([True, False])


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        (tfd.Sample(tfd.Normal(LOCS[:, 0], 1), 3), stats.norm(LOCS).logpdf),
        (tfd.Independent(tfd.Sample(tfd.Normal(LOCS[:, 0], 1), 3), 1), stats.norm(LOCS).logpdf),
        (tfd.Sample(tfd.Independent(tfd.Normal(np.arange(3.0), 1), 1), 2), stats.norm(np.arange(3)).logpdf),
        (tfd.Sample(tfd.MultivariateNormalDiag(np.zeros(3)), 2), stats.multivariate_normal(np.zeros(3)).logpdf),
        (tfd.TransformedDistribution(tfd.Sample(tfd.Normal(ZERO, 1), [2, 3]), tfb.Exp()), stats.lognorm(1).logpdf),
        (tfd.Sample(OwnNormal(), [2, 3]), stats.norm.logpdf),
        (tfd.Masked(tfd.Sample(tfd.Normal(np.zeros(2), 1), 3), MASK), lambda x: stats.norm.logpdf(x) * MASK[:, None]),
    ],
)
def test_wrappers_that_only_sum_are_undone(part, expected):
    value = np.exp(normal(5, 2, 3))
    np.testing.assert_allclose(roles.pointwise_log_prob(part, tf.constant(value)), expected(value))


def test_prior_draws_cover_every_part_and_follow_their_parents():
    prior = eh.sample_prior(groups(), num_draws=2000, seed=0)
    assert list(prior) == ["mu", "tau", "z", "effect", "y"] and prior["y"].shape == (2000, 4)
    np.testing.assert_allclose(prior["effect"], prior["mu"][:, None] + prior["tau"][:, None] * prior["z"], atol=1e-12)
    noise = (prior["y"] - prior["effect"][:, GROUP]) / 0.5
    assert_white(np.column_stack([prior["mu"] / 2, np.log(prior["tau"]) / 0.5, prior["z"], noise]))


def test_prior_draws_of_a_plain_distribution_and_of_pinned_data():
    x = eh.sample_prior(tfd.Bernoulli(probs=0.2), seed=0)["x"]
    assert x.dtype == np.int32 and abs(x.mean() - 0.2) < 4.5 * 0.4 / np.sqrt(1000)
    prior = eh.sample_prior(named(lambda mu: tfd.Normal(mu, 1)).experimental_pin(y=TABLE), seed=0)
    assert prior["y"].shape == (1000, 2, 3)
    assert_white(prior["y"] - prior["mu"][:, None, None])


def test_a_prior_that_cannot_be_sampled_is_named_and_does_not_hinder_predictions():
    class Flat(tfd.Normal):
        def _sample_n(self, n, seed=None):
            raise NotImplementedError

    model = tfd.JointDistributionNamed({"mu": Flat(ZERO, 1), "y": lambda mu: tfd.Normal(mu, 1)})
    with pytest.raises(ValueError, match=r"'mu' \(Flat\) cannot be sampled"):
        eh.sample_prior(model)
    assert_white(made_up_fit({"mu": DRAWS["mu"]}, model, {"y": 0.0}).predict(seed=0)["y"] - DRAWS["mu"])


def test_a_term_with_no_data_is_scored_and_does_not_stop_predictions():
    @tfd.JointDistributionCoroutine
    def model():
        mu = yield tfd.Normal(ZERO, 2, name="mu")
        yield tfp.experimental.distributions.IncrementLogProb(-mu * Y, name="term")
        yield tfd.Normal(mu * np.ones(4), 1, name="y")

    fit = made_up_fit({"mu": DRAWS["mu"]}, model, {"term": np.zeros((4, 0)), "y": Y})
    assert_white(fit.predict(seed=0)["y"] - DRAWS["mu"][..., None])
    np.testing.assert_allclose(fit.log_likelihood()["term"], -DRAWS["mu"][..., None] * Y)
