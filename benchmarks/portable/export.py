"""Write whole runs of the kernel as StableHLO, in the forms that a GPU gets, with TensorFlow's own draws of each.

    python -m benchmarks.portable.export FOLDER [--chains 10 256 4096] [--dtypes float32 float64]

`benchmarks.portable.run` then runs them under JAX.
"""

import argparse
import itertools
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.common.errors import InputError, exit_on_input_error, positive_int
from benchmarks.common.process import measure_in_process
from benchmarks.common.records import Record
from benchmarks.common.score import initial_points
from benchmarks.portable import models
from benchmarks.targets.base import Array, make_ops

DRAWS = 500


def crossed_joint(dtype: str) -> tuple[Any, dict[str, np.ndarray]]:
    """`models.crossed` as a joint distribution, with its data."""
    import tensorflow as tf
    from tensorflow_probability import distributions as tfd

    def standard(name: str, *shape: int) -> Any:
        return tfd.Normal(np.zeros(shape, dtype), 1, name=name)

    def parts() -> Any:
        mean, column_scale, row_scale = (yield standard("mean")), (yield standard("a")), (yield standard("b"))
        columns = tf.exp(column_scale) * (yield standard("columns", models.COLUMNS))
        rows = tf.exp(row_scale) * (yield standard("rows", models.ROWS))
        yield tfd.Normal(mean + rows[:, None] + columns, 1, name="y")

    return tfd.JointDistributionCoroutine(parts), {"y": models.crossed_table()}


def under_closed_form(dtype: str, chains: int) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The crossed model's density under the map that `sample()` fits on the host, and the way back to its state."""
    import entropy_hmc as eh
    from entropy_hmc._model.build import build_model

    joint, observed = crossed_joint(dtype)
    sites = eh.sample(joint, observed, seed=0, progress=False, preconditioner="linear").learning.sites
    model = build_model(joint, observed, None, chains)
    centring = model.centring

    def written(u: Array) -> Array:
        return centring.outputs(("written",), u, model.observed, sites)[0]

    return lambda u: centring.log_prob(u, model.observed, sites), written


def export(job: Record) -> Record:
    import tensorflow as tf
    import tensorflow_probability as tfp

    import entropy_hmc as eh
    from entropy_hmc._core.maps import banded, flow

    name, dtype, chains = job["model"], job["dtype"], job["chains"]
    target, options = models.MODELS[name](make_ops("tf", dtype))
    log_prob, written = under_closed_form(dtype, chains) if name == "crossed" else (target.log_prob, tf.identity)
    kernel, kept = eh.EntropyAdaptiveHMC(log_prob, **options), models.kept_coordinates(target.dim)
    warm_up = kernel.parameters["num_adaptation_steps"]

    @tf.function(jit_compile=True, autograph=False)
    def run(state: tf.Tensor) -> tf.Tensor:
        """Unlike `sample_chain`, it holds only the kept coordinates."""
        seeds = tfp.random.split_seed((0, 1), tf.constant(warm_up + DRAWS))

        def step(index: tf.Tensor, state: tf.Tensor, results: Any, draws: tf.TensorArray) -> Any:
            state, results = kernel.one_step(state, results, seed=seeds[index])
            draws = draws.write(tf.maximum(index - warm_up, 0), tf.gather(written(state), kept, axis=1))
            return index + 1, state, results, draws

        draws = tf.TensorArray(state.dtype, DRAWS, element_shape=[chains, len(kept)])
        first = 0, state, kernel.bootstrap_results(state), draws
        return tf.while_loop(lambda index, *_: index < warm_up + DRAWS, step, first)[-1].stack()

    state, stem = tf.constant(initial_points(target.dim, 0, chains), dtype), f"{name}-{dtype}-{chains}"
    with (
        mock.patch.object(banded, "is_on_gpu", return_value=True),
        mock.patch.object(flow, "is_on_gpu", return_value=True),
    ):
        captures = run.get_concrete_function(state).captured_inputs
        program = run.experimental_get_compiler_ir(state)(stage="stablehlo")
    Path(job["folder"], f"{stem}.mlir").write_text(program, encoding="utf-8")
    np.savez(Path(job["folder"], f"{stem}.npz"), state, *captures, **({"draws": run(state)} if job["draw"] else {}))
    return {"program": stem}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.portable.export",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("folder", type=Path)
    add("--models", nargs="+", default=list(models.MODELS), choices=models.MODELS)
    add("--chains", nargs="+", type=positive_int, default=[10], metavar="N", help="TensorFlow runs only the fewest")
    add("--dtypes", nargs="+", default=["float32", "float64"], choices=("float32", "float64"))
    add("--timeout", type=positive_int, default=900, metavar="SECONDS", help="for each program (default: 900)")
    args = parser.parse_args(argv)
    args.folder.mkdir(parents=True, exist_ok=True)
    for name, dtype, chains in itertools.product(args.models, args.dtypes, args.chains):
        job = {"model": name, "dtype": dtype, "chains": chains, "draw": chains == min(args.chains)}
        job["folder"] = str(args.folder.resolve())
        if "error" in (done := measure_in_process("benchmarks.portable.export", job, args.timeout)):
            raise InputError(f"{name} in {dtype} with {chains} chains was not exported: {done['error']}")
        print(done["program"], flush=True)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(export(json.loads(sys.argv[1]))))
    else:
        exit_on_input_error(main)
