"""Doubtful data, gaps, cut gradients and second modes are noticed before any sampling, and sound models pass."""

import re

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats

from entropy_hmc._model.build import build_model
from entropy_hmc._model.data_warnings import data_warnings
from entropy_hmc._model.starts import find_start
from entropy_hmc._model.traced import TracedModel

tfd = tfp.distributions
NAN = np.nan


def with_likelihood(likelihood, **others):
    return tfd.JointDistributionNamed({"x": tfd.Normal(0.0, 1.0), "y": likelihood, **others})


def start(model):
    rng = np.random.default_rng(0)
    state = model.propose_start(rng, 0)
    return find_start(model, TracedModel(model), state, rng, is_learnt=False)


@pytest.mark.parametrize(
    ("part", "good", "bad", "shown"),
    [
        (tfd.Bernoulli(0.0), [0, 1], [1, 2], "1 of 2 values .*: 2\\."),
        (tfd.Sample(tfd.Bernoulli([0.0, 1.0]), 1), [[0], [1]], [[-1], [1]], ": -1\\."),
        (tfd.Poisson(1.0), [0, NAN], [2.5, -999], ": -999, 2.5\\."),
        (tfd.Independent(tfd.Exponential([1.0]), 1), [0.0], [-1.0], "Exponential.*: -1\\."),
        (tfd.Dirichlet([1.0, 1.0, 1.0]), [0.33, 0.33, 0.33], [20, 30, 50], "add up to 1"),
        (tfd.Multinomial([3.0, 4.0], [0.0, 0.0]), [[1, 2], [4, 0]], [[1, 2], [1, 2]], "2 of 4 .*total_count"),
        (tfd.OrderedLogistic([0.0, 1.0], 0.0), [0, 2], [1, 3], "from 0 to 2: 3\\."),
        (tfd.VonMises(0.0, 1.0), [-3, 6], [90, 180], "radians"),
        (tfd.Inflated(tfd.Gamma(1.0, 1.0), 0.0, inflated_loc=-1.0), [-1, 2], [-2, 2], ": -2\\."),
        (tfd.MixtureSameFamily(tfd.Categorical([0.0, 0.0]), tfd.Poisson([1.0, 2.0])), [1], [0.5], ": 0.5\\."),
        (tfd.Normal(tf.zeros(3), 1.0), [2, 2, 2], 2, "one number.*counts as 3 observations"),
    ],
)
def test_doubtful_data_is_named_with_its_values(part, good, bad, shown):
    assert not list(data_warnings("y", part, np.array(good)))
    (text,) = data_warnings("y", part, np.array(bad))
    assert re.search(f"'y'.*{shown}", text)


def test_doubts_reach_the_warnings_or_the_refusal():
    (text,) = build_model(with_likelihood(lambda x: tfd.Bernoulli(x)), {"y": [1, 2]}, None, 1).warnings
    assert "outside the support" in text
    with pytest.raises(ValueError, match=r"'y'.*from 0 to 1: 2\."):
        build_model(with_likelihood(lambda x: tfd.Categorical([x, 0.0])), {"y": [1, 2]}, None, 1)
    with pytest.raises(ValueError, match=r"no starting point.*'y'.*: -999\."):
        start(build_model(with_likelihood(lambda x: tfd.LogNormal(x, 1.0)), {"y": [1, -999]}, None, 1))


def test_rows_in_another_order_are_warned_of():
    table = pd.DataFrame({"a": [1, 2, 3], "y": [3, 1, 2]}, dtype="float32")
    joint = with_likelihood(lambda x: tfd.Normal(x * table["a"].to_numpy(), 1.0), z=tfd.Normal(0.0, 1.0))

    def warnings(**observed):
        return " ".join(build_model(joint, observed, None, 1).warnings)

    assert "observed['y'] and `table` in the model" in warnings(y=table["y"].sort_values())
    assert "observed['y'] and observed['z']" in warnings(y=table["y"], z=table["a"][::-1])
    assert not warnings(y=table["y"], z=table["a"].set_axis([7, 8, 9]))


@pytest.mark.parametrize(
    "y",
    [
        [1, NAN, 0],
        [1, None, 0],
        [1, pd.NA, 0],
        pd.Series([True, None, False], dtype="boolean"),
        np.ma.masked_less([1, -9, 0], 0),
    ],
)
def test_every_mark_of_a_gap_is_refused_or_left_out(y):
    joint = with_likelihood(lambda x: tfd.Sample(tfd.Bernoulli(x), 3))
    with pytest.raises(ValueError, match=r'index \[1\].*missing="impute"'):
        build_model(joint, {"y": y}, None, 1)
    model = build_model(joint, {"y": y}, None, 1, missing="impute")
    assert model.missing["y"].tolist() == [False, True, False] and not model.warnings
    np.testing.assert_allclose(model.log_prob(tf.zeros([1, 1]), model.observed), stats.norm.logpdf(0) - np.log(4), 1e-6)


@pytest.mark.parametrize(
    ("likelihood", "y", "without", "kept"),
    [
        (lambda x: tfd.Binomial([9.0, 2.0], x), [7, NAN], lambda x: tfd.Binomial(9.0, x), 7),
        (
            lambda x: tfd.Sample(tfd.Normal([x, 2 * x], 1.0), 2),
            [[1, NAN], [2, 3]],
            lambda x: tfd.Normal([x, 2 * x, 2 * x], 1.0),
            [1, 2, 3],
        ),
        (lambda x: tfd.Dirichlet([tf.exp(x), 2.0]), [[NAN, NAN], [0.2, 0.8]], None, [0.2, 0.8]),
        (lambda x: tfd.Gamma(tf.exp(x), 1.0), [NAN, NAN], None, []),
    ],
)
def test_gaps_give_the_posterior_of_the_other_entries(likelihood, y, without, kept):
    state = tf.constant([[-0.4], [0.7]])
    gappy = build_model(with_likelihood(likelihood), {"y": y}, None, 2, missing="impute")
    whole = build_model(with_likelihood(without or likelihood), {"y": kept}, None, 2)
    for actual, right in zip(*(TracedModel(model)(state).outputs().values() for model in (gappy, whole)), strict=True):
        np.testing.assert_allclose(actual, right, rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize(
    ("joint", "message"),
    [
        (with_likelihood(lambda x: tfd.MultivariateNormalDiag([x, x])), "only some entries of an event"),
        (with_likelihood(lambda x: tfd.Normal([x, x], 1.0), z=lambda y: tfd.Normal(y, 1.0)), "'z' depends on it"),
    ],
)
def test_gaps_that_cannot_be_left_out_are_refused(joint, message):
    with pytest.raises(ValueError, match=message):
        build_model(joint, {"y": [1, NAN]}, None, 1, missing="impute")


def test_a_structural_time_series_is_told_where_to_go():
    with pytest.raises(TypeError, match="drop_in.fit_with_hmc"):
        build_model(tfp.sts.LocalLevel(), None, None, None)


def test_a_cut_gradient_is_warned_of_by_name():
    model = build_model(
        with_likelihood(lambda x, z: tfd.Normal(tf.stop_gradient(x) + z, 0.5), z=tfd.Normal(0.0, 1.0)),
        {"y": 3},
        None,
        4,
    )
    start(model)
    (text,) = model.warnings
    assert "gradient does not match" in text and "'x'" in text and "'z'" not in text


def test_assigned_weights_are_refused():
    weight = tf.Variable(0.0)

    def likelihood(x):
        weight.assign(x)
        return tfd.Normal(weight + 0, 0.5)

    with pytest.raises(ValueError, match="'x'.*assigns to a variable"):
        start(build_model(with_likelihood(likelihood), {"y": 3.0}, None, 4))


@pytest.mark.parametrize(
    ("log_prob", "point"),
    [
        (lambda x: -tf.abs(x) - 3 * tf.nn.relu(x), 0.0),
        (lambda x: -(x**2) + tf.where(x > 0, 1.0, 0.0), 0.0),
        (lambda x: -(x**2) - 1e9, 1.0),
        (lambda x: -tf.exp(300 * x), 0.1),
        (lambda x: x**3, 0.0),
        (lambda x: -((x - 1e7) ** 2), 1e7 + 2),
        (lambda x: -tf.math.log1p(1e8 * x**2), 1e-4),
        (tf.math.log, 1e-3),
    ],
    ids=["kink", "jump", "rounding", "steep", "inflection", "far out", "narrow", "near a wall"],
)
def test_a_true_gradient_on_hard_ground_raises_no_alarm(log_prob, point):
    model = build_model(log_prob, None, point, 2)
    start(model)
    assert not model.warnings


def test_a_mode_that_only_the_prior_finds_keeps_some_chains():
    parts = tfd.MultivariateNormalDiag([[0.0] * 5, [30.0] * 5], [[1.0] * 5, [4.0] * 5])
    state = start(build_model(tfd.MixtureSameFamily(tfd.Categorical(probs=[0.3, 0.7]), parts), None, None, 10))
    assert 2 <= np.sum(state[:, 0] > 15) <= 8
