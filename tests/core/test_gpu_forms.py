"""What a GPU would get, run on the CPU: the forms without loops, and the warning about TensorFloat-32."""

import warnings

import numpy as np
import pytest
import tensorflow as tf

import entropy_hmc as eh
from entropy_hmc import _machine
from entropy_hmc._core.maps import banded, flow
from entropy_hmc._graph.operations import operation_kinds
from entropy_hmc._machine import steady_rounding


@pytest.fixture
def gpu(monkeypatch):
    """Makes graphs that name no device look bound for a GPU. Eager tensors still say that they are on the CPU."""
    details = {"compute_capability": (8, 0)}
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["a GPU"])
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda gpu: details)
    return details


def assert_same_without_a_loop(function, *inputs, jit_compile=False, tolerance=1e-10):
    traced = tf.function(function, autograph=False, jit_compile=jit_compile).get_concrete_function(*inputs)
    assert not operation_kinds(traced.graph) & {"While", "StatelessWhile"}
    for actual, expected in zip(*(tf.nest.flatten(f(*inputs)) for f in (traced, function)), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def both_solves(band, y):
    return banded.solve_band(band, y), banded.solve_band_transpose(band, y)


def test_the_device_is_the_named_one_or_else_any_gpu(gpu):
    assert not _machine.is_on_gpu(tf.zeros(2))
    with tf.Graph().as_default():
        assert _machine.is_on_gpu(tf.zeros(2))
        with tf.device("/CPU:0"):
            assert not _machine.is_on_gpu(tf.zeros(2))


@pytest.mark.parametrize("groups, width, dim", [((), 1, 2), ((), 1, 65), ((2,), 2, 64), ((), 3, 5), ((2, 1), 8, 37)])
def test_the_banded_solve_is_the_same(gpu, groups, width, dim):
    rng = np.random.default_rng(0)
    band = rng.uniform(-1, 1, (*groups, width + 1, dim)) / width
    band[..., 0, :] = rng.uniform(1, 2, (*groups, dim))
    band *= np.arange(dim) >= np.arange(width + 1)[:, None]
    inputs = tf.constant(band), tf.constant(rng.normal(size=(*groups, 3, dim)))
    assert_same_without_a_loop(both_solves, *inputs, jit_compile=width == 3)


def test_and_for_a_long_random_walk_in_float32(gpu):
    band = np.float32([np.ones(2500), np.r_[0, -np.ones(2499)]])
    y = np.random.default_rng(0).normal(size=(2, 2500)).astype(np.float32)
    assert_same_without_a_loop(both_solves, tf.constant(band), tf.constant(y), tolerance=1e-5)


def test_the_flow_and_its_gradients_are_the_same(gpu):
    rng = np.random.default_rng(0)
    blank = flow.identity_couplings(tf.zeros(5, tf.float64), None, 4)
    weights = tf.nest.map_structure(lambda w: w + 0.1 * rng.normal(size=w.shape), blank)

    def everything(weights, z):
        with tf.GradientTape() as tape:
            tape.watch((weights, z))
            x, log_jacobian = weights.forward(z)
            total = tf.reduce_sum(x * x, -1) + log_jacobian
        gradients = tf.nest.map_structure(tf.convert_to_tensor, tape.gradient(total, (weights, z)))
        return x, log_jacobian, weights.inverse(z), gradients

    assert_same_without_a_loop(everything, weights, tf.constant(rng.normal(size=(3, 5))))


def test_the_kernel_warns_only_where_tensor_float_32_would_be_used(gpu):
    def warns(dtype):
        kernel = eh.EntropyAdaptiveHMC(lambda x: -tf.reduce_sum(x * x, -1), preconditioner="diagonal")
        with warnings.catch_warnings(record=True) as issued, tf.Graph().as_default():
            warnings.simplefilter("always")
            kernel.bootstrap_results(tf.ones([2, 3], dtype))
        return any("TensorFloat-32" in str(warning.message) for warning in issued)

    assert warns(tf.float32) and not warns(tf.float64)
    with steady_rounding():
        assert not warns(tf.float32)
    gpu["compute_capability"] = (7, 5)
    assert not warns(tf.float32)
