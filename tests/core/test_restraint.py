"""Objectives that never probe the curvature must not let noise ruin the factor."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import run, starts

import entropy_hmc as eh
from entropy_hmc._core.learners.ascent import Restraint
from entropy_hmc._core.learners.objectives import OBJECTIVES, Multipliers

DIM = 51
GRID = np.linspace(0, 4, DIM)
PRECISION = np.linalg.inv(np.exp(-0.5 * (GRID[:, None] - GRID) ** 2 / 0.4**2) + 0.01 * np.eye(DIM))


def log_prob(x):
    return -0.5 * tf.reduce_sum(x * tf.matmul(x, PRECISION), -1)


def warm_up(**options):
    """A compiled function from L, the length of warm-up and how many of its steps to take, to the factor by then."""

    @tf.function(jit_compile=True, autograph=False)
    def run(num_leapfrog_steps, length, count):
        kernel = eh.EntropyAdaptiveHMC(log_prob, length, num_leapfrog_steps=num_leapfrog_steps, **options)
        start = tf.constant(np.random.RandomState(0).uniform(-2, 2, (10, DIM)))

        def step(index, state, results):
            return index + 1, *kernel.one_step(state, results, seed=tfp.random.sanitize_seed(tf.stack([7, index])))

        return tf.while_loop(lambda index, *_: index < count, step, (0, start, kernel.bootstrap_results(start)))[-1]

    return lambda *counts: eh.learnt_factor(run(*map(tf.constant, counts))).to_dense().numpy()


def condition(factor):
    return np.linalg.cond(factor.T @ PRECISION @ factor)


@pytest.mark.parametrize("objective", ["esjd", "l2hmc"])
@pytest.mark.slow
def test_a_jump_objective_improves_a_dense_factor(objective):
    learn = warm_up(preconditioner="cholesky", objective=objective)
    for num_leapfrog_steps in (1, 5):
        assert condition(learn(num_leapfrog_steps, 1000, 1000)) < np.linalg.cond(PRECISION) / 2


def test_mala_learns_correlations_only_after_the_approach():
    learn = warm_up(preconditioner="cholesky")
    assert not np.tril(learn(1, 1000, 100), -1).any()
    assert np.tril(learn(5, 1000, 100), -1).any()
    assert condition(learn(1, 1000, 1000)) < 3


def restrained(structure, restraint, rate=0.05):
    """For two groups, a step of noise, and what the restraint leaves of it."""
    ones, random = tf.ones([2, 20], tf.float64), np.random.RandomState(0)
    factor = structure.from_scale(ones)
    step = tf.nest.map_structure(lambda x: tf.constant(rate * random.randn(*x.shape)), factor.zero_step())
    return step, restraint.applied(step, factor, ones, tf.constant([rate, rate], tf.float64), 0.5)


def test_only_a_blind_group_keeps_its_band_and_directions():
    (band, turns, _), (kept_band, kept_turns, _) = restrained(eh.Banded(), Restraint(tf.constant([True, False]), False))
    assert not np.any(kept_band[0, 1]) and not np.any(kept_turns[0])
    for kept, whole in [(kept_band[0, 0], band[0, 0]), (kept_band[1], band[1]), (kept_turns[1], turns[1])]:
        np.testing.assert_array_equal(kept, whole)


def test_a_diagonal_factor_has_no_erosion_to_offset():
    np.testing.assert_array_equal(*restrained(eh.Diagonal(), Restraint(tf.constant(False), True)))


@pytest.mark.parametrize("objective", ["esjd", "l2hmc"])
@pytest.mark.parametrize("mean_jump", [1.0, 1e-200])
def test_no_jump_has_a_weight_that_would_halt_adam(objective, mean_jump):
    errors, multipliers = tf.constant([0.5, 9.0, 500.0], tf.float64), tf.constant([1, 1, mean_jump], tf.float64)
    weights = OBJECTIVES[objective].path_weights(errors, tf.ones_like(errors), Multipliers(*multipliers))
    assert np.abs(weights.energy_error).max() < 101 and weights.energy_error[-1] == 0


@pytest.mark.slow
def test_large_energy_errors_do_not_erode_the_coordinates_that_add_nothing_to_them():
    """The jump's own optimum has steps in proportion to the root of each scale, which is a range of thirty here."""
    scales = np.logspace(0, 3, 100)
    options = {"objective": "esjd", "preconditioner": "diagonal"}
    options |= {"settings": eh.AdaptationSettings.paper(), "learning_rate": 0.05}
    kernel = eh.EntropyAdaptiveHMC(
        lambda x: -0.5 * tf.reduce_sum((x / scales) ** 2, -1), 50_000, num_leapfrog_steps=1, **options
    )
    _, _, results = run(kernel, starts(10, 100), draws=1, burnin=50_000)
    steps = eh.learnt_factor(results).diag_part().numpy() / scales
    assert steps.max() / steps.min() < 1e4


def test_an_exact_gradient_that_overflows_does_not_halt_the_optimiser():
    """Products this large stand in for those of a chaotic trajectory."""
    options = {"objective": "l2hmc", "preconditioner": "diagonal", "hessian_vector_product": lambda _, x: -1e100 * x}
    kernel = eh.EntropyAdaptiveHMC(lambda x: -0.5 * tf.reduce_sum(x * x, -1), 20, num_leapfrog_steps=2, **options)
    _, _, results = run(kernel, starts(10, 3), draws=1, burnin=20, mode="graph")
    assert results.counts.skipped_updates == 0 and np.max(results.adaptation.workings.adam.mean_square) < 100
