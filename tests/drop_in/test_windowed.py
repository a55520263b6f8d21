"""`windowed_adaptive_nuts` beside its namesake, and against closed forms."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.likeness import assert_alike, assert_moments, parameters, traced
from support.problems import EFFECTS, schools, schools_log_scale
from tensorflow_probability import distributions as tfd

from entropy_hmc.drop_in import windowed_adaptive_nuts

NAMESAKE = tfp.experimental.mcmc.windowed_adaptive_nuts
COUNTS = np.float32([3, 0, 7])


@tfd.JointDistributionCoroutineAutoBatched
def conjugate():
    rate = yield tfd.Gamma(2.0, 1.0, name="rate")
    shares = yield tfd.Dirichlet(tf.ones(3), name="shares")
    yield tfd.Sample(tfd.Poisson(rate), 3, name="visits")
    yield tfd.Multinomial(10.0, probs=shares, name="votes")


def normal_mean(scale):
    """Given y, the mean is normal around y / 2 with variance scale² / 2."""
    return tfd.JointDistributionNamed({"mean": tfd.Normal(0.0, scale), "y": lambda mean: tfd.Normal(mean, scale)})


@pytest.fixture(scope="module")
def fit():
    options = {"n_chains": 4, "num_adaptation_steps": 20, "discard_tuning": False, "return_final_kernel_results": True}
    return windowed_adaptive_nuts(600, conjugate, **options, seed=(0, 1), visits=COUNTS, votes=COUNTS)


def test_parameters_are_the_namesakes():
    assert parameters(windowed_adaptive_nuts) == parameters(NAMESAKE)


@pytest.mark.slow
def test_results_are_like_the_namesakes(fit):
    options = {"n_chains": 4, "num_adaptation_steps": 20, "discard_tuning": False, "return_final_kernel_results": True}
    theirs = traced(lambda: NAMESAKE(600, conjugate, **options, seed=(0, 1), visits=COUNTS, votes=COUNTS))
    assert type(fit) is type(theirs)
    assert_alike(fit, theirs)


@pytest.mark.slow
def test_draws_after_a_short_warm_up_match_the_closed_form(fit):
    assert fit.trace["tune"].numpy().tolist() == [True] * 20 + [False] * 600
    assert_moments(fit.all_states.rate[20:], 12 / 4, 12 / 16)
    shares = (COUNTS + 1) / 13
    assert_moments(fit.all_states.shares[20:], shares, shares * (1 - shares) / 14)


def test_the_trace_describes_the_draws(fit):
    rate, trace = fit.all_states.rate.numpy(), fit.trace
    np.testing.assert_array_equal(trace["is_accepted"][1:], rate[1:] != rate[:-1])
    assert np.mean(trace["accept_ratio"]) == pytest.approx(np.mean(trace["is_accepted"]), abs=0.04)
    assert np.min(trace["n_steps"]) >= 1 and not np.any(trace["diverging"][20:])
    variance = np.var(np.log(rate))
    assert np.mean(1 / trace["variance_scaling"][0][-1]) == pytest.approx(variance, rel=0.35)
    averaging = fit.final_kernel_results.inner_results.inner_results
    assert averaging.new_step_size == trace["step_size"][-1]
    np.testing.assert_array_equal(averaging.inner_results.target_log_prob, trace["target_log_prob"][-1])


@pytest.mark.slow
def test_a_centred_hierarchy_is_recentred():
    draws, trace = windowed_adaptive_nuts(1000, schools(), n_chains=10, seed=(0, 1), y=EFFECTS)
    mean, sd = schools_log_scale()
    assert_moments(np.log(draws.scale), mean, sd**2)
    assert np.mean(trace["n_steps"]) < 3 and not np.any(trace["diverging"])


@pytest.mark.slow
@pytest.mark.parametrize("jit_compile", [False, True])
def test_a_batch_inside_the_users_function(jit_compile):
    """Scales 10,000 apart mix only if each member learns its own. The last member's data are impossible."""
    scale = np.float32([0.01, 100.0, 1.0])

    def trace_fn(state, bijector, is_adapting, results):
        return bijector.inverse(state)["mean"], results.leapfrogs_taken, results.step_size

    @tf.function(jit_compile=jit_compile)
    def run(y, seed):
        options = {"n_chains": 3, "max_tree_depth": 3, "init_step_size": {"mean": tf.ones([3, 1])}}
        return windowed_adaptive_nuts(500, normal_mean(scale), **options, trace_fn=trace_fn, seed=seed, y=y)

    y = tf.constant([0.02, 200.0, np.nan])
    draws, (means, steps, step_size) = run(y, tf.constant([0, 1]))
    assert_moments(draws["mean"][..., :2], scale[:2], scale[:2] ** 2 / 2)
    assert np.isnan(draws["mean"][..., 2]).all()
    np.testing.assert_array_equal(means[..., :2], draws["mean"][..., :2])
    assert np.max(steps) <= 8 and [x.shape for x in step_size] == [(500, 3, 1)]
    np.testing.assert_array_equal(run(y, tf.constant([0, 1])).all_states["mean"], draws["mean"])
    assert np.any(run(y, tf.constant([0, 2])).all_states["mean"][..., :2] != draws["mean"][..., :2])


def test_no_warm_up_and_a_trace_that_xla_cannot_compile():
    def trace_fn(state, bijector, is_adapting, results):
        return is_adapting, tf.numpy_function(np.copy, [results.step_size], tf.float32), results

    options = {"num_adaptation_steps": 0, "init_step_size": 1e-3, "max_tree_depth": 0, "max_energy_diff": -1.0}
    draws, (is_adapting, step_size, results) = windowed_adaptive_nuts(
        3, normal_mean(1.0), **options, current_state={"mean": [5.0, -5.0]}, trace_fn=trace_fn, seed=(0, 1), y=0.0
    )
    np.testing.assert_allclose(draws["mean"], [[5.0, -5.0]] * 3, atol=0.05)
    np.testing.assert_allclose(step_size, 1e-3)
    assert not np.any(is_adapting) and np.all(results.has_divergence)
    assert np.all(results.energy <= results.target_log_prob)


def test_without_a_trace_the_draws_come_alone():
    pinned = normal_mean(1.0).experimental_pin(y=0.0)
    draws = traced(lambda: windowed_adaptive_nuts(7, pinned, n_chains=[2, 3], num_adaptation_steps=0, trace_fn=None))
    assert list(draws) == ["mean"] and draws["mean"].shape == (7, 2, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_draws": 0}, "`n_draws` must be a whole number"),
        ({"n_chains": [2, -1]}, "`n_chains` must be a whole number"),
        ({"dual_averaging_kwargs": {"target_accept": 0.9}}, "Did you mean `target_accept_prob`"),
        ({"dual_averaging_kwargs": {"target_accept_prob": 1.5}}, "`target_accept_prob` must be"),
        ({"joint_dist": tfd.Normal(0.0, 1.0)}, "must be a `tfd.JointDistribution`"),
        ({"y": np.nan}, "no starting point"),
        ({"y": tf.zeros(5)}, "tfd.Independent"),
        ({"mean": 0.0}, "nothing to sample"),
        ({"current_state": {"mu": 0.0}}, "one entry for each unpinned part"),
        ({"current_state": {"mean": tf.zeros(3)}, "n_chains": 2}, "Make them agree"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        windowed_adaptive_nuts(**{"n_draws": 5, "joint_dist": normal_mean(1.0), "y": 0.0} | changes)
