"""With default options `sample()` changes its coordinates and its map on the way, and stays one repeatable run."""

import functools
import itertools
from unittest import mock

import numpy as np
import pytest
import tensorflow as tf
import threadpoolctl
from support.kernels import assert_funnel, assert_moments, funnel, random_flow, random_hierarchy, starts
from support.problems import (
    assert_reaches_the_neck,
    assert_same_run,
    fit_centred_schools,
    fit_schools,
    quiet_sample,
    schools_log_scale,
    stopping_at,
)
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc._core.maps import transform_at
from entropy_hmc._core.schedule import SITE_FITS
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.starts import start_from_learning


def fit_funnel(**options):
    return quiet_sample(funnel, initial_state=starts(10, 10), **options)


@functools.cache
def unbroken(fit):
    return fit()


@pytest.mark.slow
def test_sites_that_were_fitted_too_early_are_fitted_again(monkeypatch):
    """The first fits learn nothing, as when the chains are still on their way."""
    refitted, calls = Centring.refitted, itertools.count(1)
    monkeypatch.setattr(Centring, "refitted", lambda *x: refitted(*x) if next(calls) > len(SITE_FITS) else x[-1])

    def parts():
        scale = yield tfd.HalfNormal(np.float64(1), name="scale")
        effects = yield tfd.Normal(np.zeros(8), scale, name="effects")
        yield tfd.Normal(effects, 0.001, name="y")

    fit = quiet_sample(tfd.JointDistributionCoroutine(parts), {"y": np.linspace(-1, 1, 8)}, max_leapfrog_steps=64)
    assert fit.learning.sites.blocks.groups[0].values.numpy().min() > 1000
    assert fit.stats["leapfrogs_taken"].mean() < 4 and not fit.warnings


@pytest.mark.slow
def test_a_centred_hierarchy_is_sited_and_reaches_its_neck():
    fit = unbroken(fit_schools)
    assert fit.learning.sites and not fit.warnings
    assert_moments(np.log(fit.draws["scale"]), *schools_log_scale())


@pytest.mark.slow
def test_a_seed_repeats_whatever_the_threads_that_fit_the_sites():
    rng = np.random.default_rng(0)
    index, y = rng.integers(0, 90, (2, 600)), rng.standard_normal(600)

    def parts():
        fitted = yield tfd.Normal(np.float64(0), 5, name="mean")
        for name, levels in zip("ab", index, strict=True):
            scale = yield tfd.HalfNormal(np.float64(1), name=f"{name}_scale")
            fitted += tf.gather((yield tfd.Normal(np.zeros(90), scale, name=name)), levels)
        yield tfd.Normal(fitted, 1, name="y")

    def fit(threads):
        with threadpoolctl.threadpool_limits(threads):
            model = tfd.JointDistributionCoroutine(parts)
            return quiet_sample(model, observed={"y": y}, num_draws=5, num_adaptation_steps=50, jit_compile=False)

    assert (first := fit(1)).learning.sites.blocks.groups[-1].values.numpy().any()
    assert_same_run(fit(2), first)


@pytest.mark.slow
def test_sites_that_are_far_off_are_not_taken_up(monkeypatch):
    refitted = Centring.refitted

    def far_off(*args):
        sites = refitted(*args)
        groups = tuple(x._replace(values=x.values + 1e3, pull=x.pull + 1e6) for x in sites.blocks.groups)
        return sites._replace(blocks=sites.blocks._replace(groups=groups))

    monkeypatch.setattr(Centring, "refitted", far_off)
    fit = fit_schools(preconditioner="linear")
    assert not any(np.any(group.pull) for group in fit.learning.sites.blocks.groups)
    assert_moments(np.log(fit.draws["scale"]), *schools_log_scale())


@pytest.mark.slow
def test_a_log_density_gets_the_map_when_its_draws_call_for_it():
    fit = unbroken(fit_funnel)
    assert fit.preconditioner == "hierarchical"
    assert_funnel(fit.draws["x"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"initial_state": np.linspace(-1, 1, 10, dtype="f4")}, {"preconditioner": "hierarchical"}]
)
def test_a_centred_log_density_reaches_the_end_of_its_neck(options):
    fit = fit_centred_schools(num_draws=3000, **options)
    assert not fit.warnings
    assert_reaches_the_neck(fit.draws["x"][..., 0])


@pytest.mark.slow
def test_an_error_of_the_model_far_from_its_draws_costs_only_the_necks(monkeypatch):
    failing = mock.Mock(side_effect=tf.errors.InvalidArgumentError(None, None, "assertion failed"))
    monkeypatch.setattr("entropy_hmc._run.stages.measure_necks", failing)
    fit = fit_funnel()
    assert failing.called and fit.preconditioner == "hierarchical" and not fit.learning.hierarchy.necks
    assert_funnel(fit.draws["x"])


@pytest.mark.parametrize(
    ("fit", "stops"), [(fit_schools, [30, 45, 160, 500, 520]), (fit_funnel, [110, 125, 230, 520])], ids=["sites", "map"]
)
@pytest.mark.slow
def test_a_run_in_single_steps_that_stops_at_and_between_turns_is_the_same_run(fit, stops, tmp_path):
    for stop in stops:
        with stopping_at(stop):
            assert fit(checkpoint_dir=tmp_path).is_partial
    assert_same_run(fit(checkpoint_dir=tmp_path), unbroken(fit))


@pytest.mark.slow
def test_saved_sites_skip_the_warm_up_and_are_refused_where_they_mean_nothing(tmp_path):
    eh.save_learning(tmp_path / "learning.npz", unbroken(fit_schools))
    learning = eh.load_learning(tmp_path / "learning.npz")
    fit = fit_schools(warm_start=learning, num_adaptation_steps=0, seed=1)
    tf.nest.map_structure(functools.partial(np.testing.assert_allclose, atol=1e-12), fit.learning, learning)
    assert_moments(np.log(fit.draws["scale"]), *schools_log_scale())
    with pytest.raises(ValueError, match="reparameterize=True"):
        fit_schools(warm_start=learning, reparameterize=False)
    with pytest.warns(UserWarning, match="re-centred.*reparameterize=False"):
        eh.EntropyAdaptiveHMC(funnel, warm_start=learning)


@pytest.mark.slow
def test_without_reparameterizing_the_learning_is_in_the_written_coordinates(tmp_path):
    options = {"preconditioner": "diagonal", "num_adaptation_steps": 200, "num_draws": 200, "checkpoint_dir": tmp_path}
    fit = fit_schools(reparameterize=False, **options)
    assert not fit.learning.sites
    np.testing.assert_allclose(fit.learning.centre[2:], fit.draws["effects"].mean((0, 1)), atol=3)
    with pytest.raises(ValueError, match="reparameterize was False"):
        fit_schools(**options)
    with pytest.raises(ValueError, match="True or False"):
        fit_schools(reparameterize="no")


@pytest.mark.parametrize("curved", [{"flow": random_flow(3, size=0.2)}, {"hierarchy": random_hierarchy(3)}])
def test_starts_from_a_warm_start_are_standard_normal_under_its_whole_map(curved):
    state = starts(20, 3)
    learning = eh.EntropyAdaptiveHMC(funnel, 0).bootstrap_results(state).adaptation.learning._replace(**curved)
    drawn = start_from_learning(state, learning, "auto", np.random.default_rng(0))
    noise = np.random.default_rng(0).standard_normal(state.shape)
    assert np.abs(drawn - noise).max() > 0.2
    np.testing.assert_allclose(transform_at(learning, None, drawn).origin, noise, atol=1e-8)
