"""One timed run, described by a JSON argument. `benchmarks.efficiency.compare` starts a process of this for each."""

import importlib
import json
import os
import sys
import time
from pathlib import Path

from benchmarks import targets
from benchmarks.common.records import Record
from benchmarks.common.score import initial_points, score
from benchmarks.samplers import SAMPLERS


def measure(job: Record) -> Record:
    """`seconds` is the whole call: tracing, compiling, warm-up and draws. Imports and reading data come before it."""
    sampler = SAMPLERS[job["sampler"]]
    if sampler.backend == "jax":  # with these fusions on, JAX 0.12 leaks memory in a long loop of matrix products
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_experimental_ynn_fusion_type=")
    sample = importlib.import_module(f"benchmarks.samplers.{sampler.module}").sample
    target = targets.load(job["target"], job["data"] and Path(job["data"]), sampler.backend, job["dtype"])
    start = initial_points(target.dim, job["seed"]).astype(job["dtype"])
    began = time.perf_counter()
    run = sample(target, start, job["seed"], **sampler.options, **job["options"])
    seconds = round(time.perf_counter() - began, 2)
    return {"seconds": seconds, "warmup_grads": run.warmup_grads, "grads": run.grads, **score(target, run.draws)}


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
