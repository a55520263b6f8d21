"""Wrote the files in fixtures/, which every later release must open. A new format version gets a new folder.

Usage, from tests/: python -m driver.write_fixtures FOLDER
"""

import pathlib
import sys

import numpy as np
from driver.problems import Y, line, quiet_sample

import entropy_hmc as eh

OPTIONS = {"num_chains": 4, "num_adaptation_steps": 300, "jit_compile": False}
NUM_DRAWS = 20
STRUCTURES = ("diagonal", "cholesky", "banded", "low_rank", "flow")

if __name__ == "__main__":
    folder = pathlib.Path(sys.argv[1])
    fit = quiet_sample(line(), {"y": Y}, num_draws=NUM_DRAWS, checkpoint_dir=folder / "checkpoint", **OPTIONS)
    np.savez(folder / "draws.npz", **fit.draws)
    for structure in STRUCTURES:
        fit = quiet_sample(line(), {"y": Y}, num_draws=NUM_DRAWS, preconditioner=structure, **OPTIONS)
        eh.save_learning(folder / f"{structure}.npz", fit)
