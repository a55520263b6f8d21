"""Chains that start from exact draws must stay distributed as the target under the frozen kernel.

Each case compares 18 means at 4.5 standard errors, so a right kernel fails one seed in about 8000.
"""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import STRUCTURES, in_mode, random_factor, random_flow, random_hierarchy

import entropy_hmc as eh

DIM, CHAINS, STEPS = 3, 20_000, 12
MIXING = np.array([[1.0, 0, 0], [0.5, 0.8, 0], [-0.3, 0.4, 0.7]])


def gumbel_log_prob(x, scale):
    """Skewed, with one tail heavier than a Gaussian's and one far lighter."""
    u = x @ np.linalg.inv(MIXING).T / scale
    return -tf.reduce_sum(u + tf.exp(-u), -1)


def exact_draws():
    return np.random.default_rng(0).gumbel(size=(CHAINS, DIM)) @ MIXING.T


def frozen_kernel(structure, frequency, scale=1.0, flow=(), hierarchy=(), step_size=0.5, **options):
    numbers = tf.constant([step_size, 1.6, frequency], tf.float64)
    learning = eh.Learning(
        random_factor(structure, DIM),
        tf.constant([0.5] * DIM, tf.float64),
        *numbers,
        tf.constant(False),
        flow,
        hierarchy,
    )
    return eh.EntropyAdaptiveHMC(lambda x: gumbel_log_prob(x, scale), 0, warm_start=learning, **options)


def largest_z_score(*arguments, **options):
    start, kernel = exact_draws(), frozen_kernel(*arguments, **options)
    end = in_mode(lambda x: tfp.experimental.mcmc.step_kernel(STEPS, x, kernel=kernel, seed=(0, 1)), "graph")(
        start
    ).numpy()
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.2, "the chains hardly moved"

    def features(x):
        u = x @ np.linalg.inv(MIXING).T
        return np.concatenate([u, u**2, np.tanh(u), u < -1, u > 3, u * np.roll(u, 1, -1)], -1)

    change = features(end) - features(start)
    return np.max(np.abs(change.mean(0)) / change.std(0) * np.sqrt(CHAINS))


@pytest.mark.parametrize(
    ("name", "frequency"), [("diagonal", 1), ("cholesky", 0), ("cholesky", 1), ("low_rank", 0), ("band_and_rank", 1)]
)
def test_automatic_trajectories(name, frequency):
    assert largest_z_score(STRUCTURES[name], frequency) < 4.5


@pytest.mark.parametrize("steps", [2, 5])
def test_fixed_trajectories(steps):
    assert largest_z_score(eh.Cholesky(), 0, num_leapfrog_steps=steps) < 4.5


@pytest.mark.parametrize("frequency", [0, 1])
def test_flow(frequency):
    assert largest_z_score(eh.Cholesky(), frequency, flow=random_flow(DIM)) < 4.5


@pytest.mark.parametrize("flow", [(), random_flow(DIM)], ids=["linear", "flow"])
def test_control_with_a_slightly_wrong_target_fails(flow):
    assert largest_z_score(eh.Cholesky(), 1, scale=1.07, flow=flow) > 4.5


@pytest.mark.parametrize(
    ("structure", "frequency", "steps"), [(None, 0, "auto"), (STRUCTURES["low_rank"], 1, "auto"), (None, 0, 4)]
)
def test_hierarchical_map(structure, frequency, steps):
    hierarchy = random_hierarchy(DIM, structure, size=0.06)
    assert largest_z_score(eh.Cholesky(), frequency, hierarchy=hierarchy, num_leapfrog_steps=steps) < 4.5


def test_control_with_the_hierarchical_map_and_a_slightly_wrong_target_fails():
    assert largest_z_score(eh.Cholesky(), 0, scale=1.07, hierarchy=random_hierarchy(DIM, size=0.06)) > 4.5
