"""`fit_with_hmc` beside its namesake, and against quadrature."""

import numpy as np
import pandas as pd
import pytest
import tensorflow_probability as tfp
from support.likeness import assert_alike, assert_moments, parameters, traced
from tensorflow_probability import distributions as tfd

from entropy_hmc.drop_in import fit_with_hmc
from entropy_hmc.drop_in._sts import SeriesPosterior

UNITS = np.array([0.01, 100.0])
RANDOM = np.random.default_rng(0)
SERIES = UNITS[:, None] * (RANDOM.normal(size=(2, 16)).cumsum(1) + RANDOM.normal(size=(2, 16)))
SERIES[0, 3:6] = SERIES[1, 10] = np.nan


def local_level():
    """A random walk seen through noise. Both scales are log-normal around `UNITS`."""
    prior = tfd.LogNormal(np.log(UNITS), 0.7)
    level = tfp.sts.LocalLevel(prior, tfd.Normal(0 * UNITS, UNITS), observed_time_series=SERIES)
    return tfp.sts.Sum([level], np.zeros(1), prior, observed_time_series=SERIES)


def log_joint(series, unit, noise, level):
    """The density of that model's series and log scales, from the covariance of the values that are not missing."""
    times = np.flatnonzero(np.isfinite(series))
    noise, level = np.asarray(noise), np.asarray(level)
    covariance = unit**2 + np.multiply.outer(level**2, np.minimum.outer(times, times))
    covariance += np.multiply.outer(noise**2, np.eye(len(times)))
    distance = np.linalg.solve(covariance, series[times, None])[..., 0] @ series[times]
    prior = (np.log(noise / unit) ** 2 + np.log(level / unit) ** 2) / 0.7**2
    return -(distance + np.linalg.slogdet(covariance)[1] + prior) / 2


@pytest.fixture(scope="module")
def fit():
    return fit_with_hmc(local_level(), SERIES, num_results=1500, seed=(0, 1))


def test_parameters_are_the_namesakes():
    assert parameters(fit_with_hmc) == parameters(tfp.sts.fit_with_hmc)


@pytest.mark.slow
def test_one_chain_for_each_series_with_gaps_matches_quadrature(fit):
    for member, unit in enumerate(UNITS):
        logs = np.stack(np.meshgrid(*[np.log(unit) + np.linspace(-4, 4, 60)] * 2)).reshape(2, -1)
        log_density = log_joint(SERIES[member], unit, *np.exp(logs))
        weights = np.exp(log_density - log_density.max())
        mean = np.average(logs, 1, weights)
        draws = np.log(np.stack(fit[0], -1))[:, None, member]
        assert_moments(draws, mean, np.average((logs - mean[:, None]) ** 2, 1, weights))


@pytest.mark.slow
def test_results_are_like_the_namesakes(fit):
    options = {"initial_state": [UNITS] * 2, "initial_step_size": [UNITS] * 2}
    assert_alike(fit, traced(lambda: tfp.sts.fit_with_hmc(local_level(), SERIES, 1500, **options)))
    draws, results = fit
    np.testing.assert_array_equal(results.inner_results.inner_results.is_accepted[1:], draws[0][1:] != draws[0][:-1])


@pytest.mark.slow
def test_the_draws_feed_a_forecast(fit):
    forecast = tfp.sts.forecast(local_level(), SERIES, [draws[::50] for draws in fit[0]], 3)
    mean, spread = forecast.mean()[..., 0], forecast.stddev()[..., 0]
    assert mean.shape == (2, 3) and np.all(np.abs(mean - SERIES[:, -1:]) < 2 * spread)
    assert np.all((spread > 0.5 * UNITS[:, None]) & (spread < 4 * UNITS[:, None]))


def test_repeats_of_a_batch_share_parameters_in_every_chain():
    repeats = np.stack([SERIES, SERIES[:, ::-1], SERIES / 2])
    model = local_level()
    posterior = SeriesPosterior(model, repeats, [4])
    noise, level = UNITS * RANDOM.uniform(0.5, 2, (2, 4, 2))
    state = posterior.unconstrain([noise, level])
    actual = posterior.log_prob(state).numpy()
    log_det = sum(
        p.bijector.forward_log_det_jacobian(x) for p, x in zip(model.parameters, posterior.parts(state), strict=True)
    )
    for member, unit in enumerate(UNITS):
        scales = noise[:, member], level[:, member]
        prior = -sum(np.log(scale / unit) ** 2 for scale in scales) / 0.7**2 / 2
        expected = sum(log_joint(series, unit, *scales) - prior for series in repeats[:, member]) + prior
        expected += log_det[:, member] - np.log(scales).sum(0)  # from log scales to the model's own coordinates
        np.testing.assert_allclose(np.diff(actual[:, member]), np.diff(expected), atol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        SERIES[..., None],
        np.ma.masked_invalid(SERIES),
        tfp.sts.MaskedTimeSeries(np.nan_to_num(SERIES, nan=1e9), np.isnan(SERIES)),
        pd.DataFrame(SERIES.T, pd.date_range("2020", periods=16)).astype("Float64"),
    ],
    ids=lambda form: type(form).__name__,
)
def test_every_form_of_series_is_read_alike(form):
    posterior = SeriesPosterior(local_level(), form, [])
    np.testing.assert_array_equal(posterior._series, np.nan_to_num(SERIES)[..., None])
    np.testing.assert_array_equal(posterior._is_missing, np.isnan(SERIES))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": tfd.Normal(0.0, 1.0)}, "must be a `tfp.sts.StructuralTimeSeries`"),
        ({"observed_time_series": SERIES.T}, "Time is the last axis"),
        ({"observed_time_series": pd.Series([1.0, 2, 3], pd.to_datetime(["2020", "2021", "2025"]))}, "no frequency"),
        ({"initial_state": [UNITS]}, "a list of values"),
        ({"initial_state": [UNITS, np.ones(3)]}, "level_scale"),
        ({"initial_state": [UNITS, np.array([1.0, -1.0])]}, r"batch members \[\[1\]\]"),
        ({"num_results": 0}, "`num_results` must be a whole number"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_with_hmc(**{"model": local_level(), "observed_time_series": SERIES} | changes)
