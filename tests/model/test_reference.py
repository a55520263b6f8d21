"""The reference is the model's own density, and the Jacobian is measured rightly at any size."""

import ast
import collections
import pathlib

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special, stats

from entropy_hmc._model import check
from entropy_hmc._model.build import build_model
from entropy_hmc._model.check.comparison import DENSITY, Recorded
from entropy_hmc._model.check.jacobian import Stage
from entropy_hmc._model.traced import TracedModel

tfd, tfb = tfp.distributions, tfp.bijectors
ONE = np.float64(1)


def test_the_check_imports_no_rewrite():
    allowed = {"_checks", "_machine", "_graph.operations", "_graph.tracing", "_model.families", "_model.mends"}
    allowed.add("_graph.lifetime")  # It traces a function as it is.
    for path in pathlib.Path(check.__file__).parent.glob("*.py"):
        imports = [x.module for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ImportFrom)]
        own = {name.removeprefix("entropy_hmc.") for name in imports if name.startswith("entropy_hmc.")}
        assert {name for name in own if not name.startswith("_model.check.")} <= allowed


def coroutine():
    inner = yield tfd.JointDistributionNamedAutoBatched(
        {"b": lambda a: tfd.Normal(a, 2), "a": tfd.Gamma(2 * ONE, 1)}, name="inner"
    )
    twice = yield tfd.Deterministic(2 * inner["b"], name="twice")
    yield tfd.StudentT(3, twice, inner["a"], name="c")


A, B = tfd.Gamma(2 * ONE, 1), lambda a: tfd.Normal(a, 2)
JOINTS = {
    "coroutine": lambda: tfd.JointDistributionCoroutineAutoBatched(coroutine),
    "named": lambda: tfd.JointDistributionNamed({"c": lambda b, a, df=3: tfd.StudentT(df, b, a), "b": B, "a": A}),
    "named tuple": lambda: tfd.JointDistributionNamed(collections.namedtuple("Parts", "a b")(A, B)),
    "named, any arguments": lambda: tfd.JointDistributionNamed(
        {"a": A, "b": B, "c": lambda **x: tfd.Cauchy(x["b"], 1)}
    ),
    "sequential": lambda: tfd.JointDistributionSequential([A, B, lambda b, a: tfd.StudentT(3, b, a)]),
    "sequential, any arguments": lambda: tfd.JointDistributionSequential([A, B, lambda *x: tfd.Cauchy(*x)]),
    "sequential, one name twice": lambda: tfd.JointDistributionSequential([A, B, B, B]),
}


@pytest.mark.parametrize("flavour", JOINTS)
def test_the_reference_is_the_log_prob_of_the_joint_distribution(flavour):
    joint = JOINTS[flavour]()
    model, value = build_model(joint, None, None, 1), joint.sample(seed=(0, 1))
    names = tf.nest.flatten(model._names)
    values = {name: x.numpy()[None] for name, x in zip(names, tf.nest.flatten(value), strict=True)}
    terms = model.reference(values, [0])[0].terms
    np.testing.assert_allclose(sum(terms.values()), joint.log_prob(value=value))


def simplex(x):
    return special.softmax(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)]), -1)


# A map of [rows, ...], the shape of one point, its log-Jacobian, and whether all of that is measured.
MAPS = {
    "elementwise": (np.exp, (30_000,), lambda x: x, True),
    "many simplices": (simplex, (400, 3), lambda x: np.log(simplex(x)), True),
    "one simplex": (simplex, (200,), lambda x: np.log(simplex(x)), True),
    "a short path": (lambda x: np.cumsum(np.exp(x), -1), (3, 40), lambda x: x, True),
    "a long path": (lambda x: np.cumsum(np.exp(x), -1), (3000,), lambda x: x, False),
    "a huge simplex": (simplex, (3000,), lambda x: np.log(simplex(x)), False),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_jacobian_is_measured_whole_or_within_the_error_that_is_stated(name):
    function, shape, log_slopes, is_whole = MAPS[name]
    points = np.random.default_rng(0).normal(0, 0.1, (4, *shape)) + np.linspace(0, 1, 4).reshape(4, *[1] * len(shape))
    columns = np.arange(points[0].size).reshape(shape)
    stage = Stage(lambda rows: {"x": [function(rows[:, columns])]}, {"x": columns}, float)
    volume, right = stage.volumes(points.reshape(4, -1))["x"], log_slopes(points).reshape(4, -1).sum(1)
    error = volume.error(volume.sampled[0])
    assert np.all(np.abs(volume.total - volume.total[0] - right + right[0]) <= error + 1e-4)
    assert error.any() != is_whole


class Careless(tfb.Exp):
    def _forward_log_det_jacobian(self, x):
        return 2 * x


class Overcounted(tfb.Ascending):
    def _forward_log_det_jacobian(self, x):
        return 2 * tf.reduce_sum(x[..., 1:], -1)


def with_bijector(base, bijector):
    return type("Own", (type(base),), {"_default_event_space_bijector": lambda _: bijector})(**base.parameters)


@pytest.mark.parametrize("size", [3, 2000])
@pytest.mark.parametrize("is_right", [True, False])
@pytest.mark.parametrize("kind", ["elementwise", "triangular"])
def test_a_wrong_jacobian_is_seen_in_a_part_of_any_size(kind, is_right, size):
    if kind == "elementwise":
        part = with_bijector(tfd.Gamma(np.full(size, 2.0), 1), (tfb.Exp if is_right else Careless)())
    else:
        normals = tfd.MultivariateNormalDiag(np.arange(size, dtype=float), np.full(size, size, float))
        part = with_bijector(normals, (tfb.Ascending if is_right else Overcounted)())
    model, state = build_model(part, None, None, 4), np.random.default_rng(0).normal(size=(4, size))
    recorded = TracedModel(model)(state, np.arange(4))
    assert (model.comparison().mismatch(recorded) is None) == is_right


def test_a_long_sum_in_float32_is_accurate_and_raises_no_alarm():
    rng = np.random.default_rng(0)
    x, y = rng.integers(2, size=(2, 1_000_000)).astype("f4")
    joint = tfd.JointDistributionNamed({"b": tfd.Normal(0.0, 1.0), "y": lambda b: tfd.Bernoulli(b * x)})
    model, state = build_model(joint, {"y": y}, None, 4), rng.normal(size=(4, 1)).astype("f4")
    recorded = TracedModel(model)(state, np.arange(4))
    right = (
        special.log_expit(state.astype(float) * x * (2 * y - 1)).sum(1) - state[:, 0] ** 2 / 2 - np.log(2 * np.pi) / 2
    )
    np.testing.assert_allclose(recorded.log_prob, right, rtol=5e-7)
    assert model.comparison().mismatch(recorded) is None


def test_the_measure_of_rounding_does_not_trip_a_models_assertion():
    """The last value is the bound itself, in float32."""
    model = build_model(tfd.Beta(1.0, 1.0, validate_args=True), None, None, 4)
    state = np.float32([[-1], [0], [1], [30]])
    log_prob = stats.logistic.logpdf(state[:, 0])
    recorded = Recorded(state, log_prob, np.full((4, 1), np.nan), {}, np.arange(4))
    assert model.comparison().mismatch(recorded) is None
    assert model.comparison().mismatch(recorded._replace(log_prob=2 * log_prob)) == DENSITY
