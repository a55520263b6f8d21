"""The paper's experiments: what they measure, and the command that runs them."""

import numpy as np
import pytest
import tensorflow as tf

from benchmarks import targets
from benchmarks.common.errors import InputError
from benchmarks.common.records import read_records
from benchmarks.paper import __main__ as command
from benchmarks.paper import plots, report
from benchmarks.paper.condition import Conditioning
from benchmarks.paper.experiments import FULL, QUICK, Plan
from benchmarks.paper.methods import METHODS


def test_every_plan_names_known_targets_and_samplers():
    assert set(QUICK) == set(FULL) <= set(targets.NAMES)
    for name in FULL:
        assert set(QUICK[name].methods) <= set(FULL[name].methods) <= set(METHODS) == set(plots.COLOURS)


@pytest.mark.parametrize(
    "wrap", [tf.linalg.LinearOperatorDiag, lambda d: tf.linalg.LinearOperatorFullMatrix(np.diag(d))]
)
def test_condition_number_is_that_of_the_whitened_hessian(wrap):
    target = targets.load("aniso100")
    scales = target.moments[1] * np.linspace(1, 3, 100)
    assert Conditioning(target).number(wrap(scales), tf.ones([2, 100], tf.float64)) == pytest.approx(9)


def test_an_indefinite_hessian_has_no_condition_number():
    conditioning, identity = Conditioning(targets.load("banana")), tf.linalg.LinearOperatorIdentity(2, dtype=tf.float64)
    assert conditioning.number(identity, tf.constant([[0.0, 10.0]], tf.float64)) == pytest.approx(100)
    assert conditioning.number(identity, tf.constant([[0.0, 0.0]], tf.float64)) is None


def test_steps_needed_tells_convergence_from_giving_up(tmp_path):
    curves = [
        {"target": "corr51", "paper_rate": None, "curve": [[100, 9.0], [200, 1.5]]},
        {"target": "corr51", "paper_rate": 0.001, "curve": [[100, None], [2000, 40.0]]},
    ]
    assert "| `corr51` | 200 | over 2,000 (condition 40) |" in report.convergence_table(curves)
    plots.save_all([], curves, tmp_path)
    assert (tmp_path / "convergence.png").exists()


@pytest.mark.slow
def test_the_command_measures_reports_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setitem(QUICK, "iid10", Plan(("entropy", "hmc"), (2, 3), (300, 100), (0, 0), 1))
    arguments = ["--targets", "iid10", "--output", str(tmp_path)]
    command.main([*arguments, "--methods", "hmc"])
    command.main(arguments)
    runs = read_records(tmp_path / "runs.jsonl", command.RUN_KEYS)
    assert [(run["method"], run["grads"]) for run in runs] == [
        (method, steps * 100 * 10) for method in ("hmc", "entropy") for steps in (2, 3)
    ]
    assert runs[0]["condition"] == 1 and 1 < runs[-1]["condition"] < 2
    assert "| entropy | 3 | 1 |" in (tmp_path / "tables.md").read_text() and (tmp_path / "iid10.png").exists()
    with pytest.raises(InputError, match="another --output"):
        command.main([*arguments, "--size", "full"])
