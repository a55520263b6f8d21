"""The assorted posteriors on made-up data, and their command."""

import json

import numpy as np
import pytest
from tensorflow_probability import distributions as tfd

from benchmarks.assorted import DATA_SETS
from benchmarks.assorted.__main__ import PEERS, main, report
from benchmarks.assorted.models import MODELS
from benchmarks.common.errors import InputError
from benchmarks.targets.posteriordb import read_data

noise = np.random.default_rng(0).standard_normal
BASES = {key: noise((6, size)) / 100 for key, size in [("Xs", 1), ("Zs_1_1", 3), ("Xs_sigma", 1), ("Zs_sigma_1_1", 2)]}
SEASONS = {"X": noise((6, 2)), "sigmas": [1, 2], "s_a": [1, 0], "s_m": [0, 1]}
CLAIMS = {"cohort_id": [1, 1, 2], "t_idx": [1, 2, 1], "t_value": [1, 2], "premium": [5, 7], "loss": [2, 4, 3]}
# Each model's data, and its number of parameters.
CASES = {
    "splines": (BASES | {"Y": noise(6)}, 11),
    "losses": (CLAIMS, 7),
    "dogs": ({"y": [[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 0]]}, 11),
    "lsat": ({"response": [[0, 1], [1, 1]], "culm": [2, 5]}, 8),
    "prophet": (SEASONS | {"t": np.linspace(0, 1, 6), "t_change": [0.5], "tau": 0.05, "y": noise(6)}, 6),
    "hidden_markov": ({"y": [3, 4, 10, 9, 2]}, 4),
}


@pytest.mark.parametrize("name", DATA_SETS)
def test_each_model_has_a_density_and_scores_every_parameter_once(tmp_path, name):
    content, dimension = CASES[name]
    path = tmp_path / "posteriordb" / f"{DATA_SETS[name]}.json"
    path.parent.mkdir()
    path.write_text(json.dumps({"data": {key: np.asarray(x).tolist() for key, x in content.items()}}))
    parts, y, scored = MODELS[name](read_data(tmp_path, DATA_SETS[name]))
    joint = tfd.JointDistributionCoroutine(parts)
    values = {key: x.numpy() for key, x in joint.sample(seed=(0, 1))._asdict().items() if key != "y"}
    likelihood = joint.sample_distributions(**values, seed=(0, 1))[0].y
    assert np.all(np.isfinite(likelihood.log_prob(y)))
    assert np.isfinite(np.concatenate([np.ravel(x) for x in scored(values)])).sum() == dimension


def test_the_report_sets_the_median_beside_the_better_peer():
    run = {"model": "lsat", "grads": 1000, "warmup_grads": 1000, "seconds": 1, "warnings": []}
    text = report([run | {"ess": max(PEERS["lsat"]) * x} for x in (1, 3, 50)])
    assert "| Geometric mean |  |  |  |  | 3× |" in text


def test_a_missing_file_is_named_before_anything_runs(tmp_path):
    with pytest.raises(InputError, match=r"dogs\.json: No such file"):
        main(["--data", str(tmp_path), "--models", "dogs"])
