"""One call of `sample()` on one assorted posterior. As a command it takes a JSON job, for a fresh process."""

import json
import sys
from pathlib import Path

from tensorflow_probability import distributions as tfd

from benchmarks.assorted import DATA_SETS
from benchmarks.assorted.models import MODELS
from benchmarks.common.records import Record
from benchmarks.hierarchies.data import score_named
from benchmarks.hierarchies.fit import timed_sample
from benchmarks.targets.posteriordb import read_data


def measure(job: Record) -> Record:
    parts, y, scored = MODELS[job["model"]](read_data(Path(job["data"]), DATA_SETS[job["model"]]))
    fit, record = timed_sample(tfd.JointDistributionCoroutine(parts), {"y": y}, job)
    return record | score_named({str(i): x for i, x in enumerate(scored(fit.draws))})


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1]))))
