"""Runners, random factors and statistical assertions that the kernel's tests share."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh
from entropy_hmc._core.layout import StateLayout
from entropy_hmc._core.learners.hierarchical import with_drivers
from entropy_hmc._core.maps.base import outer
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.target import Target

tfd, tfb = tfp.distributions, tfp.bijectors

STRUCTURES = {
    "diagonal": eh.Diagonal(),
    "cholesky": eh.Cholesky(),
    "band1": eh.Banded(rank=0),
    "band3": eh.Banded(bandwidth=3, rank=0),
    "low_rank": eh.LowRank(rank=1),
    "band_and_rank": eh.Banded(bandwidth=2, rank=1),
}


def in_mode(function, mode="xla"):
    return function if mode == "eager" else tf.function(function, jit_compile=mode == "xla", autograph=False)


def chain(kernel, state, draws=500, burnin=500, seed=(1, 2), trace_fn=eh.trace_stats, **options):
    """Draws, trace and final results. Call it inside a function given to `in_mode`."""
    return tfp.mcmc.sample_chain(
        draws,
        state,
        kernel=kernel,
        num_burnin_steps=burnin,
        trace_fn=trace_fn,
        return_final_kernel_results=True,
        seed=tf.convert_to_tensor(seed),
        **options,
    )


def run(kernel, state, draws=500, burnin=500, mode="xla", **options):
    return in_mode(lambda: chain(kernel, state, draws, burnin, **options), mode)()


def starts(*shape, dtype=np.float64, seed=0):
    return tf.constant(np.random.default_rng(seed).uniform(-2, 2, shape).astype(dtype))


def standard_normal(x):
    return -0.5 * tf.reduce_sum(x * x, -1)


def bent(x):
    """A smooth target that is neither Gaussian nor separable."""
    return standard_normal(x) - 0.1 * tf.reduce_sum(x**4, -1) - tf.reduce_sum(tf.sin(x[..., 1:] - x[..., :-1]), -1) / 3


def flat_target(log_prob_fn, position, products="autodiff"):
    return Target(log_prob_fn, StateLayout(position, position.shape[:-1], ()), products)


def random_factor(structure, dim, seed=0, groups=()):
    """A factor far from the identity, reached by random steps in its own coordinates."""
    random = np.random.default_rng(seed)
    factor = structure.from_scale(tf.constant(np.exp(random.normal(0, 0.2, (*groups, dim)))))
    for _ in range(4):
        vectors = tf.constant(random.normal(size=(2, *groups, 8, dim)))
        gradient, take = factor.project(outer(vectors[0] / 16, vectors[1]))
        factor = take(tf.nest.map_structure(lambda g: 0.5 * g, gradient))
    return factor


def dense(factor, dim):
    """The matrix C of a factor with no groups."""
    return factor.apply(tf.eye(dim, dtype=tf.float64)).numpy().T


def as_matrix(terms):
    return terms.left.numpy().T @ terms.right.numpy() + float(terms.identity) * np.eye(terms.left.shape[-1])


def assert_mean(values, expected, resolution, batches_per_chain=5):
    """Draws `[draw, chain, ...]` have this mean to five standard errors, which are small enough to mean something."""
    values = np.asarray(values, np.float64)
    batches = np.concatenate([batch.mean(0) for batch in np.array_split(values, batches_per_chain)])
    error = batches.std(0, ddof=1) / np.sqrt(len(batches))
    assert np.all(error < resolution), f"standard error {error} is too coarse to test"
    assert np.all(np.abs(batches.mean(0) - expected) < 5 * error), f"{batches.mean(0)} ± {error}, not {expected}"


def assert_moments(draws, mean=0.0, sd=1.0, resolution=0.06, batches_per_chain=5):
    standard = (np.asarray(draws, np.float64) - mean) / sd
    assert_mean(standard, 0.0, resolution, batches_per_chain)
    assert_mean(standard**2, 1.0, 2.5 * resolution, batches_per_chain)


def assert_finite(nest):
    assert all(np.isfinite(np.asarray(leaf, np.float64)).all() for leaf in tf.nest.flatten(nest))


def assert_same(first, second):
    for a, b in zip(tf.nest.flatten(first), tf.nest.flatten(second), strict=True):
        np.testing.assert_array_equal(a, b)


def random_flow(dim, seed=0, size=0.03):
    random = np.random.default_rng(seed)
    weights = eh.Flow(hidden_size=5).initial_weights(tf.zeros(dim, tf.float64))
    return tf.nest.map_structure(lambda w: w + random.normal(0, size, w.shape), weights)


def random_hierarchy(dim, structure=None, seed=0, size=0.1):
    """A map in use, with every weight in play. The first and last coordinates drive, and a third place is empty."""
    random = np.random.default_rng(seed)
    factor = random_factor(structure or eh.Cholesky(), dim, seed)
    blank = eh.Hierarchical(max_drivers=3).blank(factor, tf.constant(random.normal(0, 0.3, dim)))
    if structure is None:
        matrix = dense(factor, dim) @ (np.eye(dim) + random.normal(0, size, (dim, dim)))
        factor = SquareFactor(tf.constant(matrix), tf.constant(np.linalg.inv(matrix)))
    hierarchy = blank._replace(
        is_used=blank.is_used + 1,
        scale=tf.constant(random.uniform(0.8, 1.3, dim)),
        factor=factor,
        bends=tf.nest.map_structure(lambda w: w + random.normal(0, size, w.shape), blank.bends),
    )
    return with_drivers(hierarchy, tf.one_hot([0, dim - 1, -1], dim, dtype=tf.float64))


def funnel(x, slope=0.5):
    """Neal's: the first coordinate has a standard deviation of 3, and the others one of exp(slope · first)."""
    log_scale = slope * x[..., :1]
    return -(x[..., 0] ** 2) / 18 - tf.reduce_sum(0.5 * (x[..., 1:] * tf.exp(-log_scale)) ** 2 + log_scale, -1)


def assert_funnel(draws, slope=0.5, **options):
    """A neck that the chains miss shows in the spread of the first coordinate."""
    draws = np.asarray(draws, np.float64)
    assert_moments(draws[..., 0], 0, 3, **options)
    assert_moments(draws[..., 1:4] * np.exp(-slope * draws[..., :1]), **options)
