"""The notebooks run, and show their bars, tables and plots."""

import pathlib

import nbclient
import nbformat
import pytest

EXAMPLES = pathlib.Path(__file__).parents[2] / "examples"

pytestmark = pytest.mark.slow


def outputs_of(name, folder, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / name, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Commit the notebook without its outputs."
    nbclient.execute(notebook, cwd=folder, timeout=900)
    nbformat.write(notebook, folder / name)
    return [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]


def test_the_quick_start_runs(tmp_path, monkeypatch):
    shown = outputs_of("quickstart.ipynb", tmp_path, monkeypatch)
    assert sum("application/vnd.jupyter.widget-view+json" in data for data in shown) == 2
    assert sum("r_hat" in data.get("text/html", "") for data in shown) == 2
    assert sum("image/png" in data for data in shown) == 2


def test_the_workflow_runs_from_prior_check_to_saved_fit(tmp_path, monkeypatch):
    shown = outputs_of("workflow.ipynb", tmp_path, monkeypatch)
    tables = (data["text/html"] for data in shown if "<table" in data.get("text/html", ""))
    fit, report, sensitivity, comparison, reloaded = tables
    assert "no warnings" in fit and "line[308, slope]" in fit and "q97.5" in report and "num_slowed" in reloaded
    assert "spread" in sensitivity and comparison.index("student") < comparison.index("normal")
    assert sum("image/png" in data for data in shown) == 3
