"""A process may fit models for ever."""

import gc
import pathlib
import sys

import numpy as np
import pytest
import tensorflow as tf
from support.problems import X, Y, fit_line, line
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc import _machine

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


def test_a_bounded_parameter_leaves_no_graph_behind():
    counts = []
    for shift in range(3):
        bounded = {"p": tfd.Uniform(0.0, 2.0), "y": lambda p: tfd.Normal(p, 1.0)}
        eh.sample(tfd.JointDistributionNamed(bounded), {"y": shift}, num_draws=10, num_adaptation_steps=10, seed=0)
        counts.append(count_graphs())
    assert counts[2] <= counts[1]


def test_families_whose_samplers_register_a_gradient_leave_no_graph_behind():
    counts = []
    for shift in range(3):
        parts = {"p": tfd.Beta(2.0, 2.0), "y": lambda p: tfd.Sample(tfd.StudentT(4.0, p, 1.0), 2)}
        model = tfd.JointDistributionNamed(parts)
        eh.sample(model, {"y": [shift, 0]}, num_draws=10, num_adaptation_steps=10, seed=0).predict(seed=0)
        counts.append(count_graphs())
    assert counts[2] <= counts[1]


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
