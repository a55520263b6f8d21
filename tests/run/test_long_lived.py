"""A process may fit models for ever."""

import gc
import pathlib
import sys

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.problems import X, Y, fit_line, line
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc import _machine
from entropy_hmc._graph.lifetime import trace_model

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It reads the process's mappings.")


def count_programs():
    """The mappings that hold code, and no file."""
    rows = map(str.split, pathlib.Path("/proc/self/maps").read_text().splitlines())
    return sum("x" in row[1] and row[4] == "0" for row in rows)


def count_graphs():
    gc.collect()  # This takes the models' graphs apart.
    gc.collect()
    return sum(issubclass(type(x), tf.Graph) for x in gc.get_objects())


def test_refits_and_their_predictions_leave_no_graph_behind():
    counts = []
    for shift in range(3):
        fit_line(line(X + shift)).predict(seed=0)
        counts.append(count_graphs())
    assert counts[2] <= counts[1]


def with_custom_gradients():
    p = yield tfd.Uniform(0.0, 2.0, name="p")
    share = yield tfd.Beta(2.0, 2.0, name="share")
    q = yield tfd.LogitNormal(share, 1.0, name="q")
    yield tfd.Sample(tfd.StudentT(4.0, q, tfb.Softplus()(p)), 2, name="y")


def with_a_bijector_in_a_loop():
    p = yield tfd.Normal(0.0, 1.0, name="p")
    yield tfd.Normal(tf.scan(lambda x, _: tfb.Softplus()(x), tf.ones(2), p), 1.0, name="y")


@pytest.mark.parametrize("parts", [with_custom_gradients, with_a_bijector_in_a_loop])
def test_what_tensorflow_and_tfp_cache_of_a_model_keeps_no_graph(parts):
    counts = []
    for shift in range(3):
        model = tfd.JointDistributionCoroutine(parts)
        eh.sample(model, {"y": [shift, 0]}, num_draws=10, num_adaptation_steps=10, seed=0).predict(seed=0)
        counts.append(count_graphs())
    assert counts[2] <= counts[1]


def test_a_custom_gradient_in_a_users_own_function_outlives_the_model_that_traced_it():
    @tf.function(autograph=False)
    def doubling(x):
        return tf.custom_gradient(lambda x: (tf.identity(x), lambda slope: 2 * slope))(x)

    register = tf.RegisterGradient.__call__
    trace_model(lambda x: doubling(x + 1), tf.TensorSpec([]))
    count_graphs()
    assert tf.RegisterGradient.__call__ is register
    assert tfp.math.value_and_gradient(doubling, 1.0)[1] == 2


def test_extending_and_a_warm_start_compile_nothing():
    before = count_programs()
    fit = fit_line(line(X[:9]), Y[:9])
    compiled = count_programs()
    fit.extend(100, seed=0)
    fit_line(line(X[:9] + 1), Y[:9], warm_start=fit, num_adaptation_steps=20)
    assert before < compiled == count_programs()


def test_different_models_go_on_as_plain_graphs_before_the_mappings_run_out(monkeypatch):
    monkeypatch.setattr(_machine, "MAX_MAPPINGS", len(pathlib.Path("/proc/self/maps").read_text().splitlines()) + 20)
    fit_line(line(X[:5]), Y[:5])
    full = count_programs()
    for rows in (6, 7):
        with pytest.warns(RuntimeWarning, match="as many programs as it can hold"):
            fit = fit_line(line(X[:rows]), Y[:rows])
        assert np.ptp(fit.draws["weights"]) > 0 and count_programs() == full
