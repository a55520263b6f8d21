"""Checkpoints resume exactly and refuse what is not theirs, and learning can be kept alone."""

import os
import pathlib
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support import killed_runs
from support.problems import LIGHT, X, Y, assert_same_run, fit_line, fit_schools, line, quiet_sample

import entropy_hmc as eh
from entropy_hmc._model.centring import sites
from entropy_hmc._storage import archive

tfd = tfp.distributions
TESTS = pathlib.Path(__file__).parents[1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, fit_line(checkpoint_dir=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("*.npz*")}


def assert_refused(folder, message, **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        fit_line(checkpoint_dir=folder, **options)
    assert contents(folder) == before


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_run_killed_in_warm_up_in_sampling_and_in_mid_write_resumes_exactly(tmp_path):
    command = [sys.executable, "-m", "support.killed_runs", str(tmp_path), "line", "0", "warm-up", "sampling", "write"]
    output = subprocess.run(command, cwd=TESTS, capture_output=True, text=True, timeout=900)
    warm_up, sampling, write = (row.split() for row in output.stdout.splitlines())
    assert warm_up[1] == sampling[1] == write[1] == str(-signal.SIGKILL), output.stderr
    assert int(warm_up[2]) < LIGHT["num_adaptation_steps"] <= int(sampling[2]) and write[3] == "True"
    resumed = fit_line(num_draws=killed_runs.NUM_DRAWS, checkpoint_dir=tmp_path)
    assert_same_run(resumed, fit_line(num_draws=killed_runs.NUM_DRAWS))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_hierarchy_with_default_options_that_is_killed_in_warm_up_resumes_exactly(tmp_path):
    command = [sys.executable, "-m", "support.killed_runs", str(tmp_path), "schools", "0", "warm-up"]
    output = subprocess.run(command, cwd=TESTS, capture_output=True, text=True, timeout=900)
    _, status, step, _ = output.stdout.split()
    assert status == str(-signal.SIGKILL) and 20 < int(step) < 75, output.stderr
    assert_same_run(fit_schools(checkpoint_dir=tmp_path), fit_schools())


def test_a_finished_run_is_read_back_or_extended_without_rewriting_its_steps(finished, folder):
    before = contents(folder)
    assert_same_run(fit_line(checkpoint_dir=folder, seed=None), finished[1])
    assert_same_run(fit_line(checkpoint_dir=folder, num_draws=30), fit_line(num_draws=30))
    assert contents(folder) == before
    assert_same_run(fit_line(checkpoint_dir=folder, num_draws=130), fit_line(num_draws=130))
    after = contents(folder)
    assert [name for name in before if after[name] != before[name]] == ["state.npz"]
    added = [np.load(folder / name, allow_pickle=False)["draws/noise"] for name in after.keys() - before.keys()]
    assert sum(map(len, added)) == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y + 1e-6 * (X > 1.9)}, "run.npz is from a run with other data: y has other values"),
        ({"model": line(X + 1e-4 * (X > 1.9))}, "run.npz is from another model or other data"),
        ({"model": line(prior_scale=3.01)}, "run.npz is from another model or other data"),
        (
            {"model": tfd.JointDistributionNamed({"a": tfd.Normal(0.0, 1.0), "y": lambda a: tfd.Normal(a, 1.0)})},
            "variables",
        ),
        ({"seed": 1}, r"seed was \(0, 0\), and is now \(0, 1\)"),
        ({"num_chains": 5}, "num_chains was 4, and is now 5"),
        ({"num_adaptation_steps": 63}, "num_adaptation_steps was 62, and is now 63"),
        ({"preconditioner": eh.LowRank(1)}, "preconditioner was diagonal"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(folder, options, message):
    assert_refused(folder, message, **options)


@pytest.mark.slow
def test_a_recentred_hierarchy_far_from_zero_notices_another_prior_and_another_centring(tmp_path, monkeypatch):
    def fit(prior_scale):
        def parts():
            mean = yield tfd.Normal(0.0, 1000.0, name="mean")
            scale = yield tfd.HalfNormal(prior_scale)
            yield tfd.Normal((yield tfd.Sample(tfd.Normal(mean, scale), 8)), 10.0, name="y")

        options = {"initial_state": {"mean": 1000.0}, "num_adaptation_steps": 100, "num_draws": 5}
        observed = {"y": 1000 + 8 * np.arange(8)}
        return quiet_sample(tfd.JointDistributionCoroutine(parts), observed, checkpoint_dir=tmp_path, **options)

    assert fit(10.0).learning.sites
    with pytest.raises(ValueError, match="another model"):
        fit(100.0)
    monkeypatch.setattr(sites, "_conditional", lambda group, earlier, r, tau: (0 * r, 1 + 0 * r))
    with pytest.raises(ValueError, match="re-centred in another way"):
        fit(10.0)


def test_the_rounding_of_another_machine_is_no_other_model(finished, folder):
    model = line(np.nextafter(X, 9), prior_scale=np.nextafter(3.0, 9))
    assert_same_run(fit_line(model, y=np.nextafter(Y, 9), checkpoint_dir=folder, jit_compile=False), finished[1])


@pytest.mark.parametrize("name", ["run.npz", "state.npz", "steps-000000062.npz"])
def test_a_damaged_or_missing_file_is_refused_by_name(folder, name):
    path = folder / name
    path.write_bytes(path.read_bytes()[:-100])
    assert_refused(folder, f"{name} is damaged")
    path.unlink()
    assert_refused(folder, f"{name} is missing")


def test_a_file_of_another_run_is_refused(folder, tmp_path):
    fit_line(checkpoint_dir=tmp_path / "other", seed=5)
    shutil.copy(tmp_path / "other" / "state.npz", folder)
    assert_refused(folder, "state.npz belongs to another run")


def test_no_flipped_byte_changes_what_is_read(tmp_path):
    path, arrays = tmp_path / "file.npz", {"a/b": np.arange(6.0).reshape(2, 3), "c": np.array(True)}
    archive.write_archive(path, "state", {"step": 3}, arrays)
    original, expected = path.read_bytes(), archive.read_archive(path, "state")
    for index in range(len(original)):
        path.write_bytes(original[:index] + bytes([original[index] ^ 0x11]) + original[index + 1 :])
        try:
            np.testing.assert_equal(archive.read_archive(path, "state"), expected)
        except ValueError as error:
            assert "file.npz is damaged" in str(error)


def test_a_newer_version_and_another_kind_of_file_are_refused(finished, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        eh.save_learning(tmp_path / "newer.npz", finished[1])
    with pytest.raises(ValueError, match="format version 99.*Upgrade"):
        eh.load_learning(tmp_path / "newer.npz")
    with pytest.raises(ValueError, match="not an entropy-hmc learning file"):
        eh.load_learning(finished[0] / "state.npz")


def test_saved_learning_skips_warm_up_and_starts_in_the_posterior(tmp_path):
    far = Y + 1000
    start = {"weights": [1001, 2]}
    first = fit_line(line(prior_scale=1e3), far, initial_state=start, num_adaptation_steps=200, jit_compile=False)
    eh.save_learning(tmp_path / "learning.npz", first)
    learning = eh.load_learning(tmp_path / "learning.npz")
    tf.nest.map_structure(np.testing.assert_array_equal, learning, first.learning)
    second = fit_line(line(prior_scale=1e3), far, warm_start=learning, num_adaptation_steps=0, jit_compile=False)
    tf.nest.map_structure(np.testing.assert_array_equal, second.learning, first.learning)
    assert np.abs(second.draws["weights"] - [1001, 2]).max() < 5 and second.stats["is_accepted"].mean() > 0.4
