"""Wrote the files in fixtures/, which every later release must open. A new format version gets a new folder.

Usage, from tests/: python -m support.write_fixtures FOLDER [NAME...]  with the release to be recorded on the path.
Version 1 has only the first checkpoint, and the structures that came later are missing from earlier versions.
"""

import pathlib
import sys

import numpy as np
import tensorflow as tf
from support.problems import (
    EFFECTS,
    ERRORS,
    HEADINGS,
    Y,
    fit_centred_schools,
    fit_schools,
    heading,
    line,
    quiet_sample,
    schools,
    stopping_at,
)
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh

OPTIONS = {"num_chains": 4, "num_adaptation_steps": 300, "jit_compile": False}
NUM_DRAWS = 20
STRUCTURES = ("diagonal", "cholesky", "banded", "low_rank", "flow")
# Data this precise leave the centred form no neck, so that a run in its own coordinates can be right.
SMALL_ERRORS = ERRORS / 5
STOPS = {"stopped": 100, "stopped_hierarchy": 100}
PROBLEMS = {
    "checkpoint": (line(), {"y": Y}),
    "extended": (line(), {"y": Y}),
    "stopped": (line(), {"y": Y}),
    "stopped_hierarchy": (schools(SMALL_ERRORS), {"y": EFFECTS}),
    "angle": (heading(), {"y": HEADINGS}),
}
# Release 0.3.0 counted the first one's Jacobian four times, and sampled the second through Softplus.
OF_0_3_0 = {
    "misread": (tfd.Sample(tfd.Independent(tfd.LogNormal([0.0, 0.0], 1.0), 1), 4), None),
    "reshaped": (tfd.BatchReshape(tfd.Gamma([2.0, 3.0], 1.0), [2, 1]), None),
}
SERIES_LENGTH, SERIES_MEMORY = 128, 0.9


def series_log_prob(x):
    """A stationary autoregression of unit variance, too long for four chains to learn a dense factor."""
    steps = (x[..., 1:] - SERIES_MEMORY * x[..., :-1]) / (1 - SERIES_MEMORY**2) ** 0.5
    return -(x[..., 0] ** 2 + tf.reduce_sum(steps**2, -1)) / 2


def fit_problem(name, **options):
    return quiet_sample(*(PROBLEMS | OF_0_3_0)[name], **{"num_draws": NUM_DRAWS, **OPTIONS, **options})


def write(folder, name):
    if name in STOPS:
        with stopping_at(STOPS[name]):
            fit_problem(name, checkpoint_dir=folder / name)
    elif name == "checkpoint":
        np.savez(folder / "draws.npz", **fit_problem(name, checkpoint_dir=folder / name).draws)
    elif name == "extended":
        fit_problem(name, checkpoint_dir=folder / name, num_draws=NUM_DRAWS // 2)
        np.savez(folder / "extended_draws.npz", **fit_problem(name, checkpoint_dir=folder / name).draws)
    elif name == "angle":
        eh.save_learning(folder / "angle.npz", fit_problem(name, checkpoint_dir=folder / name))
    elif name in OF_0_3_0:
        fit_problem(name, checkpoint_dir=folder / name).save(folder / f"{name}_fit.npz")
    elif name == "sited":
        eh.save_learning(folder / "sited.npz", fit_schools(num_draws=NUM_DRAWS))
    elif name == "necks":
        eh.save_learning(folder / "necks.npz", fit_centred_schools(num_draws=NUM_DRAWS))
    elif name == "serial":
        fit = quiet_sample(series_log_prob, initial_state=np.zeros((4, SERIES_LENGTH)), num_draws=NUM_DRAWS)
        eh.save_learning(folder / "serial.npz", fit)
    else:
        eh.save_learning(folder / f"{name}.npz", fit_problem("checkpoint", preconditioner=name))


if __name__ == "__main__":
    for name in sys.argv[2:] or [*PROBLEMS, *STRUCTURES, "hierarchical", "sited", "serial", "necks"]:
        write(pathlib.Path(sys.argv[1]), name)
