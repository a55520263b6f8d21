"""A run that goes badly through a fault of its density is told that first, and gets no advice that cannot help."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.problems import LIGHT, assert_moments, quiet_sample

from entropy_hmc._model.build import build_model
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._results.diagnostics import causes

tfd = tfp.distributions
Term = tfp.experimental.distributions.IncrementLogProb
RNG = np.random.default_rng(0)


def about(term, draws, dtype="float32", has_nan=None):
    """The causes of a bad run at these draws of "x", beside a part that has no fault."""

    def parts():
        yield tfd.Normal(np.zeros(2, dtype), 1, name="other")
        yield Term(term((yield tfd.Normal(np.zeros((), dtype), 100, name="x"))), name="term")

    model = build_model(tfd.JointDistributionCoroutine(parts), None, None, len(draws))
    rows = np.c_[np.random.default_rng(1).normal(size=(len(draws), 2)), draws]
    traced = TracedModel(model)
    return [x.message for x in causes.about_density(model, traced, rows, np.arange(len(rows)), has_nan, is_bad=True)]


NEAR_ZERO = RNG.normal(size=10)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_jump_is_named(dtype):
    (text,) = about(lambda x: tf.cast(x > 0.3, dtype), NEAR_ZERO, dtype)
    assert text.startswith("Jump: the log density is discontinuous in 'x',") and "float64" not in text


@pytest.mark.parametrize(
    "term",
    [lambda x: -5 * tf.abs(x), lambda x: tf.sigmoid(100 * x), lambda x: tf.math.log(x + 3), lambda x: -tf.exp(3 * x)],
    ids=["kink", "steep", "true wall", "curved"],
)
def test_hard_ground_is_no_fault(term):
    assert not about(term, NEAR_ZERO)


def survival(x):
    return tfd.Weibull(tf.ones_like(x), 1).log_survival_function(x) + x


def test_a_wall_that_only_float32_has_is_named():
    (text,) = about(survival, 16 + NEAR_ZERO / 2)
    assert text.startswith("Rounding") and "float64" in text
    assert not about(survival, 16 + NEAR_ZERO / 2, "float64")
    (text,) = about(lambda x: tf.math.log(tf.exp(x)) - x, 87 + NEAR_ZERO)
    assert "not finite beyond some values of 'x'" in text


def test_a_gradient_that_is_lost_in_rounding_is_named():
    (text,) = about(lambda x: tfd.StudentT(tf.exp(x), 0, 1).log_prob(tf.ones(40)), 15 + 3 * NEAR_ZERO)
    assert text.startswith("Rounding: in float32 the gradient in 'x'")


def test_a_nan_gradient_is_cured_by_float64_only_if_it_is():
    has_nan = np.arange(100) < 7
    (text,) = about(lambda x: 1 / (1 + tf.exp(x)), 100 + NEAR_ZERO, has_nan=has_nan)
    assert "at 7 of 100 draws" in text and "in 'x', through the density of 'term'" in text and "float64" in text
    (text,) = about(lambda x: tf.where(x > 0, tf.math.log1p(tf.sqrt(x)), 0), NEAR_ZERO, has_nan=has_nan)
    assert text.startswith("NaN gradient") and "float64" not in text


def test_a_run_counts_its_nan_gradients_and_offers_no_other_cure():
    def log_prob(x):
        return -x * x / 2 + 0 * tf.where(x > 0, tf.sqrt(x), 0)

    fit = quiet_sample(log_prob, initial_state=1.0, num_draws=30, **LIGHT)
    np.testing.assert_array_equal(fit.stats["has_nan_gradient"], fit.draws["x"] < 0)
    assert fit.warnings[0].startswith(f"NaN gradient: at {np.sum(fit.draws['x'] < 0)} of 300 draws")
    for warnings in (fit.warnings, fit.select_chains(range(5)).warnings):
        assert len(warnings) > 1 and all(text.endswith("follows from the fault above.") for text in warnings[1:])


@pytest.mark.slow
def test_float64_cures_the_false_wall_of_a_survival_function():
    def fit(dtype):
        def log_prob(x):
            return -((x - 16) ** 2) / 2 + survival(x)

        return quiet_sample(log_prob, initial_state=dtype(15), max_leapfrog_steps=16)

    assert fit(np.float32).warnings[0].startswith("Rounding")
    cured = fit(np.float64)
    assert not cured.warnings
    assert_moments(cured, "x", 16, 1)
