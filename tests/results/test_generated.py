"""Parts that the fitted model lacked, the prior in ArviZ, and what is refused or warned of after a fit."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.made_up import made_up_fit, normal
from support.problems import LIGHT, assert_moments, quiet_sample

import entropy_hmc as eh

tfd = tfp.distributions
ZERO, Y = np.float64(0), np.array([0.5, 1.5, 2.5])
# Under a standard normal prior and noise, `mu` has this posterior.
MEAN, SD = Y.sum() / 4, 0.5
FLAVOURS = ("coroutine", "named", "sequential")


def model(flavour, is_extended=False):
    """The extension has a derived part, a new latent one and a discrete one."""
    makers = {
        "mu": lambda: tfd.Normal(ZERO, 1, name="mu"),
        "y": lambda mu: tfd.Normal(mu, np.ones(3), name="y"),
        "excess": lambda y, mu: tfd.Deterministic(y - mu, name="excess"),
        "next": lambda excess, y, mu: tfd.Normal(mu, 2, name="next"),
        "coin": lambda next, excess, y, mu: tfd.Bernoulli(mu, name="coin"),
    }
    makers = dict(list(makers.items())[: 5 if is_extended else 2])

    def parts():
        values = []
        for maker in makers.values():
            values.insert(0, (yield maker(*values)))

    if flavour == "coroutine":
        return tfd.JointDistributionCoroutine(parts)
    makers["mu"] = makers["mu"]()
    if flavour == "named":
        return tfd.JointDistributionNamed(makers)
    return tfd.JointDistributionSequential(list(makers.values()))


def exact_fit(flavour):
    return made_up_fit({"mu": MEAN + SD * normal(500, 4)}, model(flavour), {"y": Y})


def assert_averages_zero(x):
    assert abs(x.mean()) < 4.5 * x.std() / np.sqrt(x.size)


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_derived_new_and_discrete_parts_follow_each_draw(flavour):
    fit = exact_fit(flavour)
    mu, parts = fit.draws["mu"], fit.predict(model(flavour, True), var_names=["coin", "excess", "next", "mu"], seed=0)
    assert set(parts) == {"mu", "excess", "next", "coin"}
    np.testing.assert_array_equal(parts["mu"], mu)
    np.testing.assert_allclose(parts["excess"], Y - mu[..., None])
    noise, surprise = (parts["next"] - mu) / 2, parts["coin"] - 1 / (1 + np.exp(-mu))
    for x in (noise, noise**2 - 1, surprise, surprise * (mu - MEAN)):
        assert_averages_zero(x)
    with pytest.raises(ValueError, match="Did you mean `excess`"):
        fit.predict(model(flavour, True), var_names="exces")


@pytest.mark.parametrize("flavour", FLAVOURS)
@pytest.mark.slow
def test_a_discrete_part_that_no_datum_needs_is_left_to_predict_and_the_fit_can_go_on(flavour, tmp_path):
    joint = model(flavour, True)
    fit = quiet_sample(joint, {"y": Y}, num_draws=300, num_chains=4, **LIGHT)
    assert "coin" not in fit.draws
    assert_averages_zero(fit.predict(var_names="coin", seed=0)["coin"] - 1 / (1 + np.exp(-fit.draws["mu"])))
    fit.select_chains([3, 0, 1]).save(tmp_path / "fit.npz")
    longer = eh.load_fit(tmp_path / "fit.npz").extend(700, model=joint, seed=0)
    np.testing.assert_array_equal(longer.draws["mu"][:300], fit.draws["mu"][:, [3, 0, 1]])
    assert longer.draws["mu"].shape == longer.stats["energy"].shape == (1000, 3)
    assert_moments(longer, "mu", MEAN, SD)
    assert_moments(longer, "next", MEAN, np.hypot(SD, 2))


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_the_prior_reaches_arviz(flavour):
    data = exact_fit(flavour).to_arviz(prior=True)
    mu, y = data["prior"]["mu"].values, data["prior_predictive"]["y"].values
    assert mu.shape == (1, 1000) and y.shape == (1, 1000, 3)
    for x in (mu, mu**2 - 1, (y - mu[..., None]) ** 2 - 1):
        assert_averages_zero(x)


def test_a_discrete_part_that_the_data_depend_on_is_still_refused():
    joint = tfd.JointDistributionNamed(
        {"mu": tfd.Normal(0.0, 1), "k": tfd.Poisson(1.0), "y": lambda mu, k: tfd.Normal(mu + k, 1)}
    )
    with pytest.raises(ValueError, match="'k'.*sum it out"):
        eh.sample(joint, {"y": 1.0})


def test_a_printed_fit_puts_scalars_first_cuts_vectors_and_names_the_worst():
    draws = {"long": normal(500, 4, 60), "fixed": np.ones((500, 4)), "scale": np.exp(normal(seed=1))}
    draws["long"][:, 0, 41] += 2
    lines = repr(made_up_fit(draws)).splitlines()
    assert [line.split()[0] for line in lines[2:-2]] == ["scale", "long[0]", "long[1]", "long[2]"]
    assert lines[-2].count("long[41]") == 2 and "58 of 62" in lines[-1]


def dose_response(rows, prefix=""):
    def parts():
        slope = yield tfd.Normal(ZERO, 1, name="slope")
        exact = yield tfd.Normal(np.zeros(rows), 1, name=f"{prefix}exact")
        dose = yield tfd.Normal(exact, 0.5, name=f"{prefix}dose")
        yield tfd.Normal(slope * (exact if prefix else dose), 0.01, name="y")

    return tfd.JointDistributionCoroutine(parts)


def test_a_pin_is_used_or_else_named():
    draws = {"slope": 2 + normal(50, 2) / 100, "exact": normal(50, 2, 3)}
    fit = made_up_fit(draws, dose_response(3), {"dose": Y, "y": 2 * Y})
    y = fit.predict(dose_response(3).experimental_pin(dose=[5.0, -5, 0]), seed=0)["y"]
    np.testing.assert_allclose(y.mean((0, 1)), [10, -10, 0], atol=0.05)
    with pytest.warns(UserWarning, match="'new_dose' would tell about"):
        fit.predict(dose_response(2, "new_").experimental_pin(new_dose=[1.0, 2]), seed=0)


def counts(x, family=tfd.Bernoulli):
    return tfd.JointDistributionNamed({"b": tfd.Normal(ZERO, 1), "y": lambda b: family(b * x)})


@pytest.mark.parametrize("family", [tfd.Bernoulli, lambda x: tfd.Poisson(log_rate=x)])
def test_a_nan_covariate_is_refused(family):
    fit = made_up_fit({"b": normal(5, 2)}, counts(Y, family), {"y": [0, 1, 1]})
    with pytest.raises(ValueError, match="of 'y' holds NaN"):
        fit.predict(counts(np.array([np.nan, 1]), family))


def test_held_out_data_are_checked_like_fitted_ones():
    fit = made_up_fit({"b": normal(5, 2)}, counts(Y), {"y": [0, 1, 1]})
    with pytest.warns(UserWarning, match="The pin of 'y'.*support"):
        fit.log_likelihood(counts(Y).experimental_pin(y=[1, 2, 2]))


def test_a_covariate_that_was_overwritten_since_the_fit_is_noticed():
    x = Y.copy()
    fit = quiet_sample(counts(x), {"y": [0, 1, 1]}, num_draws=10, **LIGHT)
    x[:] = x[::-1].copy()
    with pytest.warns(UserWarning, match="has changed since the fit"):
        fit.log_likelihood()


def test_prior_draws_say_which_term_they_leave_out():
    def parts():
        x = yield tfd.Normal(0.0, 10, name="x")
        yield tfp.experimental.distributions.IncrementLogProb(-tf.abs(x), name="penalty")

    with pytest.warns(UserWarning, match="leave out 'penalty'"):
        eh.sample_prior(tfd.JointDistributionCoroutine(parts), num_draws=5)


@pytest.mark.parametrize("family", [tfd.Bernoulli, lambda x: tfd.Poisson(log_rate=x), lambda x: tfd.Normal(x, 1)])
def test_nan_that_some_draws_cause_is_counted_and_kept_to_its_entries(family):
    """TFP's Poisson sampler would never return."""
    joint = tfd.JointDistributionNamed({"b": tfd.Normal(ZERO, 1), "y": lambda b: family(tf.math.log(b + [0, 9]))})
    b = normal(20, 2)
    b[0, 0] = -1
    fit = made_up_fit({"b": b}, joint, {"y": [0, 1]})
    with pytest.warns(UserWarning, match=f"'y'.* NaN in {np.sum(b < 0)} of 40 draws"):
        y = fit.predict(seed=0)["y"]
    assert y.dtype.kind == "i" or np.array_equal(np.isnan(y), b[..., None] + [0, 9] < 0)
    for call in (fit.log_likelihood, lambda: eh.sample_prior(joint, seed=0)):
        with pytest.warns(UserWarning, match="'y'.* NaN in"):
            call()


@pytest.mark.filterwarnings("error:This model gives")
def test_a_loaded_fit_notices_that_its_data_are_scored_under_other_covariates(tmp_path):
    quiet_sample(counts(Y), {"y": [0, 1, 1]}, num_draws=10, **LIGHT).save(tmp_path / "fit.npz")
    fit = eh.load_fit(tmp_path / "fit.npz")
    fit.log_likelihood(counts(Y))
    fit.log_likelihood(counts(-Y).experimental_pin(y=[1, 1, 0]))
    with pytest.warns(UserWarning, match=r"own data \['y'\] another likelihood"):
        fit.log_likelihood(counts(-Y))


def test_rescaled_counts_have_no_jacobian_and_data_beyond_a_latent_bound_no_likelihood():
    def shares(b):
        return tfp.bijectors.Scale(np.float64(0.25))(tfd.Multinomial(4, tf.stack([b, -b])))

    def waits(b):
        return tfp.bijectors.Shift(b)(tfd.Exponential(np.float64(1)))

    parts = {"b": tfd.Normal(ZERO, 1), "shares": shares, "wait": waits}
    fit = made_up_fit({"b": np.zeros((1, 1))}, tfd.JointDistributionNamed(parts), {"shares": [0.5, 0.5], "wait": -1.0})
    np.testing.assert_allclose(
        [fit.log_likelihood()[name].item() for name in ("shares", "wait")], [np.log(6 / 16), -np.inf]
    )


def test_predictions_of_another_length_are_exported_beside_those_of_the_same():
    def model(count):
        rows = {"y": lambda b: tfd.Sample(tfd.Normal(b, 1), 3), "z": lambda b: tfd.Sample(tfd.Normal(b, 1), count)}
        return tfd.JointDistributionNamed({"b": tfd.Normal(ZERO, 1), **rows})

    fit = made_up_fit({"b": normal(5, 2)}, model(3), {"y": Y, "z": Y}, dims={"y": ["row"], "z": ["row"]})
    exported = fit.to_arviz(posterior_predictive=fit.predict(model(2), seed=0)).posterior_predictive
    assert exported["y"].dims[-1] == "row" and exported["z"].shape[-1] == 2
