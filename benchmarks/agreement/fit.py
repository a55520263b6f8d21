"""One call of `sample()` on one model, scored against its reference. As a command it takes a JSON job."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.agreement import data, models
from benchmarks.common.records import Record
from benchmarks.common.score import score
from benchmarks.hierarchies.data import scored_columns
from benchmarks.hierarchies.fit import timed_sample
from benchmarks.targets.base import Target


def measure(job: Record) -> Record:
    """The ESS covers every quantity, and the errors those that the reference has."""
    name, moments = job["model"], job["moments"]
    fit, record = timed_sample(*models.build(name, data.load(name, job["data"] and Path(job["data"]))), job)
    columns = scored_columns(fit.draws)
    every, known = (np.concatenate([columns[key] for key in keys], -1) for keys in (columns, moments))
    mean, sd = np.concatenate(list(moments.values()), 1)
    target = Target(every.shape[-1], np.sum, moments=(mean[sd > 1e-9], sd[sd > 1e-9]))
    errors = score(target, known[..., sd > 1e-9])
    return record | errors | score(Target(every.shape[-1], np.sum), every[..., every.std((0, 1)) > 1e-9])


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
