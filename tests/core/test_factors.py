"""Each structure against dense linear algebra."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from support.kernels import STRUCTURES, as_matrix, dense, random_factor

from entropy_hmc._core.maps import banded
from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.base import OuterProducts, outer
from entropy_hmc._core.maps.operator import FactorOperator

DIM = 7
each_structure = pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)


@each_structure
def test_operations_agree_with_the_dense_matrix(structure):
    factor, x = random_factor(structure, DIM), np.random.default_rng(1).normal(size=(3, DIM))
    matrix, scale = dense(factor, DIM), np.arange(1.0, DIM + 1)
    np.testing.assert_allclose(factor.apply_transpose(tf.constant(x)), x @ matrix, atol=1e-12)
    np.testing.assert_allclose(factor.solve(tf.constant(x)), np.linalg.solve(matrix, x.T).T, atol=1e-10)
    np.testing.assert_allclose(factor.log_determinant(), np.linalg.slogdet(matrix)[1], atol=1e-10)
    np.testing.assert_allclose(dense(factor.scaled(tf.constant(scale)), DIM), scale[:, None] * matrix, atol=1e-12)
    np.testing.assert_allclose(dense(factor.repaired(), DIM), matrix, atol=1e-10)


@each_structure
def test_operator_is_the_same_matrix(structure):
    factor = random_factor(structure, DIM)
    operator, matrix, x = (
        FactorOperator(factor, tf.zeros(DIM, tf.float64)),
        dense(factor, DIM),
        np.random.default_rng(1).normal(size=(3, DIM)),
    )
    np.testing.assert_allclose(operator.to_dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(operator.matvec(x, adjoint=True), x @ matrix, atol=1e-12)
    np.testing.assert_allclose(operator.solvevec(x), np.linalg.solve(matrix, x.T).T, atol=1e-10)
    np.testing.assert_allclose(operator.solvevec(x, adjoint=True), np.linalg.solve(matrix.T, x.T).T, atol=1e-10)
    np.testing.assert_allclose(operator.log_abs_determinant(), np.linalg.slogdet(matrix)[1], atol=1e-10)


@each_structure
def test_groups_do_not_mix(structure):
    factor, x = (
        random_factor(structure, DIM, groups=(2,)),
        tf.constant(np.random.default_rng(1).normal(size=(2, 3, DIM))),
    )
    second = tf.nest.map_structure(lambda leaf: leaf[1], factor)
    together, alone = factor.project(outer(x, x + 1)), second.project(outer(x[1], x[1] + 1))
    together, alone = (take(tf.nest.map_structure(lambda g: g / 50, g)) for g, take in (together, alone))
    np.testing.assert_allclose(together.apply(x)[1], alone.apply(x[1]), atol=1e-10)


def _change_of_objective(structure, step_from):
    """For a linear objective tr(GᵀE): its slope along a small step, with the projected gradient and that step."""
    random, factor = np.random.default_rng(2), random_factor(structure, DIM)
    terms = OuterProducts(*tf.constant(random.normal(size=(2, 5, DIM))), tf.constant(0.7, tf.float64))
    gradient, take = factor.project(terms)
    step = tf.nest.map_structure(lambda g: step_from(g, random), gradient)
    moved = take(tf.nest.map_structure(lambda s: 1e-7 * s, step))
    change = (np.linalg.solve(dense(factor, DIM), dense(moved, DIM)) - np.eye(DIM)) / 1e-7
    return np.sum(as_matrix(terms.symmetrised()) * change), gradient, step


@pytest.mark.parametrize("name", ["diagonal", "cholesky", "band1", "band3"])
def test_projection_is_the_derivative_along_a_step(name):
    def random_step(gradient, random):
        step = random.normal(size=gradient.shape)
        return tf.constant(step + step.T if name == "cholesky" else step)

    slope, gradient, step = _change_of_objective(STRUCTURES[name], random_step)
    # An entry off the band's diagonal stands for both of the symmetric matrix's.
    weights = np.where(np.arange(len(step))[:, None] > 0, 2, 1) if name.startswith("band") else 1
    np.testing.assert_allclose(slope, np.sum(weights * gradient * step), rtol=1e-4)


def test_a_band_under_stretched_directions_gets_its_own_derivative():
    random, factor = np.random.default_rng(2), random_factor(STRUCTURES["band_and_rank"], DIM)
    factor = factor._replace(log_stretch=tf.constant([1.5, -1.0], tf.float64))
    terms = OuterProducts(*tf.constant(random.normal(size=(2, 5, DIM))), tf.constant(0.7, tf.float64))
    (gradient, *others), take = factor.project(terms)
    for entry, weight in [((0, 3), 1), ((1, 3), 2), ((2, 4), 2)]:
        step = np.zeros(gradient.shape)
        step[entry] = 1e-7 / factor._base_damping()[entry[1]]
        moved = take((tf.constant(step), *map(tf.zeros_like, others)))
        change = (np.linalg.solve(dense(factor, DIM), dense(moved, DIM)) - np.eye(DIM)) / 1e-7
        slope = np.sum(as_matrix(terms.symmetrised()) * change)
        np.testing.assert_allclose(slope, weight * gradient[entry], rtol=1e-4)


@each_structure
def test_a_step_along_the_gradient_ascends(structure):
    assert _change_of_objective(structure, lambda gradient, _: gradient)[0] > 1


@each_structure
def test_a_step_of_agreeing_entries_cannot_fold_the_factor(structure):
    factor = structure.from_scale(tf.ones(60, tf.float64))
    probes = tf.constant(np.random.default_rng(0).normal(size=(4, 60)))
    gradient, take = factor.project(outer(probes, probes))
    moved = dense(take(tf.nest.map_structure(lambda g: 0.15 * tf.ones_like(g), gradient)), 60)
    assert np.linalg.cond(moved) < 4


@settings(max_examples=25, deadline=None, derandomize=True)
@given(dim=st.integers(1, 40), width=st.integers(1, 6), rows=st.integers(1, 3))
def test_band_solves_for_any_size(dim, width, rows):
    random, width = np.random.default_rng(dim), min(width, max(dim - 1, 1))
    matrix = np.tril(np.triu(random.normal(0, 0.3, (dim, dim)), -width), -1) + np.diag(random.uniform(1, 2, dim))
    band = tf.constant(np.stack([np.r_[np.zeros(k), np.diag(matrix, -k)] for k in range(width + 1)]))
    y = random.normal(size=(rows, dim))
    np.testing.assert_allclose(banded.solve_band(band, tf.constant(y)) @ matrix.T, y, atol=1e-10)
    np.testing.assert_allclose(banded.solve_band_transpose(band, tf.constant(y)) @ matrix, y, atol=1e-10)
    np.testing.assert_allclose(banded.multiply_transpose(band, tf.constant(y)), y @ matrix, atol=1e-12)


@pytest.mark.parametrize(("dim", "width"), [(2**14 + 1, 1), (20_000, 1), (70_003, 1), (20_000, 2)])
@pytest.mark.parametrize("jit_compile", [False, True])
def test_band_solves_a_long_series_near_a_unit_root(dim, width, jit_compile):
    random = np.random.default_rng(dim)
    band = random.uniform(1, 2, (2, 1, dim)) * np.r_[1, [-0.999 / width] * width][:, None]  # for two groups
    band[:, 1:] *= random.uniform(0.999, 1, (2, width, dim))  # unequal weights, so that a misplaced one shows
    for lag in range(1, width + 1):
        band[:, lag, :lag] = 0
    band, y = tf.constant(band), tf.constant(random.normal(size=(2, 3, dim)))

    @tf.function(input_signature=[tf.TensorSpec([2, None, dim], tf.float64)], jit_compile=jit_compile)
    def solved(y):
        return banded.solve_band(band, y), banded.solve_band_transpose(band, y)

    forwards, backwards = solved(y)
    np.testing.assert_allclose(banded.multiply(band, forwards), y, atol=1e-10)
    np.testing.assert_allclose(banded.multiply_transpose(band, backwards), y, atol=1e-10)


@pytest.mark.parametrize("dim", [2, 7, 64, 1000])
@pytest.mark.parametrize("memory", [0.0, 0.3, 0.999])
def test_a_band_of_width_one_is_the_inverse_of_its_bidiagonal_matrix(dim, memory):
    random = np.random.default_rng(dim)
    own = random.uniform(1, 2, dim)
    before = np.r_[0, -memory * own[1:] * random.uniform(0.999, 1, dim - 1)]
    factor, x = BandedFactor(tf.constant(np.stack([own, before]))), tf.constant(random.normal(size=(3, dim)))
    matrix = np.linalg.inv(np.diag(own) + np.diag(before[1:], -1))
    np.testing.assert_allclose(factor.apply(x), x @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(factor.apply_transpose(x), x @ matrix, atol=1e-10)
    np.testing.assert_allclose(factor.solve(factor.apply(x)), x, atol=1e-10)
    np.testing.assert_allclose(factor.log_determinant(), np.linalg.slogdet(matrix)[1], atol=1e-9)
    np.testing.assert_allclose(factor.scaled(tf.constant(own)).apply(x), own * (x @ matrix.T), atol=1e-10)
    np.testing.assert_allclose(FactorOperator(factor, x[0]).matvec(x), x @ matrix.T, atol=1e-10)
    assert factor.name == ("banded" if memory else "diagonal")


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
def test_an_empty_band_is_learnt_only_in_the_groups_where_it_was_opened(dtype):
    random = np.random.default_rng(0)
    scale, x = tf.constant(random.uniform(0.5, 2, (2, DIM)), dtype), tf.constant(random.normal(size=(2, 5, DIM)), dtype)
    factor = BandedFactor.empty(scale, 1).opened(tf.constant([False, True]))
    np.testing.assert_allclose(factor.apply(x), scale[:, None] * x, rtol=1e-6)
    serial, banded = (take(g / 50).band for g, take in (y.project(outer(x, x + 1)) for y in (factor, factor.opened())))
    assert not np.any(serial[0, 1]) and not np.any(serial[0, 0] == factor.band[0, 0])
    np.testing.assert_allclose(serial[1], banded[1], atol=1e-5)
    assert np.abs(serial[1, 1]).max() > 1e-3
