"""The kernel learns a hierarchical map where it pays, in every setting that a linear one serves."""

import functools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import (
    assert_funnel,
    assert_moments,
    assert_same,
    chain,
    funnel,
    in_mode,
    run,
    standard_normal,
    starts,
    tfb,
)

import entropy_hmc as eh

DIM = 10


@functools.cache
def sampler():
    return in_mode(lambda slope: chain(eh.EntropyAdaptiveHMC(lambda x: funnel(x, slope)), starts(10, DIM), 2000))


@functools.cache
def fit(slope=0.5):
    return sampler()(tf.constant(slope, tf.float64))


@pytest.mark.slow
def test_the_default_takes_up_the_map_in_a_funnel():
    draws, stats, results = fit()
    assert eh.preconditioner_name(results) == "hierarchical" and results.adaptation.is_settled
    assert np.any(results.adaptation.learning.hierarchy.drivers[:, 0]) and np.mean(stats["leapfrogs_taken"]) < 8
    assert_funnel(draws)


@pytest.mark.parametrize(("step", "is_kept"), [(150, False), (300, True)])
def test_a_draw_that_the_map_fits_badly_is_kept_for_training_unless_it_is_from_before_equilibrium(step, is_kept):
    draws, _, results = fit()
    adaptation, fitting = results.adaptation, results.adaptation.workings.hierarchy
    hard = fitting.hardest._replace(gradient=fitting.hardest.gradient + 1e3 * np.eye(10)[:, :1])
    adaptation = adaptation._replace(step=tf.constant(step)).with_learner_state(
        hierarchy=fitting._replace(hardest=hard)
    )
    _, after = eh.EntropyAdaptiveHMC(funnel).one_step(draws[-1], results._replace(adaptation=adaptation), seed=(0, 0))
    assert np.array_equal(after.adaptation.workings.hierarchy.hardest.gradient[0], hard.gradient[0]) == is_kept


@pytest.mark.slow
def test_a_map_that_fits_worse_than_the_linear_one_is_dropped():
    learning = fit(0.0)[2].adaptation.learning._replace(hierarchy=fit()[2].adaptation.learning.hierarchy)
    draws, _, results = run(
        eh.EntropyAdaptiveHMC(standard_normal, 200, warm_start=learning), starts(10, DIM), 1000, 200
    )
    assert learning.hierarchy.is_used == 1 and eh.preconditioner_name(results) != "hierarchical"
    assert_moments(draws)


def test_a_gaussian_pays_nothing_for_it():
    draws, stats, results = fit(0.0)
    assert eh.preconditioner_name(results) in ("cholesky", "diagonal") and np.mean(stats["leapfrogs_taken"]) < 1.5
    assert_funnel(draws, 0.0)


def test_a_saved_map_skips_the_warm_up(tmp_path):
    draws, _, earlier = fit()
    eh.save_learning(tmp_path / "map.npz", earlier)
    learning = eh.load_learning(tmp_path / "map.npz")
    assert_same(learning, earlier.adaptation.learning)
    more, _, results = run(eh.EntropyAdaptiveHMC(funnel, 0, warm_start=learning), draws[-1], 2000, burnin=0)
    assert eh.preconditioner_name(results) == "hierarchical"
    assert_funnel(more)


@pytest.mark.slow
def test_a_warm_started_map_survives_more_warm_up():
    draws, _, earlier = fit()
    more, stats, results = run(eh.EntropyAdaptiveHMC(funnel, 200, warm_start=earlier), draws[-1], 2000, burnin=200)
    assert eh.preconditioner_name(results) == "hierarchical" and np.mean(stats["leapfrogs_taken"]) < 8
    assert_funnel(more)


def test_a_linear_structure_does_not_silently_drop_the_map_of_a_warm_start():
    with pytest.raises(ValueError, match="'hierarchical', does not fit"):
        eh.EntropyAdaptiveHMC(funnel, warm_start=fit()[2], preconditioner="linear").bootstrap_results(starts(10, DIM))


@pytest.mark.slow
def test_in_float32_under_a_bijector_on_a_state_in_parts():
    def log_prob(variance, effects):
        return funnel(tf.concat([tf.math.log(variance)[..., None], effects], -1)) - tf.math.log(variance)

    kernel = tfp.mcmc.TransformedTransitionKernel(eh.EntropyAdaptiveHMC(log_prob), [tfb.Exp(), tfb.Identity()])
    state = [tf.exp(starts(10, dtype=np.float32)), starts(10, DIM - 1, dtype=np.float32)]
    (variance, effects), _, results = run(kernel, state, 2000)
    assert eh.preconditioner_name(results) == "hierarchical"
    assert_funnel(np.concatenate([np.log(variance)[..., None], effects], -1))


@pytest.mark.slow
def test_separate_chain_axes_choose_separately():
    slopes = np.array([0.5, 0.0])[:, None, None]
    kernel = eh.EntropyAdaptiveHMC(lambda x: funnel(x, slopes), separate_chain_axes=0)
    draws, _, results = run(kernel, starts(2, 10, DIM), 2000)
    np.testing.assert_array_equal(results.adaptation.learning.hierarchy.is_used, [1, 0])
    assert_funnel(draws[:, 0])
    assert_funnel(draws[:, 1], 0.0)


@pytest.mark.slow
def test_with_a_fixed_number_of_steps():
    kernel = eh.EntropyAdaptiveHMC(funnel, 1000, num_leapfrog_steps=4, preconditioner="hierarchical")
    draws, stats, results = run(kernel, starts(10, DIM), 2000, burnin=1000)
    assert eh.preconditioner_name(results) == "hierarchical" and np.all(stats["leapfrogs_taken"] == 4)
    assert_funnel(draws)


@pytest.mark.slow
def test_around_a_low_rank_factor():
    """Too large for a dense factor: the funnel lies among many independent coordinates."""

    def log_prob(x):
        return funnel(x[..., :30]) - tf.reduce_sum(x[..., 30:] ** 2, -1) / 2

    draws, _, results = run(eh.EntropyAdaptiveHMC(log_prob), starts(10, 330), 2000)
    assert eh.preconditioner_name(results) == "hierarchical"
    assert results.adaptation.learning.hierarchy.factor.name == "low_rank"
    assert_funnel(draws)
