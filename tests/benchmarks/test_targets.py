"""The densities against TFP's distributions, and the data folder's faults."""

import json
import zipfile

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp

from benchmarks import targets
from benchmarks.common.errors import InputError
from benchmarks.common.score import initial_points
from benchmarks.targets import posteriordb

tfd = tfp.distributions
f64 = np.float64


def assert_same_up_to_a_constant(target, reference):
    points = initial_points(target.dim, 0, chains=4)
    difference = np.asarray(target.log_prob(points)) - np.asarray(reference(points))
    np.testing.assert_allclose(difference - difference[0], 0, atol=1e-6)


def write_ripley(folder, rows):
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(3, 5, (rows, 2)), rng.integers(0, 2, rows)]
    (folder / "logistic").mkdir()
    np.savetxt(folder / "logistic" / "ripley.csv", table, delimiter=",", header="x1,x2,y", comments="")
    return table[:, :2], table[:, 2]


def test_funnel():
    def reference(x):
        rest = tfd.Normal(f64(0), np.exp(x[:, :1] / 2)).log_prob(x[:, 1:])
        return tfd.Normal(f64(0), f64(3)).log_prob(x[:, 0]) + np.sum(rest, -1)

    assert_same_up_to_a_constant(targets.load("funnel"), reference)


def test_volatility_is_the_model_of_the_example():
    from examples import volatility

    def reference(x):
        persistence, scale = np.tanh(x[:, -3] / 2), np.exp(x[:, -1])
        jacobian = np.log(1 - persistence**2) + np.log(scale)
        return volatility.log_prob(x[:, :-3], persistence, x[:, -2], scale) + jacobian

    assert_same_up_to_a_constant(targets.load("volatility"), reference)


@pytest.mark.parametrize("backend", ["tf", "numpy"])
def test_logistic_regression_standardises_and_adds_an_intercept(tmp_path, backend):
    raw, labels = write_ripley(tmp_path, 250)

    def reference(x):
        logits = x[:, :1] + x[:, 1:] @ ((raw - raw.mean(0)) / raw.std(0)).T
        return np.sum(tfd.Bernoulli(tf.constant(logits)).log_prob(labels), -1) - 0.5 * np.sum(x**2, -1)

    assert_same_up_to_a_constant(targets.load("ripley", tmp_path, backend), reference)


def test_faults_of_the_data_folder_are_named(tmp_path):
    write_ripley(tmp_path, 100)
    for name, folder, message in [
        ("ripley", tmp_path, "100 rows and 2 covariates, but ripley has 250"),
        ("pima", tmp_path, "pima.csv: No such file"),
        ("garch", tmp_path, "garch-garch11.json: No such file"),
        ("pima", None, "pass --data"),
        ("prima", tmp_path, "unknown target"),
    ]:
        with pytest.raises(InputError, match=message):
            targets.load(name, folder, "numpy")


def test_a_posterior_extracted_from_posteriordb_is_read_back(tmp_path):
    name = "garch-garch11"
    files = {
        "data/data/garch": {"y": [1.0, 2.0], "sigma1": 0.5},
        f"reference_posteriors/draws/draws/{name}": [{"mu": [0, 2], "a": [1, 1]}, {"mu": [4], "a": [4]}],
    }
    for stem, content in files.items():
        path = tmp_path / "posterior_database" / f"{stem}.json.zip"
        path.parent.mkdir(parents=True)
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(path.stem, json.dumps(content))
    posteriordb.extract(tmp_path, tmp_path / "data", name)
    data, (mean, sd) = posteriordb.read_posterior(tmp_path / "data", name)
    assert list(data["y"]) == [1, 2]
    np.testing.assert_allclose([mean, sd], [[2, 2], [2, 3**0.5]])
