"""The comparison with an independent sampler, as far as it runs without that sampler."""

import numpy as np
import pytest
import tensorflow as tf

from benchmarks.agreement import data, models
from benchmarks.agreement.__main__ import main, report
from benchmarks.common.errors import InputError


def test_only_a_finished_run_with_enough_draws_and_small_errors_matches():
    good = {"model": "drug", "ess": 900, "grads": 3000, "seconds": 5, "warnings": []}
    good |= {"mean_error": 0.1, "sd_error": 0.1}
    runs = [good, good | {"ess": 300, "warnings": ["ESS"]}, good | {"sd_error": 0.3}, {"model": "drug", "error": "x"}]
    assert "| `drug` | 4 | 1 | 1 | 900 | 300 |" in report(runs)


def test_what_is_missing_is_named(tmp_path):
    for name, message in [("basis_gp", "pass --data"), ("drug", "Pass --peers-python")]:
        with pytest.raises(InputError, match=message):
            main(["--models", name, "--output", str(tmp_path / "runs.jsonl")])


def test_the_ode_gives_the_path_from_which_the_data_were_drawn():
    given = data.load("michaelis_menten", None)
    parts = models.michaelis_menten(given)()
    for value in (None, *tf.constant([1.2, 3, 0.1], tf.float64)):
        part = parts.send(value)
    noise = 0.1 * np.random.default_rng(3).normal(size=12)
    np.testing.assert_allclose(np.log(given["y"]) - part.loc, noise, atol=1e-3)
