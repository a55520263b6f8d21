"""Runs one fit in a series of processes that SIGKILL ends, each resuming from the last. Prints where each died.

Usage: python -m support.killed_runs FOLDER PROBLEM SEED KILL...
PROBLEM is line or schools, and each KILL is one of warm-up, sampling and write.
"""

import os
import random
import signal
import sys
import threading
import time

import numpy as np
from support.problems import LIGHT, fit_line, fit_schools

from entropy_hmc._run import loop as run
from entropy_hmc._run import progress

NUM_DRAWS = 400
NUM_WARMUP_STEPS = LIGHT["num_adaptation_steps"]


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def arrange_death(kind, rng, delay):
    """A timer strikes at a random moment after some steps of the phase, or a file is cut off after a few arrays."""
    run.CHECKPOINT_SECONDS, run.CHECKPOINT_SHARE, run.CHUNK_SECONDS = 0.0, np.inf, 0.0
    steps_left, arrays_left = delay + rng.randint(2, 6), rng.randint(1, 50)
    write_array = np.lib.format.write_array

    def write_and_maybe_die(file, *arguments, **keywords):
        nonlocal arrays_left
        write_array(file, *arguments, **keywords)
        arrays_left -= 1
        if not arrays_left:
            die()

    def on_step(bar, step, records):
        nonlocal steps_left
        steps_left -= kind != "sampling" or step > NUM_WARMUP_STEPS
        if steps_left == 0 and kind == "write":
            np.lib.format.write_array = write_and_maybe_die
        elif steps_left == 0:
            threading.Timer(rng.uniform(0, 0.03), die).start()
        elif steps_left < -10:  # On a busy machine, wait for the timer rather than leave the phase.
            time.sleep(60)

    progress.ProgressBar.update = on_step


if __name__ == "__main__":
    folder, problem, seed, *kinds = sys.argv[1:]
    # The schools die between two fits of their sites.
    fit, delay = {"line": (fit_line, 0), "schools": (fit_schools, 25)}[problem]
    for index, kind in enumerate(kinds):
        # TensorFlow is imported but has run nothing, so a fork is safe, and saves the import.
        if not (child := os.fork()):
            arrange_death(kind, random.Random(f"{seed} {index}"), delay)
            fit(num_draws=NUM_DRAWS, checkpoint_dir=folder)
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        steps = [int(name[6:15]) for name in os.listdir(folder) if name.startswith("steps-")]
        print(kind, status, max(steps), any(name.endswith(".tmp") for name in os.listdir(folder)), flush=True)
