"""Cross-validation against the closed form of a conjugate hierarchy, and what it refuses."""

import functools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats
from support.made_up import made_up_fit
from support.problems import quiet_sample, stopping_at

import entropy_hmc as eh
from entropy_hmc._results.editing import checked
from entropy_hmc._results.export import import_arviz
from entropy_hmc._results.folds import split
from entropy_hmc._run import cross_validation, program

az, tfd = import_arviz(), tfp.distributions
ZERO, NOISE, SPREAD = np.float64(0), 0.7, 1.0
GROUP = np.repeat(np.arange(4), [3, 5, 8, 8])
Y = np.random.default_rng(0).normal(np.array([1.0, -0.5, 0.3, 1.8])[GROUP], NOISE)
# The covariance of the effect in each row.
COVARIANCE = 4 + SPREAD**2 * (GROUP[:, None] == GROUP)


def hierarchy(spread=SPREAD):
    @tfd.JointDistributionCoroutine
    def model():
        mean = yield tfd.Normal(ZERO, 2, name="mean")
        effect = yield tfd.Sample(tfd.Normal(mean, spread), 4, name="effect")
        y = yield tfd.Normal(tf.gather(effect, GROUP), NOISE, name="y")
        yield tfd.Deterministic(tf.reduce_mean(y) - mean, name="residual")

    return model


@functools.cache
def fitted():
    return quiet_sample(hierarchy(), {"y": Y}, coords={"row": np.arange(24) + 100}, dims={"y": ["row"]})


def pointwise(scores):
    return scores.loo_i if hasattr(scores, "loo_i") else scores.elpd_i


def exact(labels, y=Y):
    """Each row's log predictive density, and the relative spread of the likelihood that is averaged for it."""
    scores, spreads = np.zeros((2, len(y)))
    for label in set(labels):
        out, kept = labels == label, (labels != label) & ~np.isnan(y)
        gain = np.linalg.solve(COVARIANCE[kept][:, kept] + NOISE**2 * np.eye(kept.sum()), COVARIANCE[kept][:, out]).T
        mean, variance = gain @ y[kept], np.diag(COVARIANCE[out][:, out] - gain @ COVARIANCE[kept][:, out])
        scores[out] = stats.norm.logpdf(y[out], mean, np.sqrt(variance + NOISE**2))
        square = stats.norm.pdf(y[out], mean, np.sqrt(variance + NOISE**2 / 2)) / (2 * np.sqrt(np.pi) * NOISE)
        spreads[out] = np.sqrt(square / np.exp(2 * scores[out]) - 1)
    return scores, spreads


def assert_exact(scores, labels, y=Y):
    """A fold's 5000 draws count as 1500 independent ones."""
    right, spreads = (x[~np.isnan(y)] for x in exact(labels, y))
    assert np.all(np.abs(pointwise(scores).values - right) < 4 * spreads / np.sqrt(1500))
    assert not scores.warning and scores.n_data_points == len(right)


@pytest.mark.slow
def test_folds_by_rows_and_by_groups_match_the_closed_form_and_share_one_program():
    fit, rows = fitted(), np.arange(24) % 4
    with mock.patch.object(program, "_trace", wraps=program._trace) as traces, warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        by_rows = fit.cross_validate(rows, seed=0)
        by_groups = fit.cross_validate(pd.Categorical(np.array(list("abcd"))[GROUP]), seed=0)
    assert traces.call_count <= 1
    assert_exact(by_rows, rows)
    assert_exact(by_groups, GROUP)
    assert list(pointwise(by_rows)["row"]) == list(range(100, 124))
    assert list(az.compare({"new groups": by_groups, "known groups": by_rows}).index) == ["known groups", "new groups"]
    gain = np.linalg.solve(COVARIANCE + NOISE**2 * np.eye(24), COVARIANCE).T
    within = stats.norm.logpdf(Y, gain @ Y, np.sqrt(np.diag(COVARIANCE - gain @ COVARIANCE) + NOISE**2))
    size = by_rows.p_loo if hasattr(by_rows, "p_loo") else by_rows.p
    assert abs(size - (within - exact(rows)[0]).sum()) < 0.3 and "Estimate" in str(by_rows)


@pytest.mark.slow
def test_a_group_with_strong_data_is_centred_anew_once_it_is_left_out():
    """In the fit's coordinates its effect is a long, slanted ridge, which takes a hundred steps."""
    group, steps, real = np.repeat(np.arange(6), 20), [], cross_validation.assemble_fit

    def parts():
        mean = yield tfd.Normal(ZERO, 10, name="mean")
        scales = yield tfd.HalfNormal(np.array([5.0, 1]), name="scales")
        effect = yield tfd.Sample(tfd.Normal(mean, scales[0]), 6, name="effect")
        yield tfd.Normal(tf.gather(effect, group), scales[1], name="y")

    def assembled(run, model):
        steps.append((refit := real(run, model)).stats["leapfrogs_taken"].mean())
        return refit

    y = np.random.default_rng(0).normal(np.array([-6, -2, 0, 1, 4, 7])[group], 0.3)
    fit = quiet_sample(tfd.JointDistributionCoroutine(parts), {"y": y}, num_draws=500)
    with mock.patch.object(cross_validation, "assemble_fit", assembled):
        assert not fit.cross_validate(group % 3, seed=0).warning
    assert max(steps) < 10


@pytest.mark.slow
def test_a_loaded_fit_with_quantities_has_the_same_scores_and_needs_its_own_model(tmp_path):
    fitted().with_quantities({"twice": 2 * fitted().draws["mean"]}).save(tmp_path / "fit.npz")
    loaded = eh.load_fit(tmp_path / "fit.npz")
    scores = loaded.cross_validate(2, model=hierarchy(), seed=1)
    np.testing.assert_array_equal(pointwise(scores), pointwise(fitted().cross_validate(2, seed=1)))
    with pytest.raises(ValueError, match=r"cross_validate\(model=model\)"):
        loaded.cross_validate()
    with pytest.raises(ValueError, match="not the fit's model"):
        loaded.cross_validate(model=hierarchy(spread=3.0))


@pytest.mark.slow
def test_missing_outcomes_stay_out_of_every_fold_though_the_fit_kept_few_variables():
    y, labels = np.where(np.arange(24) % 7 == 1, np.nan, Y), np.arange(24) % 2
    parts = {"effect": tfd.MultivariateNormalTriL(np.zeros(4), np.linalg.cholesky(4 + SPREAD**2 * np.eye(4)))}
    parts |= {"other": tfd.Normal(ZERO, 1), "y": lambda effect: tfd.Normal(tf.gather(effect, GROUP), NOISE)}
    fit = quiet_sample(tfd.JointDistributionNamed(parts), {"y": y}, missing="impute", var_names="other")
    assert_exact(fit.cross_validate(labels, seed=0), labels, y)


@pytest.mark.slow
def test_a_fold_that_does_not_converge_is_tried_from_scratch_and_then_named():
    """Without its first observation, the location has two distant modes."""

    def parts():
        x = yield tfd.Normal(ZERO, 3, name="x")
        yield tfd.Normal(tf.stack([x, x * x, x * x]), [0.5, 0.3, 0.3], name="y")

    model = tfd.JointDistributionCoroutine(parts)
    fit = quiet_sample(model, {"y": [3.0, 9.0, 9.0]}, initial_state={"x": 3.0}, num_draws=500)
    assert not fit.warnings
    # Chains that start from the fit stay in its mode, so that run is spoilt by hand.
    spoilt, real = [], cross_validation.assemble_fit

    def assembled(run, model):
        refit = real(run, model)
        if not spoilt:
            spoilt.append(refit := checked(refit, [], draws={"x": refit.draws["x"].cumsum(0)}))
        return refit

    report = "1 of 3 folds did not converge.*: sign. In fold sign: R-hat"
    with mock.patch.object(cross_validation, "assemble_fit", assembled), pytest.warns(UserWarning, match=report):
        assert fit.cross_validate(["sign", "a", "b"], seed=0).warning


@pytest.mark.slow
def test_ctrl_c_ends_all_the_folds():
    fit = fitted()
    with stopping_at(3), pytest.raises(KeyboardInterrupt):
        fit.cross_validate(2)


def stand_in(last, y, after=None, **others):
    """A fit of one mean, as far as refusals look."""
    parts = {"x": tfd.Normal(ZERO, 1), "y": last} | (after or {})
    return made_up_fit({"x": np.zeros((8, 2))}, tfd.JointDistributionNamed(parts), {"y": y, **others})


def rows(x):
    return tfd.Sample(tfd.Normal(x, 1), 6)


@pytest.fixture
def any_learning():
    """The made-up fits have the learning of another model."""

    def rebuilt(fit, model, request):
        return cross_validation.DistributionModel(model, fit.observed, None, 2, True), request

    with mock.patch.object(cross_validation.continuation, "rebuilt", rebuilt):
        yield


@pytest.mark.parametrize(
    ("folds", "cause"),
    [
        *((count, "whole number from 2 to 6") for count in (1, 0, -3, 7, 2.5, True, "rows", None)),
        (np.arange(5), r"shape \(5,\), but the observations have shape \(6,\)"),
        (np.zeros((6, 2)), "shape"),
        (["a"] * 6, "one label for all"),
        ([0, 1, np.nan, 0, 1, 0], "missing label for 1"),
        (pd.Series(["a", None, "b", "a", pd.NA, "b"]), "missing label for 2"),
    ],
)
def test_bad_folds_are_refused(folds, cause, any_learning):
    with pytest.raises(ValueError, match=cause):
        stand_in(rows, np.zeros(6)).cross_validate(folds)


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (stand_in(lambda x: tfd.MultivariateNormalDiag(x + np.zeros(6)), np.zeros(6)), "one joint event.*independent"),
        (
            stand_in(lambda x: tfp.experimental.distributions.IncrementLogProb(-x * np.ones(6)), np.zeros((6, 0))),
            "bare term.*Write it as a distribution",
        ),
        (stand_in(rows, np.zeros(6), {"z": lambda y: tfd.Normal(y[0], 1)}), "density of 'z' reads it"),
        (stand_in(rows, np.zeros(6), {"z": lambda x: rows(x)}, z=np.zeros(6)), r"`var_name`.*\['y', 'z'\]"),
        (made_up_fit({"x": np.zeros((8, 2))}, lambda x: -x * x), "needs observed data"),
    ],
    ids=["one event", "term", "read later", "two outcomes", "log density"],
)
def test_a_likelihood_that_cannot_be_split_is_refused_with_the_way_round(fit, cause, any_learning):
    with pytest.raises(ValueError, match=cause):
        fit.cross_validate(2)


def test_random_folds_are_even_cover_the_data_once_and_are_the_same_without_a_seed():
    is_present = np.arange(20).reshape(4, 5) != 7
    folds = [list(map(list, split(3, is_present, seed).values())) for seed in (None, None, (0, 1))]
    assert folds[0] == folds[1] != folds[2] and sorted(map(len, folds[2])) == [6, 6, 7]
    assert sorted(np.concatenate(folds[2])) == [x for x in range(20) if x != 7]


@pytest.mark.parametrize("labels", [["a", "b"], [["a"], ["b"]], [["a"] * 3, ["b"] * 3], list("aaabbb")])
def test_labels_may_be_flat_or_for_the_leading_axes(labels):
    folds = split(labels, np.ones((2, 3), bool), None)
    assert {label: list(x) for label, x in folds.items()} == {"a": [0, 1, 2], "b": [3, 4, 5]}
