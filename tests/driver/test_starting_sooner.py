"""The probe for non-centred hierarchies, the flat buffers, and XLA's disk cache."""

import os
import pathlib
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
from driver.problems import EFFECTS, ERRORS, quiet_sample
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.build import build_model
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._run import program
from entropy_hmc._run.necks import has_neck
from entropy_hmc._run.records import Records, pack, unpack

DESIGN = np.random.default_rng(0).normal(size=(40, 5)).astype(np.float32)
RESPONSE = DESIGN @ np.ones(5, np.float32)


def probe(model, observed=None, initial_state=None, num_chains=None):
    model = build_model(model, observed, initial_state, num_chains)
    state = model.propose_start(np.random.default_rng(0), 0)
    return has_neck(TracedModel(model, state, 1), state, model.spans)


def non_centred(prior, dtype=np.float32):
    @tfd.JointDistributionCoroutine
    def model():
        mean = yield tfd.Normal(dtype(0), 5, name="mean")
        scale = yield prior(dtype(0), 2, name="scale")
        z = yield tfd.Normal(np.zeros(8, dtype), 1, name="z")
        yield tfd.Normal(mean + scale * z, ERRORS.astype(dtype), name="y")

    return model


def regression(likelihood):
    @tfd.JointDistributionCoroutine
    def model():
        weights = yield tfd.Normal(tf.zeros(5), 1, name="weights")
        positive = yield tfd.HalfNormal(1.0, name="positive")
        yield likelihood(tf.linalg.matvec(DESIGN, weights), positive)

    return model


@pytest.mark.parametrize("prior, dtype, chains", [(tfd.HalfCauchy, np.float32, 10), (tfd.LogNormal, np.float64, 1)])
def test_a_non_centred_hierarchy_has_a_neck(prior, dtype, chains):
    assert probe(non_centred(prior, dtype), {"y": EFFECTS}, num_chains=chains)


def test_so_has_its_log_density():
    def log_prob(z, log_scale):
        residuals = (tf.exp(log_scale)[..., None] * z - EFFECTS) / ERRORS
        return -(log_scale**2 + tf.reduce_sum(z**2 + residuals**2, -1)) / 2

    assert probe(log_prob, initial_state={"z": np.zeros(8), "log_scale": np.zeros(())})


@pytest.mark.parametrize(
    "likelihood, y",
    [
        (lambda mean, scale: tfd.Normal(mean, scale, name="y"), RESPONSE),
        (lambda mean, precision: tfd.Normal(mean, precision**-0.5, name="y"), RESPONSE),
        (lambda mean, offset: tfd.Bernoulli(mean + offset, name="y"), RESPONSE > 0),
    ],
    ids=["noise scale", "noise precision", "logistic"],
)
def test_a_regression_has_none(likelihood, y):
    assert not probe(regression(likelihood), {"y": y})


def test_a_standard_normal_has_none():
    assert not probe(tfd.MultivariateNormalDiag(tf.zeros(20)))


def test_the_first_program_of_a_non_centred_hierarchy_has_the_map(monkeypatch):
    def stop(model, options, capacity, signature, *_):
        raise InterruptedError(bool(signature[0].results.adaptation.learning.hierarchy))

    monkeypatch.setattr(program, "_cache", type(program._cache)())
    monkeypatch.setattr(program, "_trace", stop)
    with pytest.raises(InterruptedError, match="True"):
        quiet_sample(non_centred(tfd.HalfCauchy), {"y": EFFECTS})
    with pytest.raises(InterruptedError, match="False"):
        quiet_sample(non_centred(tfd.HalfCauchy), {"y": EFFECTS}, preconditioner="linear")


def test_records_come_through_the_buffers_unchanged():
    rng = np.random.default_rng(0)
    draws = {"z": rng.normal(size=(3, 2, 4)), "none": np.zeros((3, 0)), "a": rng.normal(size=3)}
    draws |= {"count": 2**60 + np.arange(3), "flag": np.arange(3) > 1, "single": np.float32([np.nan, np.inf, 1])}
    stats = {"steps": np.int32([1, 1024, 10**6]), "energy": np.float32([1, np.inf, 0.1]), "is": np.arange(3) > 0}
    step = tf.nest.map_structure(tf.constant, Records(draws, stats))
    buffers = tf.nest.map_structure(lambda x: x.numpy()[None], pack(step))
    back = unpack(buffers, tf.nest.map_structure(lambda x: x[None][:0], step))
    assert len(buffers.stats) == 1 and list(back.draws) == list(draws)
    tf.nest.map_structure(lambda x, y: np.testing.assert_array_equal(x[0], y, strict=True), back, Records(draws, stats))


@pytest.mark.slow
def test_a_second_process_finds_its_program_in_the_disk_cache(tmp_path):
    def fit(arguments):
        code = f"from driver.problems import *; print(fit_line({arguments}).draws['weights'][..., 1].mean())"
        env = os.environ | {"TF_XLA_FLAGS": f"--tf_xla_persistent_cache_directory={tmp_path}"}
        tests = pathlib.Path(__file__).parents[1]
        printed = subprocess.run([sys.executable, "-c", code], cwd=tests, env=env, capture_output=True, check=True)
        return float(printed.stdout), {path.name: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    slope, files = fit("")
    assert slope > 0 and files
    assert fit("") == (slope, files)
    slope, after_new_covariates = fit("line(-X)")
    assert slope < 0 and len(after_new_covariates) > len(files)
