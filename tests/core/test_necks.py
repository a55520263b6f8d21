"""Necks are measured exactly from gradients, and their map has the Jacobian that it claims."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import assert_funnel, bent, funnel, random_factor, random_hierarchy, run, starts
from support.problems import centred_schools
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc._core.learners.history import History
from entropy_hmc._core.maps.base import LinearTransform
from entropy_hmc._core.maps.hierarchical.hierarchy import HierarchicalTransform
from entropy_hmc._core.maps.hierarchical.necks import measure_necks

DRAWS = starts(40, 10) / 2


def normal(x, mean, log_scale):
    return -tf.reduce_sum(((x - mean) * tf.exp(-log_scale)) ** 2 / 2 + log_scale)


def two_groups(x):
    """Counts around a regression, by a log scale; and a walk, by a log precision."""
    prior = normal(x[3:6], x[2] * np.arange(3.0), x[0]) + normal(x[7:], x[6:9], -x[1] / 2)
    return prior + tf.reduce_sum(2 * x[3:] - tf.exp(x[3:])) - tf.reduce_sum(x[:3] ** 2)


def potential_gradient(log_prob):
    @tf.function(autograph=False)
    def gradient(rows):
        return -tf.gradients(tf.vectorized_map(log_prob, rows), rows)[0]

    return lambda rows: gradient(rows).numpy()


def measured(log_prob, candidates=(0, 1, 2)):
    gradient = potential_gradient(log_prob)
    necks = measure_necks(gradient, History(np.asarray(DRAWS), gradient(DRAWS)), candidates)
    return tf.nest.map_structure(tf.constant, necks)


@pytest.mark.parametrize(
    ("log_prob", "ends", "count"),
    [
        (centred_schools, [-9.0], 8),
        (functools.partial(centred_schools, effects=functools.partial(tfd.StudentT, np.float64(4))), [-7.0], 8),
        (two_groups, [-9.0, 18.0], 6),
    ],
    ids=["normal", "student", "two_groups"],
)
def test_far_below_the_draws_the_force_stays_of_the_usual_size(log_prob, ends, count):
    necks, gradient, y = measured(log_prob), potential_gradient(log_prob), np.array(DRAWS)
    y[:, : len(ends)] = ends
    position = necks.narrowed(y)
    force = necks.pull_back(position, gradient(position))[0][:, len(ends) :]
    assert len(necks.levels) == count and np.abs(force).max() < 30 and np.abs(gradient(position)).max() > 1000


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda x: -tf.reduce_sum(x * x),
        lambda x: normal(x[2:], tf.exp(x[1]), x[0]) - tf.reduce_sum(x * x),
        lambda x: normal(x[1] + tf.exp(x[0]) * x[2:], 1.0, np.float64(0)) - tf.reduce_sum(x * x),
        lambda x: tf.reduce_sum(tf.sqrt(4 - x * x)),
    ],
    ids=["gaussian", "curved_neck", "non_centred", "walls"],
)
def test_nothing_else_is_taken_for_an_affine_neck(log_prob):
    assert measured(log_prob) == ()


def test_effects_that_two_scales_pull_apart_follow_the_first():
    necks = measured(lambda x: normal(x[2:], 0.0, x[0]) + normal(x[2:], 1.0, x[1]) - tf.reduce_sum(x * x))
    np.testing.assert_allclose(necks.rates, np.tile(-2 * np.eye(10)[0], (8, 1)), atol=1e-9)
    np.testing.assert_allclose(necks.levels, 0, atol=1e-9)


def test_the_whole_map_with_necks_has_the_inverse_the_force_and_the_jacobian_of_autodiff():
    hierarchy, shift = random_hierarchy(10)._replace(necks=measured(two_groups)), starts(4, 10, seed=1) / 2

    def transform(position):
        return HierarchicalTransform(hierarchy, LinearTransform(random_factor(eh.Cholesky(), 10), DRAWS[0], position))

    first = transform(tf.constant(DRAWS[:4]))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(shift)
        image = first.at(shift)
        potential = -bent(image.position)
        log_jacobian = image.pull_back(0 * shift)[1]
        total = potential - log_jacobian
    expected = np.linalg.slogdet(tape.batch_jacobian(image.position, shift, experimental_use_pfor=False))[1]
    assert np.ptp(log_jacobian - expected) < 1e-9 < 0.5 < np.ptp(expected)
    gradient, last = tape.gradient(potential, image.position), transform(image.position)
    for force, found in (image.pull_back(gradient), last.enter(gradient)):
        np.testing.assert_allclose(force, tape.gradient(total, shift), rtol=1e-7)
        np.testing.assert_allclose(found, log_jacobian, atol=1e-9)
    np.testing.assert_allclose(last.origin, first.origin + shift, atol=1e-9)


@pytest.mark.slow
def test_warm_up_draws_the_strongest_driver_more_widely_and_then_as_it_should():
    kernel = eh.EntropyAdaptiveHMC(funnel, 1000)
    draws = np.asarray(run(kernel, starts(10, 10), draws=2000, burnin=0)[0])
    assert draws[450:640, :, 0].std() > 1.4 * draws[1000:, :, 0].std()
    assert_funnel(draws[1000:])
