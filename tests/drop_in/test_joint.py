"""The density that `windowed_adaptive_nuts` samples, with no sampler around it."""

import numpy as np
import pytest
import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.build import build_model
from entropy_hmc.drop_in._joint import JointPosterior

Root = tfd.JointDistributionCoroutine.Root
ONE = np.float64(1)


def coroutine():
    z = yield Root(tfd.Exponential(ONE, name="z"))
    a = yield tfd.Uniform(0 * ONE, z, name="a")
    yield tfd.Poisson(a, name="y")


MAKERS = {"z": tfd.Exponential(ONE), "a": lambda z: tfd.Uniform(0 * ONE, z), "y": lambda a: tfd.Poisson(a)}
FLAVOURS = {
    "coroutine": tfd.JointDistributionCoroutine(coroutine),
    "auto-batched": tfd.JointDistributionCoroutineAutoBatched(coroutine),
    "sample_dtype": tfd.JointDistributionCoroutine(coroutine, sample_dtype=[tf.float64] * 3),
    "named": tfd.JointDistributionNamed(MAKERS),
    "sequential": tfd.JointDistributionSequential([*list(MAKERS.values())[:2], lambda a: tfd.Poisson(a, name="y")]),
}


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_a_support_that_depends_on_another_part_integrates_to_the_evidence(flavour):
    """P(y = 0) is the integral of exp(-z) (1 - exp(-z)) / z, which is log 2."""
    posterior = JointPosterior(FLAVOURS[flavour], {"y": 0.0})
    grid = np.meshgrid(*[np.arange(-20, 20, 0.25)] * 2)
    density = np.exp(posterior.log_prob(tf.constant(np.reshape(grid, (2, -1)).T)))
    assert density.sum() * 0.25**2 == pytest.approx(np.log(2), rel=1e-4)


@pytest.mark.parametrize("is_cholesky", [False, True])
def test_a_correlation_has_its_own_concentration(is_cholesky):
    """In two dimensions, r has the variance 1 / (2η + 1)."""
    part = tfd.LKJ(2, 2 * ONE, input_output_cholesky=is_cholesky)
    posterior = JointPosterior(tfd.JointDistributionNamed({"matrix": part}), {})
    state = tf.constant(np.arange(-60, 60, 0.1)[:, None])
    r = posterior.inverse([state])["matrix"].numpy()[:, 1, 0]
    assert np.average(r**2, weights=np.exp(posterior.log_prob(state))) == pytest.approx(1 / 5, rel=1e-4)


def test_a_constant_part_takes_no_coordinates():
    parts = {"slope": tfd.Deterministic(3.0), "x": lambda slope: tfd.Normal(slope, 1.0)}
    posterior = JointPosterior(tfd.JointDistributionNamed(parts), {})
    assert [x.shape for x in posterior.parts(tf.zeros([2, 1]))] == [(2, 0), (2, 1)]
    log_prob = posterior.log_prob(tf.constant([[3.0], [5.0]]))
    assert float(log_prob[0] - log_prob[1]) == pytest.approx(2)


def test_a_start_may_be_a_dict_or_a_list_and_be_shared():
    posterior = JointPosterior(FLAVOURS["coroutine"], {"y": 0.0})
    for given in ({"a": [0.5, 1.0], "z": 2.0}, [2.0, np.float32([0.5, 1.0])]):
        values = posterior.values(posterior.start_at(given, [64]))
        np.testing.assert_allclose(values, [[2.0, 2.0], [0.5, 1.0]])


def test_pins_that_are_a_batch_of_data_sets_make_separate_posteriors():
    assert JointPosterior(FLAVOURS["named"], {"y": np.zeros(3)}).count_separate_axes([4, 3]) == 1
    assert JointPosterior(FLAVOURS["named"], {"y": np.zeros(1)}).count_separate_axes([4]) == 0


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"a": tfd.Bernoulli(0.0)}, "discrete"),
        ({"a": tfd.Poisson(1.0)}, "discrete"),
        ({"a": tfd.Normal(0.0, 1.0), "b": tfd.Normal(tf.zeros(3), 1.0)}, "different batch shapes"),
    ],
)
def test_refusals(parts, message):
    with pytest.raises(ValueError, match=message):
        JointPosterior(tfd.JointDistributionNamed(parts), {})


@pytest.mark.parametrize(
    "part",
    [tfd.Sample(tfd.SphericalUniform(3), 2), tfb.Scale(2.0)(tfd.WishartTriL(5.0, tf.eye(2))), tfd.VonMises(0.0, 1.0)],
)
def test_the_supports_are_those_of_sample(part):
    joint = tfd.JointDistributionNamed({"a": part, "b": tfd.HalfNormal(1.0)})
    posterior, model = JointPosterior(joint, {}), build_model(joint, None, None, 3)
    point = tf.random.stateless_normal([3, model.size], (0, 1))
    state = [point[:, model.spans[name]] for name in "ab"]
    np.testing.assert_allclose(posterior.log_prob(point), model.log_prob(point, {}), rtol=1e-4)
    np.testing.assert_allclose(posterior.inverse(state)["a"], model.constrain(point, {})["a"], rtol=1e-5)
