"""The check that sited coordinates give the written posterior."""

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learners.history import History
from entropy_hmc._model.centring.sites import Sites


def random_sites(centring, rng):
    """As format version 3 has them: one for each element, and no blocks."""
    size = len(centring.feeds_scale)
    return Sites(tf.constant(rng.uniform(0.1, 3, size)), tf.constant(rng.normal(size=size)))


def fitted_sites(centring, rounds=1):
    sites, rng = centring.initial_sites(), np.random.default_rng(0)
    for _ in range(rounds):
        u = rng.normal(size=(12, len(centring.feeds_scale))) / 2
        sites = centring.refitted(History(u, -centring.evaluate(tf.constant(u), sites).gradient), sites)
    return sites


def assert_is_exact(model, sites=None):
    centring, data, rng = model.centring, model.observed, np.random.default_rng(0)
    sites = sites or random_sites(centring, rng)
    u, steps = tf.constant(rng.uniform(-1, 1, (1, len(sites.pull)))), 1e-5 * np.eye(len(sites.pull))
    x = centring.to_written(u, sites)
    log_det = np.linalg.slogdet((centring.to_written(u + steps, sites) - centring.to_written(u - steps, sites)) / 2e-5)[
        1
    ]
    # The blocks leave a constant out of their Jacobian.
    offset = np.log(sites.blocks.unit).sum() if sites.blocks else 0
    np.testing.assert_allclose(
        centring.log_prob(u, data, sites) + offset, model.log_prob(x, data) + log_det, 1e-9, 1e-6
    )
    np.testing.assert_allclose(centring.from_written(x, sites), u, atol=1e-8)
    values, expected = model.constrain(u, data, sites), model.constrain(x, data)
    assert list(values) == list(expected)
    for name in values:
        np.testing.assert_allclose(values[name], expected[name], rtol=1e-9)


def assert_is_white(centring, sites, columns, atol=1e-5):
    """Given the other coordinates, these are standard normal."""
    u = tf.constant(np.random.default_rng(1).normal(size=(3, len(centring.feeds_scale))) / 2)
    np.testing.assert_allclose(centring.evaluate(u, sites).gradient[:, columns], -u.numpy()[:, columns], atol=atol)
