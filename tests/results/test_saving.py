"""A whole fit in one file. Every release must open fixtures/fit_version_N.npz, which `example().save` wrote."""

import dataclasses
import errno
import os
import pathlib
import pickle

import numpy as np
import pytest
import tensorflow as tf
from support.made_up import made_up_fit, normal
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh
from entropy_hmc._results.diagnostics.findings import Finding, Kind
from entropy_hmc._results.record import add_findings, findings_of
from entropy_hmc._storage import archive

FIXTURES = pathlib.Path(__file__).parents[1] / "storage" / "fixtures"


def model():
    return tfd.JointDistributionNamed(
        {"a/b": tfd.Normal(tf.zeros(2), 1.0), "mu": tfd.Normal(0.0, 1.0), "y": lambda mu: tfd.Normal(mu, 1.0)}
    )


def example():
    steps = np.arange(24, dtype=np.float32).reshape(12, 2)
    coords = {"county": ["Åland", "<b>"], "day": np.arange(3).astype("datetime64[D]")}
    draws, observed = {"mu": steps / 8, "a/b": np.stack([steps, -steps], -1)}, {"y": np.float32([1, np.nan, 2])}
    fit = made_up_fit(draws, model(), observed, ["unused"], coords, {"a/b": ["county"], "y": ["day"]})
    stats = {name: np.ones_like(x) for name, x in fit.stats.items()}
    add_findings(fit, [Finding(Kind.INTERRUPTED, {}, "Partial run: …")])
    return dataclasses.replace(fit, is_partial=True, stats=stats, warmup_stats=stats)


def assert_is_the_example(fit):
    expected = example()
    for name in ("draws", "stats", "warmup_stats", "observed", "coords"):
        assert list(getattr(fit, name)) == list(getattr(expected, name))
        for key, array in getattr(expected, name).items():
            np.testing.assert_array_equal(getattr(fit, name)[key], array, strict=True)
    tf.nest.map_structure(np.testing.assert_array_equal, fit.learning, expected.learning)
    assert repr(fit) == repr(expected) and fit.dims == expected.dims and fit._origin.omitted == ("unused",)
    assert fit._origin.repeated == {"y": ()} and findings_of(fit) == findings_of(expected)


def test_a_saved_fit_opens_without_its_model_and_predicts_with_it(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    example().save("~/fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    fit = eh.load_fit("~/fit")
    assert_is_the_example(fit)
    with pytest.raises(ValueError, match=r"Pass the model, as in fit.predict\(model\)"):
        fit.predict()
    np.testing.assert_array_equal(fit.predict(model(), seed=0)["y"], example().predict(seed=0)["y"], strict=True)
    fit.save(tmp_path / "again")
    assert_is_the_example(eh.load_fit(tmp_path / "again"))


def test_a_fit_of_every_format_version_opens():
    paths = list(FIXTURES.glob("fit_version_*.npz"))
    assert paths
    for path in paths:
        assert_is_the_example(eh.load_fit(path))


def test_a_fit_can_be_pickled_though_its_model_cannot():
    assert_is_the_example(pickle.loads(pickle.dumps(example())))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_fit_that_an_earlier_release_pickled_opens(version, tmp_path):
    """Each is a short run on a hierarchy, beside plain copies of its draws, warnings and learning."""
    fit, draws, texts, learning = pickle.loads((FIXTURES / f"version_{version}" / "fit.pickle").read_bytes())
    fit.save(tmp_path / "fit.npz")
    for each in (fit, eh.load_fit(tmp_path / "fit.npz")):
        assert type(each) is eh.Fit and len(each.summary()) == 6 and each.warnings == texts
        np.testing.assert_equal(each.draws, draws)
        np.testing.assert_equal([np.asarray(x) for x in tf.nest.flatten(each.learning)], learning)
        assert Kind.ESS in [x.kind for x in findings_of(each)]


def test_a_warning_keeps_its_kind_whatever_its_words(tmp_path):
    fit = made_up_fit({"x": normal(500, 4)})
    lasting, passing = Finding(Kind.WARM_UP, {"num_steps": 5}, "R-hat …"), Finding(Kind.R_HAT, {}, "Warm-up …")
    add_findings(fit, [lasting, passing])
    fit.save(tmp_path / "fit.npz")
    with pytest.warns(UserWarning, match="R-hat …"):
        assert findings_of(eh.load_fit(tmp_path / "fit.npz").select_chains([0, 1, 2])) == [lasting]


def test_a_fit_without_draws_is_saved_too(tmp_path):
    made_up_fit({"mu": np.empty((0, 2))}, model(), {"y": 1.0}).save(tmp_path / "fit.npz")
    assert eh.load_fit(tmp_path / "fit.npz").draws["mu"].shape == (0, 2)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    example().save(tmp_path / "fit.npz")
    monkeypatch.setattr(archive.os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        made_up_fit({"x": np.zeros((3, 2))}).save(tmp_path / "fit.npz")
    assert_is_the_example(eh.load_fit(tmp_path / "fit.npz"))
    for path, message in ((tmp_path, "is a folder"), (tmp_path / "no" / "fit.npz", "does not exist")):
        with pytest.raises(OSError, match=message):
            example().save(path)


def test_other_files_are_refused(tmp_path):
    path = tmp_path / "fit.npz"
    example().save(path)
    header, arrays = archive.read_archive(path, "fit")
    for other_header, other_arrays, message in (
        (header | {"version": 99}, arrays, "format version 99.*Upgrade"),
        (header | {"names": None}, arrays, "is damaged"),
        (header, arrays | {"draws/0": np.zeros((5, 2))}, "is damaged.*numbers of draws"),
    ):
        archive.write_archive(path, "fit", other_header, other_arrays)
        with pytest.raises(ValueError, match=message):
            eh.load_fit(path)
    with pytest.raises(ValueError, match="not an entropy-hmc fit file"):
        eh.load_fit(FIXTURES / "version_2" / "diagonal.npz")


def test_a_backslash_in_a_name_survives_the_zip_format_of_windows(tmp_path, monkeypatch):
    with monkeypatch.context() as windows:
        windows.setattr(os, "sep", "\\")
        archive.write_archive(tmp_path / "file", "steps", {}, {"draws/\\mu": np.arange(2)})
        assert list(archive.read_archive(tmp_path / "file", "steps")[1]) == ["draws/\\mu"]
