"""Supports inside wrappers, bounds that are latent, and data or starts that used to pass for something else."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.problems import quiet_sample

from entropy_hmc._model.build import build_model
from entropy_hmc._model.starts import find_start
from entropy_hmc._model.supports import support_of
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._storage.earlier import _innermost_at
from entropy_hmc.drop_in._joint import JointPosterior

tfd, tfb = tfp.distributions, tfp.bijectors
ZERO, ONE = np.float64(0), np.float64(1)
WEST = np.array([-1.0, 0, 0])


def evaluate(parts, observed, points, **options):
    points = tf.constant(points, tf.float64)
    model = build_model(tfd.JointDistributionCoroutine(parts), observed, None, len(points), **options)
    return TracedModel(model)(points)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tfd.MarkovChain(tfd.VonMisesFisher(WEST, 3.0), lambda _, x: tfd.VonMisesFisher(x, 3.0), 2),
        lambda: tfd.BatchReshape(tfd.VonMisesFisher(np.stack([WEST, WEST]), 3.0), [2, 1]),
        lambda: tfd.Masked(tfd.VonMisesFisher(np.stack([WEST, WEST]), 3.0), [True, True]),
    ],
    ids=["MarkovChain", "BatchReshape", "Masked"],
)
def test_a_direction_inside_a_wrapper_reaches_the_whole_sphere(make):
    part = make()
    shape = part.batch_shape + part.event_shape
    joint = tfd.JointDistributionNamedAutoBatched({"x": part})
    of_drop_ins = JointPosterior(joint, {}).inverse([-np.ones(6)])["x"]
    for value in (support_of("x", part).forward(-tf.ones(shape, tf.float64)).value, of_drop_ins):
        np.testing.assert_allclose(value, np.full(shape, -(3**-0.5)))


def test_a_walk_with_an_open_bound_has_a_finite_density():
    def parts():
        def step(_, x):
            return tfd.TruncatedNormal(x, 1, 0, np.inf)

        yield tfd.MarkovChain(step(0, ZERO), step, 3)

    seen = evaluate(parts, None, [[0.0, 1, -1]])
    assert seen.is_finite.all()
    np.testing.assert_allclose(seen.outputs()["values"], np.exp([[0, 1, -1]]))


def test_a_weibull_is_on_the_log_scale_unless_a_stored_run_has_it_otherwise():
    part = tfd.Weibull(2 * ONE, 4e4)
    np.testing.assert_allclose(support_of("x", part).forward(tf.constant(10 * ONE)).value, np.exp(10))
    np.testing.assert_allclose(support_of("x", part, _innermost_at(3)).forward(tf.constant(10 * ONE)).value, 10, 1e-4)


@pytest.mark.parametrize(
    "make", [lambda low: tfd.GeneralizedPareto(low, 2, 0.25), lambda low: tfb.Shift(low)(tfd.Exponential(ONE))]
)
def test_data_below_a_latent_bound_are_impossible(make):
    def parts():
        yield tfd.Sample(make((yield tfd.Normal(ZERO, 3))), 2, name="y")

    below, above = evaluate(parts, {"y": [2.0, 5]}, [[1.9], [2.1]]).log_prob
    assert np.isfinite(below) and above == -np.inf


def test_the_stand_in_for_a_gap_adds_nothing_to_the_gradient_even_outside_the_support():
    def model(rows):
        def parts():
            loc = yield tfd.Normal(np.zeros(2), 20)
            yield tfd.GeneralizedExtremeValue(tf.gather(loc, rows), 1, 0.2 * ONE, name="y")

        return parts

    points = [[1.0, 40.0], [2.0, 41.0]]
    with_gap = evaluate(model([0, 1, 1]), {"y": [1, 40, np.nan]}, points, missing="impute")
    np.testing.assert_allclose(with_gap.gradient, evaluate(model([0, 1]), {"y": [1, 40]}, points).gradient)
    assert with_gap.is_finite.all()


@pytest.mark.parametrize("y", [pd.Series(pd.to_timedelta([1, None], unit="D")), np.arange(2).astype("datetime64[D]")])
def test_dates_and_durations_are_refused_for_want_of_a_unit(y):
    joint = tfd.JointDistributionNamed({"mu": tfd.Normal(ZERO, 1), "y": lambda mu: tfd.Normal(mu, np.ones(2))})
    with pytest.raises(ValueError, match="no unit"):
        build_model(joint, {"y": y}, None, 2, "impute")


def test_a_start_for_one_variable_leaves_the_others_their_prior_draws():
    def parts():
        usual = yield tfd.Normal(5000 * ONE, 100, name="usual")
        limit = yield tfd.Normal(usual, 50, name="limit")
        yield tfd.Uniform(ZERO, limit, name="y")

    model = build_model(tfd.JointDistributionCoroutine(parts), {"y": 3900}, {"usual": 5010}, 4)
    state = model.propose_start(rng := np.random.default_rng(0), 0)
    usual, limit = tf.transpose(find_start(model, TracedModel(model), state, rng, False)).numpy()
    assert (usual == 5010).all() and (abs(limit - 5010) < 250).all() and len(set(limit)) == 4


@pytest.mark.parametrize("root", [tf.sqrt, lambda x: x**0.5])
def test_the_root_of_an_exponential_that_underflows_has_a_gradient(root):
    def parts():
        length = yield tfd.Normal(ZERO, 1)
        yield tfd.Normal(root(tf.exp(-length * length)), 1, name="y")

    np.testing.assert_allclose(evaluate(parts, {"y": 0.0}, [[1.0], [40.0]]).gradient, [[np.exp(-1) - 1], [-40]])


def test_divergences_against_a_latent_bound_name_the_data_and_the_cure_works():
    def fit(most):
        parts = {
            "bound": tfd.Uniform(0.0, most),
            "y": lambda bound: tfd.Sample(tfd.GeneralizedPareto(bound, 2, 0.25), 3),
        }
        return quiet_sample(tfd.JointDistributionNamed(parts), {"y": [2.1, 2.3, 4]})

    assert any("the support of 'y'" in text for text in fit(4.0).warnings)
    assert not fit(2.1).warnings


class Potential(tfd.Normal):
    """A user's own term, with no bijector."""

    def _log_prob(self, x):
        return -self.loc * self.loc

    def _default_event_space_bijector(self):
        raise NotImplementedError


@pytest.mark.parametrize(
    "last",
    [
        lambda mean, day: tfp.experimental.distributions.IncrementLogProb(-((mean + tf.cast(day, tf.float32)) ** 2)),
        lambda mean, day: Potential(mean, 1.0, name="day."),
        lambda mean, day: tfd.Normal(tf.concat([mean + tf.zeros(4)[:day], tf.zeros(4)[day:]], 0), 1.0, name="y"),
    ],
    ids=["a term", "a user's own density", "through shapes"],
)
def test_what_informs_the_posterior_is_never_left_out_with_a_discrete_part(last):
    def parts():
        yield last((yield tfd.Normal(0.0, 1.0, name="mean")), (yield tfd.Categorical(tf.zeros(4), name="day")))

    observed = {"y": np.ones(4)} if last(0.0, 1).name.startswith("y") else None
    with pytest.raises(ValueError, match="'day"):
        build_model(tfd.JointDistributionCoroutine(parts), observed, None, 1)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        (np.array([0, 1, -1]), "out of range.*pandas codes as -1"),
        (np.array([1, 2, 3]), "out of range.*from zero"),
        (pd.Series(list("abc"), dtype="category").cat.codes.to_numpy(), r"int8.*to_numpy\(int\)"),
    ],
)
def test_a_bad_index_of_groups_is_refused_with_its_cure(group, message):
    parts = {"a": tfd.Normal(tf.zeros(3), 1.0), "y": lambda a: tfd.Normal(tf.gather(a, group), 1.0)}
    with pytest.raises(ValueError, match=message):
        quiet_sample(tfd.JointDistributionNamed(parts), {"y": np.ones(3)})
