"""A peer to time against: PyMC with nutpie, compiled natively and on all cores, on the non-centred forms.

As a command it takes a JSON job. It needs an environment with benchmarks/pymc.txt.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import nutpie
import pymc as pm

from benchmarks.common.records import Record
from benchmarks.common.score import CHAINS, DRAWS
from benchmarks.hierarchies.data import ELECTION_GROUPS, Data, load, score_named


def effects(count: int, loc: Any, scale: Any, name: str) -> Any:
    return pm.Deterministic(name, loc + scale * pm.Normal(f"{name}_raw", shape=count))


def schools(data: Data) -> None:
    effect = effects(8, pm.Normal("mean", 0, 5), pm.HalfCauchy("scale", 5), "effect")
    pm.Normal("y", effect, data["sigma"], observed=data["y"])


def radon(data: Data) -> None:
    fitted = 0
    for name, covariate in (("intercept", 1.0), ("slope", data["floor_measure"])):
        by_county = effects(85, pm.Normal(f"{name}_mean", 0, 10), pm.HalfNormal(f"{name}_scale", 1), name)
        fitted += by_county[data["county_idx"].astype(int) - 1] * covariate
    pm.Normal("y", fitted, pm.HalfNormal("noise_scale", 1), observed=data["log_radon"])


def election(data: Data) -> None:
    logits = data["design"] @ pm.Normal("beta", 0, 10, shape=5)
    for name in ELECTION_GROUPS:
        logits += effects(int(data[name].max()) + 1, 0, pm.HalfNormal(f"{name}_scale", 1), name)[data[name]]
    pm.Binomial("y", data["trials"].astype(int), logit_p=logits, observed=data["votes"].astype(int))


MODELS = {"schools": schools, "radon": radon, "election": election}


def measure(job: Record) -> Record:
    """The clocks cover compiling and sampling."""
    with pm.Model() as model:
        MODELS[job["model"]](load(job["model"], Path(job["data"])))
    began, began_cpu = time.perf_counter(), time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(compiled, chains=CHAINS, draws=DRAWS, seed=job["seed"], progress_bar=False)
    clocks = {"seconds": time.perf_counter() - began, "cpu_seconds": time.process_time() - began_cpu}
    posterior = trace["posterior"].data_vars
    draws = {name: x.values.swapaxes(0, 1) for name, x in posterior.items() if not name.endswith("__")}
    return {key: round(x, 2) for key, x in clocks.items()} | score_named(draws)


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
