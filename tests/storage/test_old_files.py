"""Files of every format version open, and give right draws. `write_fixtures` says how they were made."""

import functools
import pathlib
import shutil

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import assert_moments
from support.problems import (
    HEADINGS,
    X,
    Y,
    assert_reaches_the_neck,
    fit_centred_schools,
    fit_schools,
    quiet_sample,
    schools_log_scale,
)
from support.write_fixtures import (
    NUM_DRAWS,
    OF_0_3_0,
    OPTIONS,
    SERIES_LENGTH,
    SERIES_MEMORY,
    SMALL_ERRORS,
    STOPS,
    STRUCTURES,
    fit_problem,
    series_log_prob,
)
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc._storage.archive import FORMAT_VERSION

FIXTURES = pathlib.Path(__file__).with_name("fixtures")
VERSIONS = range(1, FORMAT_VERSION + 1)
DESIGN = np.c_[np.ones_like(X), X]


def line_log_prob(x):
    """The density of `line()` in the weights and the log noise."""
    squares = tf.reduce_sum((Y - x[..., :2] @ DESIGN.T) ** 2, -1) * tf.exp(-2 * x[..., 2])
    return -(tf.reduce_sum(x**2 / [9, 9, 1], -1) + squares) / 2 - len(Y) * x[..., 2]


@functools.cache
def line_draws(count=200_000):
    """Exact: the log noise from a fine grid, and the weights from their Gaussian given it."""
    random, grid = np.random.default_rng(0), np.linspace(-2, 2, 2000)
    precision = DESIGN.T @ DESIGN * np.exp(-2 * grid)[:, None, None] + np.eye(2) / 9
    covariance = np.linalg.inv(precision)
    mean = covariance @ (DESIGN.T @ Y) * np.exp(-2 * grid)[:, None]
    weights = tf.nn.softmax(line_log_prob(tf.constant(np.c_[mean, grid])) - np.linalg.slogdet(precision)[1] / 2)
    rows = random.choice(len(grid), count, p=weights.numpy())
    noise = np.linalg.cholesky(covariance)[rows] @ random.normal(size=(count, 2, 1))
    return np.c_[mean[rows] + noise[..., 0], grid[rows]]


def resumed(version, name, tmp_path, num_draws=600):
    folder = shutil.copytree(FIXTURES / f"version_{version}" / name, tmp_path / name)
    return fit_problem(name, num_draws=num_draws, checkpoint_dir=folder)


def assert_is_the_line(fit):
    draws = np.concatenate([fit.draws["weights"], np.log(fit.draws["noise"])[..., None]], -1)
    assert_moments(draws, line_draws().mean(0), line_draws().std(0))
    assert fit.stats["is_accepted"][NUM_DRAWS:].mean() > 0.5 and not fit.stats["is_adapting"].any()


def assert_keeps_its_warm_up(fit, version, name):
    stored = np.load(FIXTURES / f"version_{version}" / name / "steps-000000000.npz")["stats/target_log_prob"]
    assert 0 < len(stored) <= STOPS[name] < len(fit.warmup_stats["target_log_prob"])
    np.testing.assert_array_equal(fit.warmup_stats["target_log_prob"][: len(stored)], stored)


@pytest.mark.parametrize(
    ("version", "name"), [(1, "checkpoint"), *((v, name) for v in VERSIONS[1:] for name in ("checkpoint", "extended"))]
)
def test_a_finished_or_extended_checkpoint_goes_on(version, name, tmp_path):
    fit = resumed(version, name, tmp_path)
    draws = "draws.npz" if name == "checkpoint" else "extended_draws.npz"
    for variable, stored in np.load(FIXTURES / f"version_{version}" / draws).items():
        np.testing.assert_array_equal(fit.draws[variable][:NUM_DRAWS], stored)
    assert_is_the_line(fit)


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_a_run_that_stopped_in_warm_up_goes_on(version, tmp_path):
    fit = resumed(version, "stopped", tmp_path)
    assert_keeps_its_warm_up(fit, version, "stopped")
    assert_is_the_line(fit)


@pytest.mark.parametrize("version", VERSIONS[1:])
@pytest.mark.slow
def test_a_hierarchy_that_stopped_in_warm_up_goes_on_in_its_own_coordinates(version, tmp_path):
    fit = resumed(version, "stopped_hierarchy", tmp_path)
    assert_keeps_its_warm_up(fit, version, "stopped_hierarchy")
    assert bool(fit.learning.sites) == (version >= 3)
    assert_moments(np.log(fit.draws["scale"]), *schools_log_scale(SMALL_ERRORS))


@pytest.mark.slow
@pytest.mark.parametrize(("version", "size"), [(2, 1), (3, 2), (4, 2), (5, 2)])
@pytest.mark.parametrize("source", ["checkpoint", "learning"])
def test_an_angle_keeps_the_coordinates_that_it_was_stored_in(version, size, source, tmp_path):
    if source == "checkpoint":
        fit = resumed(version, "angle", tmp_path, num_draws=1000)
    else:
        learning = eh.load_learning(FIXTURES / f"version_{version}" / "angle.npz")
        fit = fit_problem("angle", num_draws=1000, warm_start=learning, num_adaptation_steps=0)
    grid = np.linspace(-np.pi, np.pi, 1000)
    weights = tf.nn.softmax(0.5 * np.cos(grid) + 4 * np.cos(grid[:, None] - HEADINGS).sum(1)).numpy()
    assert fit.learning.centre.shape == (size,)
    assert_moments(fit.draws["angle"], weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2))


def test_learning_of_neither_size_is_refused_for_an_angle():
    with pytest.raises(ValueError, match=r"has shape \(3,\).*needs \(2,\)"):
        fit_problem("angle", warm_start=eh.load_learning(FIXTURES / "version_2" / "diagonal.npz"))


def assert_drives_a_kernel(learning, log_prob, draws):
    """A map that is too wide is rejected, and one that is too narrow in any coordinate hardly moves it."""
    kernel = eh.EntropyAdaptiveHMC(log_prob, 0, warm_start=learning)
    first = kernel.bootstrap_results(draws)
    # All chains share the jitter of a step, and the acceptance depends on it.
    jumps = np.concatenate([kernel.one_step(draws, first, seed=(0, seed))[0] - draws for seed in range(5)])
    assert np.mean(jumps != 0) > 0.35
    assert np.min(jumps.var(0) / draws.var(0)) > 0.5


@pytest.mark.parametrize(
    ("version", "structure"),
    [*((v, x) for v in VERSIONS for x in STRUCTURES), *((v, "hierarchical") for v in VERSIONS[2:])],
)
def test_learning_fits_the_posterior_that_it_was_learnt_on(version, structure):
    learning = eh.load_learning(FIXTURES / f"version_{version}" / f"{structure}.npz")
    assert eh.preconditioner_name(learning) == structure
    assert np.all(np.abs(learning.centre - line_draws().mean(0)) < line_draws().std(0))
    assert_drives_a_kernel(learning, line_log_prob, line_draws()[:1000])


@pytest.mark.parametrize("version", VERSIONS[2:])
def test_a_band_that_warm_up_chose_fits_its_series(version):
    learning = eh.load_learning(FIXTURES / f"version_{version}" / "serial.npz")
    assert eh.preconditioner_name(learning) == "banded"
    lags = np.abs(np.arange(SERIES_LENGTH)[:, None] - np.arange(SERIES_LENGTH))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(SERIES_LENGTH), SERIES_MEMORY**lags, 500)
    assert_drives_a_kernel(learning, series_log_prob, draws)


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS[4:])
def test_stored_necks_give_the_posterior_without_a_warm_up(version):
    learning = eh.load_learning(FIXTURES / f"version_{version}" / "necks.npz")
    fit = fit_centred_schools(warm_start=learning, num_adaptation_steps=0, num_draws=2000)
    assert_reaches_the_neck(fit.draws["x"][100:, :, 0])


@pytest.mark.slow
@pytest.mark.parametrize("version", VERSIONS[2:])
def test_stored_sites_give_the_posterior_without_a_warm_up(version):
    learning = eh.load_learning(FIXTURES / f"version_{version}" / "sited.npz")
    fit = fit_schools(warm_start=learning, num_adaptation_steps=0, jit_compile=False)
    assert fit.learning.sites
    assert_moments(np.log(fit.draws["scale"]), *schools_log_scale())


def test_a_run_under_a_wrong_density_opens_whole_and_says_why_it_cannot_go_on(tmp_path):
    stored = eh.load_fit(FIXTURES / "version_4" / "misread_fit.npz")
    assert np.log(stored.draws["x"]).mean() > 2
    fit = resumed(4, "misread", tmp_path, NUM_DRAWS)
    np.testing.assert_array_equal(fit.draws["x"], stored.draws["x"])
    assert fit.warnings[0].startswith("Wrong density") and "'x'" in fit.warnings[0]
    with pytest.raises(ValueError, match=f"cannot be continued.*wrong density for 'x'.*num_draws={NUM_DRAWS}"):
        fit_problem("misread", num_draws=100, checkpoint_dir=tmp_path / "misread")
    for old in (stored, fit):
        with pytest.raises(ValueError, match="cannot be extended.*wrong density for 'x'"):
            old.extend(10, model=OF_0_3_0["misread"][0])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_checkpoint_opens_without_its_model(version):
    fit = eh.load_fit(FIXTURES / f"version_{version}" / "checkpoint")
    stored = np.load(FIXTURES / f"version_{version}" / "draws.npz")
    assert list(fit.draws) == ["weights", "noise"] and fit.warnings[0].startswith("Unchecked")
    for name, draws in fit.draws.items():
        np.testing.assert_array_equal(draws, stored[name])
    assert len(fit.stats["energy"]) == NUM_DRAWS and len(fit.warmup_stats["energy"]) == OPTIONS["num_adaptation_steps"]
    assert np.all(np.abs(fit.learning.centre - line_draws().mean(0)) < line_draws().std(0))
    assert len(fit.summary()) == 3


def test_the_refusal_of_a_model_says_how_to_open_its_checkpoint(tmp_path):
    folder = shutil.copytree(FIXTURES / "version_4" / "checkpoint", tmp_path / "run")
    model = tfd.JointDistributionNamed({"k": tfd.Poisson(3.0), "y": lambda k: tfd.Normal(k, 1)})
    with pytest.raises(ValueError, match="(?s)discrete.*load_fit"):
        quiet_sample(model, {"y": 1.0}, checkpoint_dir=folder)
    for path, message in ((tmp_path, "holds no checkpoint"), (FIXTURES / "version_4" / "stopped", "no draws")):
        with pytest.raises(ValueError, match=message):
            eh.load_fit(path)


def test_that_excuse_is_not_made_for_a_run_of_this_release(tmp_path):
    fit = fit_problem("misread", checkpoint_dir=tmp_path)
    other = tfd.Sample(tfd.Independent(tfd.LogNormal([0.0, 0.0], 2.0), 1), 4)
    with pytest.raises(ValueError, match="another model"):
        quiet_sample(other, num_draws=NUM_DRAWS, checkpoint_dir=tmp_path, **OPTIONS)
    with pytest.raises(ValueError, match="not the fit's model"):
        fit.extend(10, model=other)


def test_a_positive_family_inside_a_wrapper_keeps_the_coordinates_that_it_was_stored_in(tmp_path):
    stored = eh.load_fit(FIXTURES / "version_4" / "reshaped_fit.npz")
    for fit in (resumed(4, "reshaped", tmp_path), stored.extend(600, model=OF_0_3_0["reshaped"][0], seed=0)):
        assert_moments(fit.draws["x"][..., 0], [2, 3], np.sqrt([2, 3]))
