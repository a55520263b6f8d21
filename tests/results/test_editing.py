"""Added quantities, chosen draws, intervals of any probability, and the priors' terms."""

import pickle

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats
from support.kernels import assert_mean
from support.made_up import made_up_fit, normal
from support.problems import X, Y, fit_line, line, quiet_sample
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc._results.export import import_arviz

az = import_arviz()
DRAWS = {"weights": normal(500, 4, 2), "noise": np.exp(normal(seed=1))}


def made_up(**options):
    return made_up_fit(dict(DRAWS), line(), {"y": Y}, **options)


def test_quantities_reach_the_summary_arviz_a_file_and_a_pickle_and_leave_the_first_fit_alone(tmp_path):
    first, is_high = made_up(), DRAWS["weights"] > 1
    fit = first.with_quantities({"count": tf.constant(is_high.sum(-1))}).with_quantities({"is_high": is_high})
    fit.save(tmp_path / "fit.npz")
    for own in (fit, eh.load_fit(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit))):
        row, chains = own.summary().loc["is_high[1]"], is_high[..., 1].T.astype(float)
        np.testing.assert_allclose(row[["mean", "mcse_mean"]], [chains.mean(), float(az.mcse(chains))], rtol=1e-4)
        np.testing.assert_array_equal(own.to_arviz().posterior["count"], is_high.sum(-1).T)
        assert list(own.with_quantities({"count": None}).draws) == [*DRAWS, "is_high"] and "count" in repr(own)
        with pytest.raises(ValueError, match=r"new draws of 'count', 'is_high'.*\{'count': None"):
            own.extend(10, model=line())
    assert list(first.draws) == list(DRAWS)


def test_a_quantity_is_not_taken_for_a_part_of_another_model():
    other = tfd.JointDistributionNamed({"noise": tfd.LogNormal(np.float64(0), 1), "new": tfd.Normal(np.float64(9), 1)})
    fit = made_up().with_quantities({"new": np.zeros((500, 4))})
    assert_mean(fit.predict(other, var_names="new", seed=0)["new"], 9.0, 0.05)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        *(({name: DRAWS["noise"]}, f"'{name}' is taken") for name in ("noise", "y", "hidden")),
        ({"noise": None}, "'noise' is taken"),
        *(({"q": np.zeros(shape)}, r"must begin with .* \(500, 4\)") for shape in [(), (2000,), (4, 500), (499, 4)]),
        ({"q": np.full((500, 4), "a")}, "array of numbers"),
        (DRAWS["noise"], "dict of arrays"),
        ({1: DRAWS["noise"]}, "dict of arrays"),
    ],
)
def test_bad_quantities_are_refused(values, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        made_up(omitted=["hidden"]).with_quantities(values)


@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat|Too few)")
@pytest.mark.parametrize("index", [np.s_[100::2], np.s_[-50:], [3, -1, 7], np.arange(500) % 3 == 0, range(9)])
def test_chosen_draws_keep_their_statistics_and_quantities(index):
    first = made_up().with_quantities({"q": 2 * DRAWS["noise"]})
    fit = first.select_draws(index)
    for group in ("draws", "stats"):
        for name, x in getattr(first, group).items():
            np.testing.assert_array_equal(getattr(fit, group)[name], x[index])


@pytest.mark.parametrize("index", [np.s_[600:], [], [500], [0.5], "all", [[0, 1]], np.s_[::0], None])
def test_a_bad_index_is_refused(index):
    with pytest.raises(ValueError, match="draws 0 to 499"):
        made_up().select_draws(index)


def test_dropping_a_transient_ends_its_warning_but_dropping_divergences_does_not():
    first = made_up_fit({"x": normal() + 50 * (np.arange(500) < 100)[:, None]})
    first.stats["has_divergence"][:100] = True
    with pytest.warns(UserWarning):
        whole = first.select_draws(np.s_[:])
    with pytest.warns(UserWarning, match="Divergences"):
        (left,) = whole.select_draws(np.s_[100:]).warnings
    assert any("R-hat" in text for text in whole.warnings) and left in whole.warnings


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_of_chosen_draws_goes_on_from_where_the_chains_stopped():
    fit = fit_line().with_quantities({"q": np.zeros((100, 4))}).select_draws(np.s_[:50:2])
    longer = fit.with_quantities({"q": None}).extend(1000, seed=0)
    np.testing.assert_array_equal(longer.draws["noise"][:25], fit.draws["noise"])
    assert {len(x) for x in (*longer.draws.values(), *longer.stats.values())} == {1025}
    # The prior is wide, so the line passes through the mean of the data.
    assert abs((longer.draws["weights"] @ [1, X.mean()]).mean() - Y.mean()) < 0.05


@pytest.mark.parametrize(
    ("prob", "low", "high"), [(0.95, "q2.5", "q97.5"), (0.5, "q25", "q75"), (0.89, "q5.5", "q94.5")]
)
def test_a_summary_has_the_interval_of_any_probability_and_the_same_diagnostics(prob, low, high):
    usual, table = made_up().summary("noise"), made_up().summary("noise", prob=prob)
    assert list(table) == ["mean", "sd", low, "q50", high, *usual.columns[5:]] and low in repr(table)
    np.testing.assert_allclose(
        table[[low, high]].iloc[0], np.quantile(DRAWS["noise"], [(1 - prob) / 2, (1 + prob) / 2])
    )
    np.testing.assert_array_equal(table.iloc[:, 5:], usual.iloc[:, 5:])


@pytest.mark.parametrize("prob", [0, 1, 95, "0.9", None, np.nan])
def test_a_bad_probability_is_refused(prob):
    with pytest.raises(ValueError, match="between 0 and 1"):
        made_up().summary(prob=prob)


def test_the_log_prior_is_pointwise_and_has_no_jacobian():
    fit = made_up(coords={"term": ["a", "b"]}, dims={"weights": ["term"]}).with_quantities({"q": DRAWS["noise"]})
    terms = fit.log_prior()
    assert list(terms) == list(DRAWS)
    np.testing.assert_allclose(terms["weights"], stats.norm.logpdf(DRAWS["weights"], 0, 3))
    np.testing.assert_allclose(terms["noise"], stats.lognorm.logpdf(DRAWS["noise"], 1))
    np.testing.assert_allclose(fit.log_prior(line(prior_scale=1.0))["weights"], stats.norm.logpdf(DRAWS["weights"]))
    np.testing.assert_allclose(fit.to_arviz(log_prior=True).log_prior["weights"].sel(term="b"), terms["weights"].T[1])


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (made_up_fit({"noise": DRAWS["noise"]}, line(), {"y": Y}, ["weights"]), "among `var_names`"),
        (made_up_fit(DRAWS, None, {"y": Y}), "Pass the model"),
        (made_up_fit(DRAWS, lambda x: -x * x), "joint distribution"),
    ],
)
def test_a_log_prior_that_cannot_be_had_is_refused(fit, cause):
    with pytest.raises(ValueError, match=cause):
        fit.log_prior()


def test_predictions_for_as_many_new_rows_do_not_take_the_labels_of_the_fitted_ones():
    fit = made_up(coords={"row": list("abcdefghijkl")}, dims={"y": ["row"]})
    new = fit.predict(line(X + 10), seed=0)
    exported = fit.to_arviz(predictions=new).predictions["y"]
    np.testing.assert_array_equal(exported, new["y"].swapaxes(0, 1))
    assert "row" not in exported.dims
    with pytest.raises(ValueError, match="a result of predict"):
        fit.to_arviz(predictions=True)


def fit_under(power):
    """A hierarchy whose top-level priors are raised to a power. That of the mean is at odds with the data."""

    def parts():
        mean = yield tfd.Normal(np.float64(0), 0.5 / np.sqrt(power), name="mean")
        spread = yield tfd.HalfNormal(np.float64(1) / np.sqrt(power), name="spread")
        effect = yield tfd.Sample(tfd.Normal(mean, spread), 6, name="effect")
        yield tfd.Normal(effect, 0.5, name="y")

    y = [1.2, 2.9, 2.0, 0.6, 2.4, 1.7]
    return quiet_sample(tfd.JointDistributionCoroutine(parts), {"y": y}, num_draws=2000, seed=int(10 * power))


@pytest.mark.slow
def test_power_scaling_the_top_level_priors_agrees_with_a_refit():
    fit, refit = fit_under(1.0), fit_under(1.5)
    data = fit.to_arviz(log_likelihood=True, log_prior={k: x for k, x in fit.log_prior().items() if k != "effect"})
    weights = np.exp(0.5 * (data.log_prior["mean"] + data.log_prior["spread"]).values.T)
    for name in ("mean", "spread"):
        assert_mean(weights / weights.mean() * (fit.draws[name] - refit.draws[name]), 0.0, 0.02)
    assert fit.draws["mean"].mean() - refit.draws["mean"].mean() > 0.15
    is_old = az.__version__.startswith("0.")
    found = az.psens(data, component="prior") if is_old else az.psense(data, group="prior")
    assert found["mean"] > 0.05
