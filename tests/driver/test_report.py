"""The table, ArviZ, the plot and each warning."""

import types

import matplotlib.pyplot as plt
import numpy as np
import pytest
from driver.problems import Y, fit_line

from entropy_hmc._driver.report import advice
from entropy_hmc._driver.report.diagnostics import import_arviz
from entropy_hmc._driver.report.table import summarise


@pytest.fixture(scope="module")
def fit():
    return fit_line(num_draws=50)


def test_arviz_gets_chains_first_and_statistics_aligned_with_the_draws(fit):
    data = fit.to_arviz()
    assert data.posterior["weights"].shape == (4, 50, 2)
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    statistics = data.sample_stats
    for name in ("lp", "diverging", "energy", "acceptance_rate", "n_steps", "step_size"):
        assert statistics[name].dims == ("chain", "draw") and statistics[name].shape == (4, 50)
    assert statistics["diverging"].dtype == bool and np.all(statistics["energy"] >= -statistics["lp"])
    weights, noise = data.posterior["weights"].values, data.posterior["noise"].values
    residuals = (Y - weights[..., :1] - weights[..., 1:] * np.linspace(-1, 2, 12)) / noise[..., None]
    log_prob = -(weights**2).sum(-1) / 18 - np.log(noise) ** 2 / 2 - 12 * np.log(noise) - (residuals**2).sum(-1) / 2
    assert np.ptp(statistics["lp"].values - log_prob) < 1e-8


def test_the_summary_holds_the_diagnostics_of_arviz(fit):
    table, arviz, data = fit.summary(), import_arviz(), fit.to_arviz()
    assert list(table.index) == ["weights[0]", "weights[1]", "noise"]
    expected = arviz.summary(data, round_to="none")
    for column in ("mean", "sd", "mcse_mean", "mcse_sd", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(table[column], expected.loc[table.index, column].astype(float), rtol=1e-2)
    tail = arviz.ess(data, method="tail", prob=(0.05, 0.95))["noise"]
    np.testing.assert_allclose(table.loc["noise", ["ess_tail", "q5"]], [tail, np.quantile(fit.draws["noise"], 0.05)])


def test_a_fit_shows_every_column_and_its_warnings_as_text_and_html(fit):
    for shown in (repr(fit), fit._repr_html_()):
        assert all(word in shown for word in [*fit.summary().columns, "weights[1]", "4 chains of 50 draws", "ESS"])


def test_the_summary_takes_one_chain_and_scalars_that_never_vary():
    draws = np.random.default_rng(0).standard_normal((400, 1, 2, 2)) * [[0, 1], [1e-7, 1e7]] + [[1, 0], [0, 0]]
    table = summarise({"matrix": draws})
    assert list(table["r_hat"].isna()) == [True, False, False, False]
    assert "matrix[1, 0]" in repr(table)


def test_the_plot_has_a_panel_for_each_quantity_of_warm_up(fit):
    figure = fit.plot_adaptation()
    assert [len(axis.lines[0].get_ydata()) for axis in figure.axes] == [62] * 4
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), fit.warmup_stats["accept_prob"].mean(1))
    plt.close(figure)


def test_warnings_about_draws_find_one_bad_scalar_among_many(monkeypatch):
    monkeypatch.setattr(advice, "MAX_DIAGNOSED_SCALARS", 5)
    draws = np.random.default_rng(0).standard_normal((500, 4, 60))
    assert not list(advice.about_draws({"x": draws, "fixed": np.ones((500, 4))}))
    draws[:, 0, 41] += 2
    draws[:, 1, 17] *= 4
    draws[3, 2, 5] = np.inf
    infinite, r_hat, ess = advice.about_draws({"x": draws})
    assert "x[5]" in infinite and "x[41]" in r_hat and "x[17]" in r_hat and "x[41]" in ess
    assert next(advice.about_draws({"x": draws[:3]})).startswith("Too few draws")


@pytest.mark.parametrize(
    ("name", "where", "value", "start"),
    [
        ("has_divergence", np.s_[:3, 0], True, "Divergences: 3 of 400"),
        ("accept_prob", np.s_[:, 2], 0.01, "Stuck chains: chain 2 "),
        ("is_capped", np.s_[:50], True, "Capped trajectories: 50%"),
    ],
)
def test_each_kind_of_bad_step_has_its_warning(name, where, value, start):
    stats = {key: np.zeros((100, 4), bool) for key in ("has_divergence", "is_capped")}
    stats["accept_prob"] = np.full((100, 4), 0.8)
    assert not list(advice.about_steps(stats))
    stats[name][where] = value
    (text,) = advice.about_steps(stats)
    assert text.startswith(start)


def test_a_warm_up_that_has_not_settled_on_some_replica_has_its_warning():
    settled, unsettled = (types.SimpleNamespace(adaptation=types.SimpleNamespace(is_settled=x)) for x in (True, False))
    assert not list(advice.about_warm_up([settled, settled], 500, is_fresh_flow=False))
    (text,) = advice.about_warm_up([settled, unsettled], 500, is_fresh_flow=False)
    assert "not settled" in text


def test_a_rescue_is_reported_if_the_chain_was_at_rest_or_the_user_chose_its_start():
    log_prob = np.random.default_rng(0).standard_normal((60, 3))
    log_prob[:40, 1] -= 100
    log_prob[:40, 2] -= np.geomspace(1e6, 1e3, 40)
    rescues = (np.arange(60)[:, None] >= [99, 40, 40]).astype(int)
    stats = {"target_log_prob": log_prob, "accept_prob": np.full((60, 3), 0.8), "rescues": rescues}
    assert "chain 1 " in next(advice.about_rescues(stats, 1000, has_initial_state=False))
    assert not list(advice.about_rescues(stats, 2, has_initial_state=False))
    assert "chains 1, 2 " in next(advice.about_rescues(stats, 2, has_initial_state=True))
