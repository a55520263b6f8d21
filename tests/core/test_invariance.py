"""Chains that start from exact draws must stay distributed as the target under the frozen kernel.

Each case compares 18 means at 4.5 standard errors, so a right kernel fails one seed in about 8000.
"""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import STRUCTURES, in_mode, random_factor, random_flow, random_hierarchy

import entropy_hmc as eh
from entropy_hmc._core import proposals

DIM, CHAINS, STEPS = 3, 20_000, 12
MIXING = np.array([[1.0, 0, 0], [0.5, 0.8, 0], [-0.3, 0.4, 0.7]])


def gumbel_log_prob(x, scale):
    """Skewed, with one tail heavier than a Gaussian's and one far lighter."""
    u = x @ np.linalg.inv(MIXING).T / scale
    return -tf.reduce_sum(u + tf.exp(-u), -1)


def exact_draws():
    return np.random.default_rng(0).gumbel(size=(CHAINS, DIM)) @ MIXING.T


def frozen_kernel(structure, frequency, scale=1.0, flow=(), hierarchy=(), step_size=0.5, width=1.0, **options):
    numbers = tf.constant([step_size, 1.6, frequency], tf.float64)
    learning = eh.Learning(
        random_factor(structure, DIM).scaled(tf.constant([width] * DIM, tf.float64)),
        tf.constant([0.5] * DIM, tf.float64),
        *numbers,
        tf.constant(False),
        flow,
        hierarchy,
    )
    return eh.EntropyAdaptiveHMC(lambda x: gumbel_log_prob(x, scale), 0, warm_start=learning, **options)


def after_steps(*arguments, steps=STEPS, **options):
    kernel = frozen_kernel(*arguments, **options)
    run = in_mode(lambda x: tfp.experimental.mcmc.step_kernel(steps, x, kernel=kernel, seed=(0, 1)), "graph")
    return run(exact_draws()).numpy()


def share_that_differ(a, b):
    return np.mean((a != b).any(-1))


def largest_z_score(*arguments, **options):
    start, end = exact_draws(), after_steps(*arguments, **options)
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


def test_where_the_limit_on_the_force_acts(monkeypatch):
    """At its usual height it clips only trajectories that are then rejected, so it is lowered."""
    usual = after_steps(eh.Cholesky(), 0, steps=3)
    monkeypatch.setattr(proposals, "_MAX_MOVE", 0.05)
    assert share_that_differ(after_steps(eh.Cholesky(), 0, steps=3), usual) > 0.3
    assert largest_z_score(eh.Cholesky(), 0, steps=30) < 4.5
    # The control: early warm-up's limit, which goes by the force at the start of the trajectory.
    monkeypatch.setattr(proposals, "FULL_RATE_END", 2.0)
    monkeypatch.setattr("entropy_hmc._core.schedule.Clock.has_reached", lambda _, share: tf.constant(share < 2))
    assert largest_z_score(eh.Cholesky(), 0, steps=30) > 4.5


def test_where_the_short_steps_do_most_of_the_moving(monkeypatch):
    too_wide = {"width": 8.0}
    assert largest_z_score(eh.Cholesky(), 0, steps=300, **too_wide) < 4.5
    assert largest_z_score(eh.Cholesky(), 0, steps=300, scale=1.07, **too_wide) > 4.5
    moved = share_that_differ(after_steps(eh.Cholesky(), 0, steps=1, **too_wide), exact_draws())
    monkeypatch.setattr(proposals, "short_steps", lambda uniform, *_: tf.ones_like(uniform))
    assert share_that_differ(after_steps(eh.Cholesky(), 0, steps=1, **too_wide), exact_draws()) < moved / 2
