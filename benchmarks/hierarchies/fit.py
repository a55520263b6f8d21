"""One call of `sample()` on one model. As a command it takes a JSON job, for a fresh process."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import entropy_hmc as eh
from benchmarks.common.records import Record
from benchmarks.hierarchies import data, models


def timed_sample(model: Any, observed: Any, job: Record) -> tuple[eh.Fit, Record]:
    """The clocks cover the whole call. Imports and reading data come before it."""
    began, began_cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = eh.sample(model, observed, seed=job["seed"], progress=False, **job.get("options", {}))
    return fit, {
        "seconds": round(time.perf_counter() - began, 2),
        "cpu_seconds": round(time.process_time() - began_cpu, 2),
        "warmup_grads": int(fit.warmup_stats["leapfrogs_taken"].sum()),
        "grads": int(fit.stats["leapfrogs_taken"].sum()),
        "divergences": int(fit.stats["has_divergence"].sum()),
        "warnings": [text[:60] for text in fit.warnings],
    }


def measure(job: Record) -> Record:
    name, folder = job["model"], job["data"] and Path(job["data"])
    fit, record = timed_sample(*models.build(name, data.load(name, folder), job["form"]), job)
    return record | data.score_named(fit.draws, data.reference_moments(name, folder))


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
