"""The estimator and every closed-form gradient, against dense references, autodiff and finite differences."""

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import (
    STRUCTURES,
    as_matrix,
    assert_finite,
    assert_same,
    bent,
    dense,
    flat_target,
    random_factor,
    random_flow,
    starts,
)

import entropy_hmc as eh
from entropy_hmc._core.dynamics import integrate
from entropy_hmc._core.learners import entropy
from entropy_hmc._core.learners.entropy import CURVATURE_WEIGHT, draw_num_products, roulette
from entropy_hmc._core.learners.fisher import fisher_slope
from entropy_hmc._core.learners.objectives import OBJECTIVES, Multipliers
from entropy_hmc._core.learners.path_gradient import (
    bound_influence,
    exact_path_gradient,
    fast_path_gradient,
)
from entropy_hmc._core.maps.base import LinearTransform, outer
from entropy_hmc._core.maps.cholesky import CholeskyFactor
from entropy_hmc._core.maps.flow import FlowTransform

DIM, STEP, STEPS, MEAN_JUMP = 4, 0.3, 3, 2.0
SETTINGS = eh.AdaptationSettings(max_influence=np.inf, spectral_bound=0.99)
ZERO = tf.zeros(DIM, tf.float64)
Q, V = starts(6, DIM) / 2, starts(6, DIM, seed=1) / 2
ALL_SIGNS = tf.constant(2.0 * (np.arange(2**DIM)[:, None] >> np.arange(DIM) & 1) - 1)


def numeric_gradient(function, x):
    x = np.asarray(x)
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + step) - function(x - step)) / 2e-6 for step in steps], x.shape)


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
def test_roulette_mean_is_the_log_determinant_and_its_gradient(structure):
    """The mean is taken exactly, over every probe and over the truncation level with its probabilities."""
    factor = random_factor(structure, DIM)
    c, root = dense(factor, DIM), np.random.default_rng(3).normal(size=(DIM, DIM))
    hessian = root @ root.T
    hessian *= 1.4 / np.linalg.norm(c.T @ hessian @ c, 2)

    def objective(change):
        moved = c @ (np.eye(DIM) + change)
        return np.linalg.slogdet(moved)[1] + np.linalg.slogdet(np.eye(DIM) - moved.T @ hessian @ moved / 3)[1]

    value, left = 0.0, 0.0
    for extra in range(25):
        prob = (1 - SETTINGS.continue_prob) * SETTINGS.continue_prob**extra
        count = draw_num_products(tf.constant(SETTINGS.continue_prob ** (extra + 0.5), tf.float64), SETTINGS)
        series = roulette(lambda x: factor.apply_transpose(factor.apply(x) @ hessian), ALL_SIGNS, count, SETTINGS)
        value += prob * np.mean(series.log_determinant)
        left += prob * entropy.entropy_gradient(series, ALL_SIGNS, SETTINGS) / len(ALL_SIGNS)

    expected = numeric_gradient(objective, np.zeros((DIM, DIM)))
    np.testing.assert_allclose(value + factor.log_determinant(), objective(0), atol=1e-6)
    np.testing.assert_allclose(as_matrix(outer(left, ALL_SIGNS)), expected, atol=1e-6)
    np.testing.assert_allclose(series.eigenvalue, -1.4 / 3, atol=0.02)


def test_control_variate_removes_all_noise_at_a_gaussians_optimum():
    series = roulette(lambda x: x, ALL_SIGNS, tf.constant(4), SETTINGS)
    np.testing.assert_allclose(entropy.entropy_gradient(series, ALL_SIGNS, SETTINGS), 0, atol=1e-12)


def test_spectral_normalisation_bounds_the_series():
    series = roulette(lambda x: 1e6 * x, ALL_SIGNS, tf.constant(2), eh.AdaptationSettings(exact_terms=5))
    np.testing.assert_allclose(series.of_resolvent, 1.75e6 * ALL_SIGNS)


@pytest.mark.parametrize("size", [1.5, 3.0, -3.0, 9.0])
def test_penalty_gradient(size):
    hessian = size * np.diag([1.0, 0.5, 0.2, 0.1])
    series = roulette(lambda x: x @ hessian, ALL_SIGNS[:1], tf.constant(3), SETTINGS)
    b = series.direction[0].numpy() / np.sqrt(DIM)

    def objective(change):
        moved = b + change @ b
        return -5 * float(entropy.penalty(tf.constant(-CURVATURE_WEIGHT * moved @ hessian @ moved), 0.75)[0])

    terms = entropy.penalty_gradient(series, tf.constant(5.0, tf.float64), SETTINGS)
    np.testing.assert_allclose(as_matrix(terms), numeric_gradient(objective, np.zeros((DIM, DIM))), atol=1e-6)


@pytest.mark.parametrize("products", ["finite_difference", lambda x, v: -(1 + 1.2 * x**2) * v])
def test_hessian_products_agree_with_autodiff(products):
    def log_prob(x):
        return -tf.reduce_sum(x**2 / 2 + 0.1 * x**4, -1)

    point = flat_target(log_prob, Q).at(Q)
    exact, other = (
        flat_target(log_prob, Q, how).hessian_product(Q, point.gradient, V) for how in ("autodiff", products)
    )
    np.testing.assert_allclose(other, exact, rtol=0.02)


def follow(transform):
    target = flat_target(bent, Q)
    return integrate(
        target, transform, target.at(Q), V, tf.fill([len(Q)], tf.constant(STEP, tf.float64)), tf.constant(STEPS)
    )


def objective_value(name, path):
    log_accept = np.minimum(-path.energy_error, 0)
    x = np.exp(log_accept) * path.squared_jump / MEAN_JUMP
    return np.sum({"entropy": log_accept, "esjd": x, "l2hmc": x - 1 / x}[name])


def path_weights(name, path):
    assert 0 < np.sum(path.energy_error > 0) < len(Q)
    multipliers = Multipliers(*tf.constant([1.0, 1.0, MEAN_JUMP], tf.float64))
    return OBJECTIVES[name].path_weights(path.energy_error, path.squared_jump, multipliers)


def general_transform(matrix):
    return LinearTransform(CholeskyFactor(tf.constant(matrix), tf.constant(np.linalg.inv(matrix))), ZERO, Q)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_exact_gradient_matches_finite_differences(name):
    c = dense(random_factor(eh.Cholesky(), DIM), DIM)
    transform, target = general_transform(c), flat_target(bent, Q)
    path = follow(transform)
    gradient = exact_path_gradient(
        target, transform, path, path_weights(name, path), lambda x: tf.constant(as_matrix(x))
    )
    expected = numeric_gradient(
        lambda e: objective_value(name, follow(general_transform(c + c @ e))), np.zeros((DIM, DIM))
    )
    np.testing.assert_allclose(gradient, expected, atol=1e-6)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_fast_gradient_matches_autodiff_with_the_gradients_held_fixed(name):
    c = dense(random_factor(eh.Cholesky(), DIM), DIM)
    transform, target, change = general_transform(c), flat_target(bent, Q), tf.zeros((DIM, DIM), tf.float64)
    path = follow(transform)
    weights = path_weights(name, path)
    with tf.GradientTape() as tape:
        tape.watch(change)
        moved, q, v = c + c @ change, Q, V
        for _ in range(STEPS):
            v -= STEP / 2 * tf.stop_gradient(target.at(q).gradient) @ moved
            q += STEP * v @ tf.transpose(moved)
            v -= STEP / 2 * tf.stop_gradient(target.at(q).gradient) @ moved
        error, jump = tf.reduce_sum(v * v, -1) / 2 - bent(q), tf.reduce_sum((q - Q) ** 2, -1)
        objective = weights.energy_error * error + weights.squared_jump * jump
    terms = fast_path_gradient(transform.factor, path, weights)
    np.testing.assert_allclose(as_matrix(terms), tape.gradient(objective, change), atol=1e-10)


def test_diverged_chain_adds_nothing_to_a_bands_gradient():
    factor = random_factor(eh.Banded(rank=1), DIM)
    path = follow(LinearTransform(factor, ZERO, Q))
    is_first = np.arange(len(Q)) == 0

    def gradient(size):
        end = path.end._replace(velocity=tf.where(is_first[:, None], np.float64(size), path.end.velocity))
        diverged = path._replace(end=end, energy_error=tf.where(is_first, np.float64(np.inf), path.energy_error))
        weights = bound_influence(diverged, path_weights("entropy", diverged), 3.0)
        return factor.project(fast_path_gradient(factor, diverged, weights))[0]

    assert_finite(gradient(1e200))
    assert_same(gradient(1e200), gradient(1e3))


def test_the_fisher_slope_of_a_flow_matches_finite_differences():
    factor, weights = random_factor(eh.Cholesky(), DIM), random_flow(DIM)
    direction = tf.nest.map_structure(tf.subtract, random_flow(DIM, seed=5, size=1.0), random_flow(DIM, size=0.0))

    def residual(weights):
        transform = FlowTransform(eh.Flow(), weights, factor, ZERO, Q)
        return transform.origin - transform.enter(flat_target(bent, Q).at(Q).gradient)[0]

    def loss(distance):
        moved = tf.nest.map_structure(lambda w, d: w + float(distance) * d, weights, direction)
        return DIM / 2 * np.mean(np.log1p(np.mean(residual(moved) ** 2, -1)))

    with tf.GradientTape() as tape:
        tape.watch(weights)
        seen = residual(weights)
    pairs = zip(tf.nest.flatten(fisher_slope(tape, seen, weights)[1]), tf.nest.flatten(direction), strict=True)
    np.testing.assert_allclose(sum(np.sum(g * d) for g, d in pairs), -numeric_gradient(loss, 0.0), rtol=1e-5)
