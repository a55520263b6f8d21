"""The table, the export to ArviZ and the plot."""

import tracemalloc
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support.made_up import autoregressive, made_up_fit, normal
from support.problems import Y, fit_line, line

from entropy_hmc import _fit
from entropy_hmc._results.diagnostics.findings import Finding, Kind
from entropy_hmc._results.export import import_arviz
from entropy_hmc._results.record import add_findings
from entropy_hmc._results.table import summarise


@pytest.fixture(scope="module")
def fit():
    return fit_line(num_draws=50, coords={"row": list("abcdefghijkl")}, dims={"y": "row"})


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
    # Older releases of ArviZ assume normal draws for the error of the standard deviation.
    is_current = tuple(map(int, arviz.__version__.split(".")[:2])) >= (0, 23)
    for column in ("mean", "sd", "mcse_mean", "ess_bulk", "r_hat", *["mcse_sd"] * is_current):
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


def test_early_spikes_do_not_flatten_the_entropy():
    entropy = np.linspace(-3, -1, 500)[:, None] + np.zeros(4)
    entropy[[2, 7, 90], 0] = -1e5, np.nan, 1e4
    fit = made_up_fit({"x": normal()})
    fit.warmup_stats.update({name: np.ones((500, 4)) for name in fit.warmup_stats}, entropy=entropy)
    figure = fit.plot_adaptation()
    low, high = figure.axes[1].get_ylim()
    assert -4 < low < -3 and -1 < high < 0
    plt.close(figure)


@pytest.mark.parametrize(("num_draws", "num_chains"), [(400, 4), (101, 3), (9, 2)])
def test_the_diagnostics_equal_those_of_arviz_on_awkward_draws(num_draws, num_chains):
    x = autoregressive([0, 0.95, -0.7, 0.5, 0.5, 0.5], num_draws, num_chains)
    x[..., 3], x[..., 4] = np.round(2 * x[..., 3]), np.exp(3 * x[..., 4])
    x[:, 0, 5] += 3
    fit, arviz = made_up_fit({"x": x}), import_arviz()
    table, data = fit.summary(), fit.to_arviz()
    expected = {
        "r_hat": arviz.rhat(data, method="rank"),
        "ess_bulk": arviz.ess(data, method="bulk"),
        "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "mcse_mean": arviz.mcse(data, method="mean"),
    }
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values["x"], rtol=1e-4, err_msg=column)


def test_a_summary_makes_no_copy_of_the_draws():
    fit = made_up_fit({"x": normal(200, 4, 8000).astype(np.float32)})
    tracemalloc.start()
    table = fit.summary()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * fit.draws["x"].nbytes
    np.testing.assert_allclose(table["mean"], fit.draws["x"].mean((0, 1)), atol=1e-6)


def test_labels_reach_the_summary_and_arviz_and_stay_text_in_html():
    draws = {"a": normal(50, 4, 2, 2), "b": normal(50, 4)}
    fit = made_up_fit(draws, coords={"county": pd.Series(["Aitkin", "<b>$x$"])}, dims={"a": [None, "county"]})
    fit.warnings.append("<i>")
    assert list(fit.summary("a").index) == ["a[0, Aitkin]", "a[0, <b>$x$]", "a[1, Aitkin]", "a[1, <b>$x$]"]
    assert list(fit.summary(var_names=["b"]).index) == ["b"]
    np.testing.assert_array_equal(fit.to_arviz().posterior["a"].sel(county="Aitkin")[2], draws["a"][:, 2, :, 0])
    shown = fit._repr_html_()
    assert "&lt;b&gt;" in shown and "<b>" not in shown and "<i>" not in shown


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"dims": {"aa": ["k"]}}, "Did you mean `a`"),
        ({"dims": {"a": ["k"]}, "coords": {"k": [1, 2]}}, "3 entries along 'k', but coords"),
        ({"dims": {"a": ["chain", "draw", "k"]}}, "Leave out draws and chains"),
        ({"coords": {"k": "abc"}}, "sequence of labels"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        made_up_fit({"a": normal(10, 2, 3)}, **labels)


def test_a_selection_keeps_the_format_and_constants_show_as_such():
    table = made_up_fit({"x": normal(), "one": np.ones((500, 4)), "sign": normal() > 0}).summary()
    rows = repr(table).splitlines()
    assert rows[2].split() == ["one", "1", "0", "1", "1", "1", "-", "-", "-", "-", "constant"]
    for part in (table.head(1), table.loc[["x"]], table[table["sd"] > 0.9]):
        assert repr(part).splitlines()[1].split() == rows[1].split()
    assert 1500 < table.loc["sign", "ess_bulk"] < 2500
    for other in (table.T, table.describe(), table[["sd", "sd"]], table.reset_index(), table[:0], table.astype(str)):
        assert "sd" in repr(other) and "sd" in other._repr_html_()


def test_every_name_survives_the_export_and_netcdf(tmp_path):
    names = ["draw", "draw_", "chain", "km/h", "km_h", " x ", "county", "v_dim_0"]
    draws = {name: normal(20, 2) + index for index, name in enumerate(names)}
    draws |= {"v": normal(20, 2, 2), "w": normal(20, 2, 2, 2, 2) > 0}
    days = np.array(["2024-01-01", "2024-01-02"], "datetime64[D]")
    coords = {"county": ["Å", None], "chain": days, "a/b": [(1, 2), (3, 4)]}
    fit = made_up_fit(draws, observed={"y/n": np.float32(1)}, coords=coords, dims={"w": list(coords)})
    with pytest.warns(UserWarning, match="variable 'draw' is 'draw__'.*dimension 'county' is 'county_'"):
        data = fit.to_arviz()
    data.to_netcdf(str(tmp_path / "fit.nc"))
    posterior = import_arviz().from_netcdf(str(tmp_path / "fit.nc")).posterior
    for array, expected in zip(posterior.data_vars.values(), draws.values(), strict=True):
        np.testing.assert_array_equal(array, expected.swapaxes(0, 1))


def test_a_real_fit_gives_arviz_its_likelihood_and_predictions(fit):
    data = fit.to_arviz(log_likelihood=True, posterior_predictive=True)
    for group in (data.log_likelihood, data.posterior_predictive):
        assert group["y"].dims == ("chain", "draw", "row") and group["y"].shape == (4, 50, 12)
    np.testing.assert_allclose(data.log_likelihood["y"].values.swapaxes(0, 1), fit.log_likelihood(line())["y"])
    with pytest.raises(ValueError, match=r"`log_likelihood` must be.*\(50, 4\)"):
        fit.to_arviz(log_likelihood={"y": Y})


@pytest.mark.parametrize("action", ["always", "ignore"])
def test_a_warning_is_shown_once_whether_or_not_it_is_filtered(action):
    fit = made_up_fit({"x": normal()})
    add_findings(fit, [Finding(Kind.DIVERGENCES, {}, "Divergences: 90 of 2000 steps.")])
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter(action)
        fit = _fit.issued(fit)
    assert len(issued) + repr(fit).count("90 of 2000") == 1 and "divergences" in repr(fit).lower()
