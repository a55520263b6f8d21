"""Sound models on which a sampler easily hangs, mixes badly or raises a false alarm."""

import pathlib
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.problems import assert_moments, quiet_sample

tfd = tfp.distributions

pytestmark = pytest.mark.slow


def test_early_proposals_never_hand_an_ode_solver_a_wild_rate():
    """The solver's work grows with the rate. To fail rather than hang, the model caps it and records the largest."""
    times, y = np.float32([0.5, 1.0, 2.0, 3.0]), np.float32([0.72, 0.45, 0.27, 0.10])
    largest = tf.Variable(0.0, trainable=False)

    @tfd.JointDistributionCoroutine
    def model():
        rate = yield tfd.LogNormal(0.0, 0.5, name="rate")
        largest.assign(tf.maximum(largest, tf.reduce_max(rate)))
        solver, constants = tfp.math.ode.DormandPrince(rtol=1e-4), {"k": tf.minimum(rate, 20.0)}
        solution = solver.solve(lambda _, x, k: -k * x, 0.0, tf.constant(1.0), times, constants=constants)
        yield tfd.Normal(solution.states, 0.05, name="y")

    fit, rate = quiet_sample(model, {"y": y}), np.linspace(0.2, 2, 2000)
    squares = (np.log(rate) / 0.5) ** 2 + np.sum((np.exp(-np.outer(rate, times)) - y) ** 2, 1) / 0.05**2
    weights = tf.nn.softmax(-squares / 2 - np.log(rate)).numpy()
    assert_moments(fit, "rate", weights @ rate, np.sqrt(weights @ (rate - weights @ rate) ** 2))
    assert 1 < largest.numpy() < 1e6


@pytest.mark.parametrize("seed", range(5))
def test_a_lone_half_normal_raises_no_alarm(seed):
    fit = quiet_sample(tfd.HalfNormal(1.0), seed=seed)
    assert not fit.warnings
    assert_moments(fit, "x", np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))


def test_four_chains_mix_the_variances_of_many_independent_normals():
    fit = quiet_sample(tfd.Sample(tfd.Normal(0.0, 1.0), 2000), num_chains=4)
    squares = fit.draws["x"] ** 2 - 1
    assert (squares[1:] * squares[:-1]).mean() / (squares**2).mean() < 0.2
    assert not fit.warnings


def test_a_warm_up_of_five_steps_takes_short_trajectories():
    fit = quiet_sample(tfd.Normal([0.0, 50], [1e-2, 1e2]), num_adaptation_steps=5, num_draws=1)
    assert fit.warmup_stats["leapfrogs_taken"].max() <= 5


def test_a_solver_is_not_run_backwards_from_a_density_of_nan():
    """It would never return, so the script has a time limit."""
    script = """
import numpy as np, tensorflow as tf
from benchmarks.agreement import data, models
from entropy_hmc._model.build import build_model
from entropy_hmc._model.traced import TracedModel

model = build_model(*models.build("michaelis_menten", data.load("michaelis_menten", None)), None, 2)
state = tf.constant([[0, 1, -1], [1, 0, -1]], tf.float64)
assert TracedModel(model)(state).is_finite.tolist() == [True, False]
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300, cwd=pathlib.Path(__file__).parents[2])
