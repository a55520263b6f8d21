"""Comparisons of a drop-in with its namesake, and of draws with known moments."""

import inspect

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp


def parameters(function):
    """Names, kinds and defaults. A default that is a function counts only as being one."""
    return [
        (p.name, p.kind, callable(p.default) and p.default is not p.empty or p.default)
        for p in inspect.signature(function).parameters.values()
    ]


def traced(call):
    """What a call returns, as symbolic tensors. Nothing is compiled or run."""
    return tf.function(call, autograph=False).get_concrete_function().structured_outputs


def assert_alike(ours, theirs):
    tf.nest.assert_same_structure(ours, theirs)
    for our, their in zip(tf.nest.flatten(ours), tf.nest.flatten(theirs), strict=True):
        if tf.is_tensor(their):
            assert our.dtype == their.dtype and our.shape.is_fully_defined(), (our, their)
            assert our.shape.is_compatible_with(their.shape), (our, their)


def assert_mean(draws, expected, least_ess=100):
    """`draws` is [draw, chain, ...]. Each mean is within 4.5 standard errors, and those are small enough to matter."""
    draws = np.asarray(draws, np.float64)
    ess = tfp.mcmc.effective_sample_size(draws, filter_beyond_positive_pairs=True).numpy()
    ess = np.minimum(ess, len(draws)).sum(0)
    assert np.all(ess > least_ess), ess
    errors = (draws.mean((0, 1)) - expected) / (draws.std((0, 1)) / np.sqrt(ess))
    assert np.all(np.abs(errors) < 4.5), errors


def assert_moments(draws, mean, variance):
    assert_mean(draws, mean)
    assert_mean((np.asarray(draws) - mean) ** 2, variance)
