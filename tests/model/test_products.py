"""A part that the model scales and shifts in its own arithmetic gets the sites of the centred form."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.sited import assert_is_exact, assert_is_white, fitted_sites, random_sites

from entropy_hmc._model.build import build_model

tfd = tfp.distributions
ZERO, ONE = np.float64(0), np.float64(1)
GROUP = np.array([0, 1, 1, 2, 2, 2])
WIDE = tf.constant(np.linspace(0, 1, 600).reshape(3, 200))  # Large enough for a graph to capture it.


def build(effect, raw=None):
    """The raw part comes first, so that it must read ahead."""

    def parts():
        z = yield (raw or tfd.Sample(tfd.Normal(ZERO, 1), 3)).copy(name="raw")
        loc = yield tfd.Normal(ZERO, 1, name="loc")
        scale = yield tfd.HalfNormal(ONE, name="scale")
        yield tfd.Normal(effect(z, loc, scale), 0.5 * ONE, name="y")

    joint = tfd.JointDistributionCoroutine(parts)
    shape = effect(tf.zeros(3, tf.float64), tf.constant(ZERO), tf.constant(ONE)).shape
    return build_model(joint, {"y": np.random.default_rng(1).normal(size=shape)}, None, 1)


EFFECTS = {
    "textbook": lambda z, m, s: m + s * z,
    "several factors and terms": lambda z, m, s: z * np.array([1.0, -2, 3]) * s + tf.reduce_mean(m * WIDE, 1) + 1,
    "divided": lambda z, m, s: m + z / s,
    "on a new axis": lambda z, m, s: s * z[:, None] + m * np.ones(2),
    "gathered last": lambda z, m, s: m + tf.gather(s * z, GROUP),
    "gathered first": lambda z, m, s: s * tf.gather(z, GROUP) + m * tf.ones_like(s),
}


def assert_sites_whiten(model):
    centring = model.centring
    assert centring.names == ("raw",)
    np.testing.assert_array_equal(centring.feeds_scale, [False] * 4 + [True])
    assert_is_exact(model)
    assert_is_white(centring, fitted_sites(centring, 2), slice(3), atol=1e-2)


@pytest.mark.parametrize("name", EFFECTS)
def test_normal_data_give_sites_that_whiten_the_raw_part(name):
    assert_sites_whiten(build(EFFECTS[name]))


@pytest.mark.parametrize(
    "raw",
    [
        lambda: tfd.Normal(np.array([1.0, 0, -1]), 2),
        lambda: tfd.MarkovChain(tfd.Normal(ZERO, 1), lambda _, x: tfd.Normal(x, 1), 3),
    ],
)
def test_the_raw_part_need_not_be_standard(raw):
    assert_sites_whiten(build(EFFECTS["textbook"], raw()))


@pytest.mark.parametrize(
    "effect",
    [
        lambda z, m, s: m + 2 * z,
        lambda z, m, s: s * z + tf.sin(z),
        lambda z, m, s: z * (s * tf.reduce_sum(z)),
        lambda z, m, s: tf.gather(z, GROUP) * (s * np.arange(6)),
        lambda z, m, s: z * tf.custom_gradient(lambda x: (x * x, lambda g: 2 * g * x))(s),
    ],
    ids=["a constant scale", "read twice", "a scale that reads the part", "a scale for each row", "a custom gradient"],
)
def test_other_arithmetic_is_not_read_as_a_product(effect):
    centring = build(effect).centring
    assert centring is None or not centring.names


def test_of_two_parts_that_scale_each_other_one_stays_as_written():
    parts = {name: tfd.Normal(np.zeros(3), 1) for name in "ab"} | {"y": lambda a, b: tfd.Normal(a * b, 1)}
    model = build_model(tfd.JointDistributionNamed(parts), {"y": np.ones(3)}, None, 1)
    assert len(model.centring.names) == 1
    assert_is_exact(model)


def test_a_scale_may_itself_be_sited():
    def parts():
        shared = yield tfd.HalfNormal(ONE, name="shared")
        own = yield tfd.HalfCauchy(np.zeros(3), shared, name="own")
        raw = yield tfd.Normal(np.zeros(3), 1, name="raw")
        weights = yield tfd.Deterministic(own * raw, name="weights")
        yield tfd.Normal(weights, 1, name="y")

    model = build_model(tfd.JointDistributionCoroutine(parts), {"y": np.ones(3)}, None, 1)
    assert model.centring.names == ("own", "raw")
    assert model.centring.centred_names == ("own",), "a warning may advise non-centring only these"
    assert_is_exact(model)


@pytest.mark.slow
def test_beside_a_chain_whose_sites_need_a_loop():
    def parts():
        step = yield tfd.HalfNormal(ONE, name="step")
        yield tfd.MarkovChain(tfd.Normal(0 * step, 1), lambda _, x: tfd.Normal(tf.tanh(x), step), 3, name="x")
        own = yield tfd.Sample(tfd.HalfNormal(ONE), 3, name="own")
        raw = yield tfd.Normal(np.zeros(3), 1, name="raw")
        yield tfd.Normal(own * raw, 1, name="y")

    model = build_model(tfd.JointDistributionCoroutine(parts), {"y": np.ones(3)}, None, 2)
    centring, data, rng = model.centring, model.observed, np.random.default_rng(0)
    assert centring.names == ("x", "raw")
    u, sites = tf.constant(rng.normal(size=(2, 10))), random_sites(centring, rng)
    expected = [centring.partial._run(point, data, sites)[0].log_prob for point in u]
    np.testing.assert_allclose(centring.log_prob(u, data, sites), expected)
