"""The hierarchies on made-up data, and the reports of their commands."""

import json

import numpy as np
import pytest

from benchmarks.common.errors import InputError
from benchmarks.cost import gpu
from benchmarks.hierarchies import NAMES, data, models
from benchmarks.hierarchies.__main__ import main, report
from benchmarks.hierarchies.peers import BEST
from benchmarks.wait import first_fit


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("data"), np.random.default_rng(0)

    def bits(*shape):
        return rng.integers(0, 2, shape)

    election = {key: 1 + bits(50) for key in data.ELECTION_GROUPS}
    files = {
        "schools": {"y": rng.normal(size=8), "sigma": 1 + bits(8)},
        "radon": {"floor_measure": bits(30), "log_radon": rng.normal(size=30), "county_idx": rng.integers(1, 86, 30)},
        "seeds": {"n": bits(21), "N": 2 + bits(21), "x1": bits(21), "x2": bits(21)},
        "falcons": {"year": np.linspace(-1, 1, 40), "C": bits(40)},
        "irt_2pl": {"y": bits(20, 100)},
        "election": election | {key: bits(50) for key in ("black", "female", "v_prev_full", "y")},
        "road_deaths": {"w": bits(192), "x": rng.normal(size=192), "y": rng.normal(size=192)},
    }
    (folder / "posteriordb").mkdir()
    for name, content in files.items():
        path = folder / "posteriordb" / f"{data.POSTERIORDB_FILES[name]}.json"
        path.write_text(json.dumps({"data": {key: x.tolist() for key, x in content.items()}}))
    (folder / "logistic").mkdir()
    header = ",".join([*(f"x{i}" for i in range(1, 14)), "y"])
    table = np.c_[rng.normal(size=(270, 13)), bits(270)]
    np.savetxt(folder / "logistic" / "heart.csv", table, delimiter=",", header=header, comments="")
    return folder


def walk(parts, choose):
    """Each part with its value, by name."""
    generator, value, visited = parts(), None, {}
    while True:
        try:
            part = generator.send(value)
        except StopIteration:
            return visited
        value = choose(part)
        visited[part.name] = part, value


@pytest.mark.parametrize("name", NAMES)
def test_both_forms_are_one_model(folder, name):
    (centred, y), (noncentred, _) = (models.MODELS[name](data.load(name, folder), x) for x in (True, False))
    seeds = iter(range(100))
    drawn = walk(noncentred, lambda part: y if part.name == "y" else part.sample(seed=(0, next(seeds))))
    for key, (part, value) in walk(centred, lambda part: drawn[part.name][1]).items():
        if f"{key}_raw" not in drawn:
            expected = np.sum(drawn[key][0].log_prob(value))
        else:
            raw_part, raw = drawn[f"{key}_raw"]
            is_walk = key == "level"
            log_jacobian = 191 * np.log(drawn["step_scale"][1]) if is_walk else np.log(part.stddev()).sum()
            expected = np.sum(raw_part.log_prob(raw)) - log_jacobian
        np.testing.assert_allclose(np.sum(part.log_prob(value)), expected, rtol=1e-6)


def test_scales_are_scored_as_logs_and_raw_parts_not_at_all():
    z = np.random.default_rng(0).normal(size=(500, 4))
    result = data.score_named({"scale": np.exp(z), "x_raw": np.zeros((500, 4, 3))}, (np.zeros(1), np.ones(1)))
    assert result["ess"] > 1000 and result["mean_error"] < 0.1 and result["sd_error"] < 0.1


def test_faults_are_named_before_anything_runs(tmp_path, folder):
    (tmp_path / "hierarchy_references.json").write_text('{"schools": {"mean": [0]}}')
    schools = ["--data", str(folder), "--models", "schools"]
    for call, message in [
        (lambda: main(["--models", "radon"]), "pass --data"),
        (lambda: main(["--data", str(tmp_path), "--models", "radon"]), "radon_mn.json: No such file"),
        (lambda: data.reference_moments("schools", tmp_path), "not in the form"),
        (lambda: first_fit.main([*schools, "--baseline", str(tmp_path)]), "has no src/entropy_hmc"),
        (lambda: first_fit.main([*schools, "--pymc-python", str(tmp_path / "python")]), "is not a program"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_the_suite_reports_medians_beside_the_best_peer():
    run = {"model": "radon", "form": "centred", "grads": 1000, "warmup_grads": 1000, "warnings": []}
    text = report([run | {"ess": BEST["radon"].sampling * x} for x in (1, 3, 50)])
    assert "| Geometric mean |  |  |  |  | 3× |" in text


def test_first_fits_are_compared_by_their_medians():
    def runs(sampler, *seconds):
        return [{"model": "radon", "sampler": sampler, "seconds": x, "cpu_seconds": x, "ess": 100} for x in seconds]

    failed = {"model": "radon", "sampler": first_fit.PYMC, "seed": 1, "error": "stopped after 600 s"}
    text = first_fit.report([*runs(first_fit.OURS, 1, 2, 9), *runs(first_fit.PYMC, 8), failed])
    assert "sample() over PyMC with nutpie: radon 4×" in text and "stopped after 600 s" in text


@pytest.mark.slow
def test_the_suite_runs_and_resumes(tmp_path, capsys):
    output = tmp_path / "runs.jsonl"
    for _ in range(2):
        main(["--models", "funnel", "--forms", "noncentred", "--seeds", "1", "--output", str(output), "--resume"])
    assert len(output.read_text().splitlines()) == 1 and "`funnel` | noncentred" in capsys.readouterr().out


@pytest.mark.slow
def test_the_gpu_benchmark_runs_on_a_cpu():
    run = gpu.measure({"model": "series", "chains": 10, "device": "any", "dtype": "float32"})
    assert run["repeats"] and run["mean_error"] < 0.2 and gpu.as_row(run)[-1] == "yes"
