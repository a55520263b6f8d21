"""A loop that waits for a float is ended, and then gives NaN and never a value from half way."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._graph.gradients import gradient_of
from entropy_hmc._graph.loops import MAX_ROUNDS, with_bounded_loops
from entropy_hmc._graph.vectorise import Vectorised

SCALAR = tf.TensorSpec([], tf.float64)


def counted_up_to(goal):
    return tf.while_loop(lambda x: x < goal, lambda x: [x + 1], [tf.zeros_like(goal)])[0]


@pytest.mark.parametrize("jit_compile", [False, True])
def test_the_bound_is_exact(jit_compile):
    function = tf.function(
        with_bounded_loops(tf.function(counted_up_to).get_concrete_function(SCALAR)), jit_compile=jit_compile
    )
    results = [function(tf.constant(goal, tf.float64)) for goal in (3, MAX_ROUNDS, MAX_ROUNDS + 1, np.inf)]
    np.testing.assert_array_equal(results, [3, MAX_ROUNDS, np.nan, np.nan])


def test_a_loop_that_counts_integers_is_left_alone():
    function = tf.function(counted_up_to).get_concrete_function(tf.TensorSpec([], tf.int32))
    assert with_bounded_loops(function) is function


def test_a_solver_returns_from_a_path_that_blows_up():
    """x' = rate·x² from 1 is 1 / (1 - rate·t), which at the second chain's rate is infinite before the end."""
    end = tf.constant([1.0], tf.float64)

    def outputs(rate, inputs, with_density):
        solver, one = tfp.math.ode.DormandPrince(rtol=1e-7, atol=1e-7), np.float64(1)
        value = solver.solve(lambda t, x, k: k * x * x, 0 * one, one, end, constants={"k": rate}).states[0]
        return {"log_prob": lambda: value, "gradient": lambda: gradient_of(value, [rate])}

    model = Vectorised(outputs, np.float64(0), {})
    compiled = tf.function(lambda x: model(("log_prob", "gradient"), x, {}, with_density=True), jit_compile=True)
    value, gradient = compiled(tf.constant([0.5, 2.0], tf.float64))
    np.testing.assert_allclose([value, gradient[0]], [[2, np.nan], [4, np.nan]], rtol=1e-4)


def rounds_to(goal):
    return tf.while_loop(lambda x, _: x < goal, lambda x, n: (x + 1, n + 1), (tf.zeros_like(goal), 0))[1]


@pytest.mark.parametrize("jit_compile", [False, True])
@pytest.mark.parametrize(
    "count",
    [
        rounds_to,
        lambda goal: tf.function(rounds_to)(goal),
        lambda goal: tf.cond(goal > 0, lambda: rounds_to(goal), lambda: 0),
        lambda goal: tf.scan(lambda n, x: n + rounds_to(x), tf.stack([goal, 0 * goal]), 0)[-1],
    ],
    ids=["alone", "in a function", "in a branch", "in a loop"],
)
def test_a_count_from_half_way_never_escapes(count, jit_compile):
    traced = tf.function(lambda goal: tf.cast(count(goal), tf.float64), autograph=False).get_concrete_function(SCALAR)
    function = tf.function(with_bounded_loops(traced), jit_compile=jit_compile)
    results = [function(tf.constant(goal, tf.float64)) for goal in (MAX_ROUNDS, MAX_ROUNDS + 9)]
    np.testing.assert_array_equal(results, [MAX_ROUNDS, np.nan])
