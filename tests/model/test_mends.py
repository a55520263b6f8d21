"""Each of TFP's errors that the library mends: that TFP still makes it, and that the mend is right everywhere."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special, stats
from support.made_up import made_up_fit

import entropy_hmc as eh
from entropy_hmc._model.build import build_model
from entropy_hmc._model.mends import MENDS, mended
from entropy_hmc.drop_in._joint import JointPosterior

tfd, tfb = tfp.distributions, tfp.bijectors
ONE = np.float64(1)


def density(make, value):
    def at(mend):
        return tf.function(lambda x: mend(make()).log_prob(x), autograph=False)(tf.constant(value, tf.float64))

    return at


def slope_in_the_scale(mend):
    half = tf.constant(ONE / 2)
    return tfp.math.value_and_gradient(lambda s: mend(tfd.TruncatedNormal(ONE, s, 0, np.inf)).log_prob(2), half)[1]


def truncated_normal(scale):
    return stats.truncnorm.logpdf(2, -1 / scale, np.inf, 1, scale)


# For each entry of the table, a number that shows the error, and its right value.
SHOWN_BY = {
    "An atom's log odds are doubled": (
        density(lambda: tfd.Inflated(tfd.Poisson(50 * ONE), inflated_loc_logits=ONE), 0),
        special.log_expit(1),
    ),
    "A normal with an open bound has a NaN gradient": (
        slope_in_the_scale,
        (truncated_normal(0.50001) - truncated_normal(0.49999)) / 2e-5,
    ),
    "A Cauchy with an open bound has a NaN density and NaN draws": (
        density(lambda: tfd.TruncatedCauchy(ONE, 1, 0, np.inf), 2),
        stats.cauchy.logpdf(2, 1) - stats.cauchy.logsf(0, 1),
    ),
    "A density goes on beyond a bound that can move": (
        density(lambda: tfb.Shift(ONE)(tfd.Exponential(ONE)), 0),
        -np.inf,
    ),
    "A flat Dirichlet's density is one float32 for all values": (
        lambda mend: np.sum(mend(tfd.FlatDirichlet([3], tf.float64)).log_prob(np.full((4, 3), 1 / 3))),
        4 * stats.dirichlet.logpdf(np.full(3, 1 / 3), np.ones(3)),
    ),
    "A transformed simplex or sphere has a NaN density in a graph": (
        density(lambda: tfb.Scale(2 * ONE)(tfd.Dirichlet([2 * ONE, 3])), [0.5, 1.5]),
        stats.beta.logpdf(0.25, 2, 3) - 2 * np.log(2),
    ),
    "A bijector across a batch has no density": (
        density(lambda: tfd.TransformedDistribution(tfd.Normal([ONE, 0], 1), tfb.Ascending()), [1, 3]),
        stats.norm.logpdf([0, np.log(2)]).sum() - np.log(2),
    ),
}


@pytest.mark.parametrize("error", MENDS)
def test_the_mend_is_right(error):
    number, right = SHOWN_BY[error]
    np.testing.assert_allclose(number(mended), right, rtol=1e-6)
    np.testing.assert_allclose(number(lambda part: mended(mended(part))), right, rtol=1e-6)


@pytest.mark.parametrize("error", MENDS)
def test_tfp_still_makes_the_error(error):
    """Once this fails, the mend can go."""
    number, right = SHOWN_BY[error]
    with pytest.raises((AssertionError, ValueError)):
        np.testing.assert_allclose(number(lambda part: part), right, rtol=1e-3)


def test_an_open_cauchy_has_its_own_draws():
    draws, law = mended(tfd.TruncatedCauchy(1.0, 2.0, 0.0, np.inf)).sample(2000, seed=(0, 1)), stats.cauchy(1, 2)
    assert stats.kstest(draws, lambda x: 1 - law.sf(x) / law.sf(0)).pvalue > 1e-4


def counts(logit):
    return tfd.Inflated(tfd.Poisson(50 * tf.ones_like(logit)), inflated_loc_logits=logit)


INFLATED = {
    "Inflated": counts,
    "ZeroInflatedNegativeBinomial": lambda logit: tfd.ZeroInflatedNegativeBinomial(
        total_count=50 * tf.ones_like(logit), logits=ONE, inflated_loc_logits=logit
    ),
    "under wrappers": lambda logit: tfb.Scale(ONE)(tfd.Independent(tfd.Sample(counts(logit), []), 0)),
    "in a mixture": lambda logit: tfd.Mixture(tfd.Categorical(tf.stack([logit] * 2, -1)), [counts(logit)] * 2),
}


@pytest.mark.parametrize("kind", INFLATED)
def test_every_use_of_a_model_has_the_same_mended_family(kind):
    joint = tfd.JointDistributionNamed({"logit": tfd.Normal(ONE, 1e-3), "y": INFLATED[kind]})
    point, share = tf.ones([1, 1], tf.float64), special.expit(1)
    right, model = np.log(share) + stats.norm.logpdf(0, 0, 1e-3), build_model(joint, {"y": 0}, None, 1)
    np.testing.assert_allclose(model.log_prob(point, model.observed), right)
    np.testing.assert_allclose(JointPosterior(joint, {"y": 0 * ONE}).log_prob(point), right)
    fit = made_up_fit({"logit": np.ones((500, 2))}, joint, {"y": 0 * ONE})
    np.testing.assert_allclose(fit.log_likelihood()["y"], np.log(share))
    for draws in (fit.predict(seed=0), eh.sample_prior(joint, seed=0)):
        assert abs(np.mean(draws["y"] == 0) - share) < 4.5 * np.sqrt(share * (1 - share) / 1000)


def test_the_steps_of_a_markov_chain_are_mended():
    chain = tfd.MarkovChain(tfd.Poisson(ONE), lambda _, x: counts(1 + x), 2)
    np.testing.assert_allclose(mended(chain).log_prob(np.zeros(2)), special.log_expit(1) - 1)


def test_a_users_subclass_keeps_its_own_density():
    class Own(tfd.Inflated):
        def _log_prob(self, x):
            return -x

    assert mended(part := Own(tfd.Poisson(1.0), 1.0)) is part
