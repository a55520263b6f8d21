"""The check that sited coordinates give the written posterior."""

import numpy as np
import tensorflow as tf

from entropy_hmc._model.centring import Sites


def random_sites(centring, rng):
    size = len(centring.feeds_scale)
    return Sites(tf.constant(rng.uniform(0.1, 3, size)), tf.constant(rng.normal(size=size)))


def assert_is_exact(model):
    centring, data, rng = model.centring, model.observed, np.random.default_rng(0)
    sites = random_sites(centring, rng)
    u = tf.constant(rng.uniform(-1, 1, (1, len(sites.pull))))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(u)
        x = centring.to_written(u, data, sites)
        entries = tf.unstack(x[0])
    log_det = np.linalg.slogdet([tape.gradient(entry, u)[0] for entry in entries])[1]
    np.testing.assert_allclose(centring.log_prob(u, data, sites), model.log_prob(x, data) + log_det, rtol=1e-9)
    np.testing.assert_allclose(centring.from_written(x, data, sites), u, atol=1e-9)
    values, expected = centring.constrain(u, data, sites), model.constrain(x, data)
    assert list(values) == list(expected)
    for name in values:
        np.testing.assert_allclose(values[name], expected[name], rtol=1e-9)
