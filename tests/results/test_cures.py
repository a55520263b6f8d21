"""Each cure that a warning offers mends the result, and not only the warning.

A run must offer the cure and miss a known answer. The run that follows the advice must be quiet and find it.
"""

import functools

import numpy as np
import pytest
import tensorflow as tf
from scipy import special, stats
from support.kernels import assert_moments
from support.problems import (
    EFFECTS,
    ERRORS,
    assert_reaches_the_neck,
    centred_schools,
    fit_centred_schools,
    quiet_sample,
)
from tensorflow_probability import distributions as tfd

pytestmark = pytest.mark.slow
LINEAR = {"preconditioner": "linear"}


def assert_cured(advice, check, broken, *cured):
    assert any(advice in text for text in broken.warnings), broken.warnings
    with pytest.raises(AssertionError):
        check(broken)
    for fit in cured:
        assert not fit.warnings
        check(fit)


def moments(mean=0.0, sd=1.0, of=lambda draws: draws["x"]):
    return lambda fit: assert_moments(of(fit.draws), mean, sd)


def fit(log_prob, start, **options):
    return quiet_sample(log_prob, initial_state=start, **options)


def standard(x):
    return -tf.reduce_sum(x * x, -1) / 2


@pytest.mark.parametrize("num_draws", [5, 15])
def test_more_draws(num_draws):
    run = functools.partial(fit, standard, np.ones(3))
    assert_cured("Raise num_draws", moments(), run(num_draws=num_draws), run(num_draws=1000))


def test_a_longer_warm_up():
    sd = np.logspace(-3, 3, 4)
    run = functools.partial(fit, lambda x: standard(x / sd), 1e3 * sd, max_leapfrog_steps=200)
    broken, cured = run(num_adaptation_steps=25), run(num_adaptation_steps=100)
    assert_cured("try num_adaptation_steps=100", moments(sd=sd), broken, cured)


def test_a_warm_up_or_a_better_start_for_stuck_chains():
    run = functools.partial(fit, lambda x: standard(tf.stack([4 * x[0], x[1] * tf.exp(-x[0])])) - x[0], step_size=0.2)
    far, check = np.array([-14.0, 0]), moments(sd=0.25, of=lambda draws: draws["x"][..., 0])
    broken, cured = (run(start, num_adaptation_steps=0) for start in (far, np.zeros(2)))
    assert_cured("Raise num_adaptation_steps, or give an `initial_state`", check, broken, cured, run(far))


def test_longer_trajectories_or_another_preconditioner():
    run = functools.partial(fit, lambda x: standard(tf.stack([60 * (x[0] - x[1]), x[1]])), np.zeros(2))
    broken = run(preconditioner="diagonal", max_leapfrog_steps=2)
    cured = run(preconditioner="diagonal"), run(preconditioner="cholesky", max_leapfrog_steps=2)
    assert_cured("Raise max_leapfrog_steps, try another preconditioner", moments(), broken, *cured)


def test_an_order_or_one_start_for_switched_labels():
    def either_way(x):
        return tf.reduce_logsumexp([standard(x - [-9, 9]), standard(x - [9, -9])], 0)

    def ordered(x):
        return either_way(tf.stack([x[0], x[0] + tf.math.softplus(x[1])])) + tf.math.log_sigmoid(x[1])

    broken, check = fit(either_way, np.tile([[-9.0, 9], [9, -9]], (5, 1))), moments(np.array([-9, 9]))
    by_order = fit(ordered, np.zeros(2))
    by_order.draws["x"][..., 1] = by_order.draws["x"][..., 0] + np.logaddexp(0, by_order.draws["x"][..., 1])
    assert_cured("label switching", check, broken, by_order, fit(either_way, np.array([-9.0, 9])))


def test_a_start_in_the_main_mode_or_dropping_the_chains_of_a_minor_one():
    run = functools.partial(fit, lambda x: tf.reduce_logsumexp([standard(x), standard(x - 30) - 14], 0), **LINEAR)
    broken = run(np.repeat([[0.0], [30]], [9, 1], 0), rescue_chains=False)
    cured = run(np.zeros((10, 1)), rescue_chains=False), broken.select_chains(range(9))
    assert_cured("in the main one, or drop them with fit.select_chains()", moments(), broken, *cured)


def test_the_non_centred_form_of_a_log_density():
    def non_centred(x):
        return centred_schools(tf.concat([x[:2], x[1] + tf.exp(x[0]) * x[2:]], 0)) + 8 * x[0]

    broken, cured = fit_centred_schools(**LINEAR), fit(non_centred, np.zeros(10), num_draws=4000, **LINEAR)
    assert_cured("in non-centred form", lambda x: assert_reaches_the_neck(x.draws["x"][..., 0]), broken, cured)


def test_re_centring_by_the_sampler():
    def parts():
        scale = yield tfd.HalfNormal(np.float64(5), name="scale")
        mean = yield tfd.Normal(np.float64(0), 5, name="mean")
        yield tfd.Normal((yield tfd.Normal(mean + np.zeros(8), scale)), ERRORS, name="y")

    run = functools.partial(
        quiet_sample, tfd.JointDistributionCoroutine(parts), {"y": EFFECTS}, num_draws=2000, **LINEAR
    )
    broken, cured = run(reparameterize=False), run(reparameterize=True)
    assert_cured("reparameterize=True", lambda x: assert_reaches_the_neck(np.log(x.draws["scale"])), broken, cured)


def test_a_prior_that_keeps_out_of_a_neck():
    def run(width):
        def log_prob(x):
            return standard(x[:1]) + standard(x[1:] * tf.exp(-width * x[0])) - 30 * width * x[0]

        return fit(log_prob, np.ones(31), num_draws=2000, **LINEAR)

    broken, cured = run(4.0), run(0.2)
    for advice in ("give that region less prior weight", "use priors with lighter tails"):
        assert_cured(advice, moments(of=lambda draws: draws["x"][..., 0]), broken, cured)


def test_a_prior_that_ends_at_the_data():
    y = np.linspace(0.1, 3, 8)

    def run(low):
        def parts():
            bounds = yield tfd.Uniform(low, np.full(12, 10.0), name="x")
            yield tfd.Uniform(np.zeros((8, 1)), bounds, name="y")

        return quiet_sample(tfd.JointDistributionCoroutine(parts), {"y": np.tile(y[:, None], 12)}, num_draws=3000)

    exact = stats.truncpareto(7, 10 / 3, scale=3)
    assert_cured("end that latent's prior at the data", moments(exact.mean(), exact.std()), run(2.9), run(3.0))


def test_float64_for_a_density_that_is_lost_in_rounding():
    def run(dtype):
        return fit(lambda x: standard(x) + 1e8, np.zeros(2, dtype), max_leapfrog_steps=16)

    assert_cured("Write the model in float64", moments(), run(np.float32), run(np.float64))


def test_the_logit_as_a_variable_of_its_own():
    broken = quiet_sample(tfd.JointDistributionNamed({"x": tfd.Beta(2.0, 0.05)}))
    broken.draws["x"] = special.logit(broken.draws["x"].astype(float).clip(0, 1 - 1e-9))
    cured = fit(lambda x: 2 * tf.math.log_sigmoid(x) + 0.05 * tf.math.log_sigmoid(-x), np.float32(0), num_draws=2000)
    check = moments(special.digamma(2) - special.digamma(0.05), special.polygamma(1, [2, 0.05]).sum() ** 0.5)
    assert_cured("the logit or the logarithm as a variable of its own", check, broken, cured)


def test_a_safe_branch_for_a_nan_gradient():
    def run(root):
        def log_prob(x):
            return standard(x) + 0 * tf.reduce_sum(tf.where(x > 0, root(x), 0))

        return fit(log_prob, np.ones(40), num_draws=300, max_leapfrog_steps=16)

    assert_cured("a tf.where whose unused branch", moments(), run(tf.sqrt), run(lambda x: tf.sqrt(tf.maximum(x, 1))))


def test_a_sum_over_the_places_of_a_switch():
    y = np.random.default_rng(0).normal(size=(6, 30)) + 3 * (np.arange(30) > 12)

    def given(level, place):
        return standard(tf.reshape(y - level * tf.cast(np.arange(30.0) > place, tf.float64), [-1]))

    def hard(x):
        return given(x[0], 30 * tf.sigmoid(x[1])) + tf.math.log_sigmoid(x[1]) + tf.math.log_sigmoid(-x[1])

    def summed(x):
        return tf.reduce_logsumexp([given(x[0], place) for place in range(30)])

    check = moments(y[:, 13:].mean(), y[:, 13:].size ** -0.5, of=lambda draws: draws["x"][..., 0])
    broken = fit(hard, np.array([0.0, 2]), rescue_chains=False, max_leapfrog_steps=16)
    assert_cured("Sum over the places of a hard switch", check, broken, fit(summed, np.ones(1)))


def test_a_proper_prior():
    def run(precision):
        return fit(lambda x: standard(x[:1] - x[1]) + precision * standard(x[1:]), np.zeros(2), max_leapfrog_steps=16)

    assert_cured("that the posterior is proper", moments(sd=np.array([2**0.5, 1])), run(0), run(1))


def test_a_longer_warm_up_for_the_flow():
    run = functools.partial(fit, lambda x: standard(tf.stack([x[0], 8 * (x[1] - x[0] ** 2)])), np.zeros(2))
    broken, cured = (run(preconditioner="flow", num_adaptation_steps=n, max_leapfrog_steps=4) for n in (100, 2000))
    assert_cured("Use num_adaptation_steps=2000", moments(of=lambda draws: draws["x"][..., 0]), broken, cured)
