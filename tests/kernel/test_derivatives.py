"""Densities that are awkward to differentiate. First derivatives must be enough."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import assert_mean, assert_moments, run, standard_normal, starts, tfd

import entropy_hmc as eh


@pytest.mark.slow
def test_gather_vectorized_map_and_auto_batching_match_the_dense_form():
    joint = tfd.JointDistributionSequentialAutoBatched([tfd.Normal(np.float64(0), 1), lambda a: tfd.Normal(a, 0.5)])

    def awkward(x, y, a, b):
        repeated = tf.gather(tf.transpose(x), [0, 0, 1])
        return -tf.reduce_sum(repeated**2, 0) / 2 + tf.vectorized_map(standard_normal, y) + joint.log_prob(a, b)

    def plain(x, y, a, b):
        return -tf.reduce_sum([2, 1] * x**2, -1) / 2 + standard_normal(y) - a**2 / 2 - 2 * (b - a) ** 2

    state = [starts(1, 2), starts(1, 2, seed=1), starts(1, seed=2), starts(1, seed=3)]
    compiled = run(eh.EntropyAdaptiveHMC(awkward, 100), state, draws=8, burnin=0)[0]
    for a, b in zip(compiled, run(eh.EntropyAdaptiveHMC(plain, 100), state, draws=8, burnin=0)[0], strict=True):
        np.testing.assert_allclose(a, b, atol=1e-6)
        assert np.ptp(a) > 0


@pytest.mark.parametrize("mode", ["eager", "graph", "xla"])
@pytest.mark.slow
def test_control_flow_in_the_density(mode):
    def log_prob(x):
        walk = tf.scan(tf.add, tf.transpose(x))
        _, doubled = tf.while_loop(lambda i, _: i < 2, lambda i, y: (i + 1, 2 * y), (0, walk), maximum_iterations=2)
        return tf.cond(
            tf.reduce_sum(x) > 0,
            lambda: -tf.reduce_sum(doubled**2, 0) / 2,
            lambda: standard_normal(tf.transpose(doubled)),
        )

    draws, _, _ = run(eh.EntropyAdaptiveHMC(log_prob, 50), starts(64, 2), draws=25, burnin=50, mode=mode)
    assert_moments(np.cumsum(draws, -1), 0, 0.25)


def test_numpy_density_behind_a_custom_gradient():
    @tf.custom_gradient
    def log_prob(x):
        value, slope = tf.numpy_function(lambda x: (-np.sum(x * x, -1) / 18, -x / 9), [x], [tf.float64] * 2)
        return value, lambda upstream: upstream[..., None] * slope

    draws, _, _ = run(eh.EntropyAdaptiveHMC(log_prob, 200), starts(10, 2), burnin=200, mode="graph")
    assert_moments(draws, 0, 3)


def assert_matches_quadrature(log_prob, draws, grid):
    weights = tf.nn.softmax(log_prob(tf.constant(grid))).numpy()
    mean = weights @ grid
    assert_moments(draws, mean, np.sqrt(weights @ (grid - mean) ** 2), resolution=0.1)


def censored_gamma(log_shape):
    gamma = tfd.Gamma(tf.exp(log_shape)[..., None], np.float64(1))
    return (
        tf.reduce_sum(gamma.log_prob([1.2, 3.0, 2.1]), -1) + tf.reduce_sum(gamma.log_cdf([0.8, 1.5]), -1) - log_shape**2
    )


@pytest.mark.slow
def test_censored_gamma_with_unknown_shape():
    draws, _, _ = run(eh.EntropyAdaptiveHMC(censored_gamma), starts(10))
    assert_matches_quadrature(censored_gamma, draws, np.linspace(-3, 3, 600))


def test_autodiff_products_name_the_cure_when_there_is_no_second_derivative():
    kernel = eh.EntropyAdaptiveHMC(censored_gamma, hessian_vector_product="autodiff")
    with pytest.raises(ValueError, match="finite_difference"):
        run(kernel, starts(10), draws=1, burnin=0, mode="graph")


@pytest.mark.slow
def test_ode_solver():
    def log_prob(rate, decayed):
        return -0.5 * ((decayed - 0.4) / 0.1) ** 2 - 0.5 * ((rate - 1) / 0.3) ** 2

    def solved(rate):
        solver = tfp.math.ode.DormandPrince(rtol=1e-4, atol=1e-4)
        rate = tf.clip_by_value(rate, -3, 5)
        solution = solver.solve(
            lambda t, y, k: -k * y, np.float64(0), tf.ones_like(rate), np.ones(1), constants={"k": rate}
        )
        return solution.states[0]

    kernel = eh.EntropyAdaptiveHMC(lambda rate: log_prob(rate, solved(rate)), 60)
    draws, _, _ = run(kernel, 1 + starts(32) / 4, draws=50, burnin=60)
    assert_matches_quadrature(lambda rate: log_prob(rate, tf.exp(-rate)), draws, np.linspace(-1, 3, 400))


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "steps"), [(1, "auto"), (2, "auto"), (2, 5)])
def test_laplace_density_has_no_curvature(dim, steps):
    kernel = eh.EntropyAdaptiveHMC(lambda x: -tf.abs(x[..., 0]) + standard_normal(x[..., 1:]), num_leapfrog_steps=steps)
    draws, _, results = run(kernel, starts(10, dim), draws=2000)
    assert 0.3 < eh.learnt_factor(results).diag_part()[0] < 10
    assert_mean(draws[..., 0] ** 2, 2, resolution=0.15)


def through_assign(a, b, variable=tf.Variable(0.0)):  # noqa: B008
    variable.assign(b)
    return -(a**2) - variable**2


@pytest.mark.parametrize(
    "log_prob", [lambda a, b: -(a**2), lambda a, b: -(a**2) - tf.cast(tf.cast(b, tf.int32), tf.float32), through_assign]
)
@pytest.mark.parametrize("mode", ["eager", "xla"])
def test_a_part_with_no_gradient_is_named(log_prob, mode):
    with pytest.raises(ValueError, match=r"no gradient in `state\[1\]`.*integer.*assign"):
        run(eh.EntropyAdaptiveHMC(log_prob), [0.5, 0.5], mode=mode)


def test_a_trainable_variable_is_read_and_left_alone():
    centre = tf.Variable(np.array([3.0, -1.0]))
    draws, _, _ = run(
        eh.EntropyAdaptiveHMC(lambda x: standard_normal(x - centre), preconditioner="linear"), starts(10, 2)
    )
    np.testing.assert_array_equal(centre, [3, -1])
    assert_moments(draws, [3, -1])
