"""Run exported programs on JAX's first device, and compare their moments with TensorFlow's. It needs no TensorFlow.

    python -m benchmarks.portable.run FOLDER [--nuts]

That tests the programs and XLA's back end for the device, and not TensorFlow's runtime. The seconds cover warm-up and
draws. It fails if a program's moments differ from TensorFlow's by more than chance explains.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import markdown
from benchmarks.common.errors import InputError, exit_on_input_error
from benchmarks.common.score import PEER_WARM_UP, ess_of_moments
from benchmarks.portable import models
from benchmarks.targets.base import make_ops

HEADER = ("Program", "Sampler", "Device", "Compiling", "Running", "ESS", "ESS per second", "Standard errors apart")
# Rounding parts two runs of one seed, so they are judged as independent. Forty moments seldom differ by this much.
MAX_STANDARD_ERRORS = 4.5
Compiled = Callable[[], np.ndarray]  # gives the draws [draw, chain, kept coordinate]


def standard_errors_apart(first: np.ndarray, second: np.ndarray) -> float:
    """The most by which two runs differ in the mean or the variance of a coordinate."""

    def estimates(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = np.concatenate([draws, (draws - draws.mean((0, 1))) ** 2], -1)
        return terms.mean((0, 1)), terms.var((0, 1)) / np.concatenate(ess_of_moments(draws))

    (one, one_variance), (other, other_variance) = (estimates(x.astype(float)) for x in (first, second))
    return float(np.max(np.abs(one - other) / np.sqrt(one_variance + other_variance)))


def compile_ours(path: Path, inputs: list[np.ndarray], _: int) -> Compiled:
    import jax
    from jax.extend import backend

    device = jax.devices()[0]
    text = path.read_text(encoding="utf-8")
    program = device.client.compile_and_load(text, [device], backend.get_compile_options(1, 1))
    return lambda: np.asarray(program.execute([jax.device_put(x) for x in inputs])[0])


def compile_nuts(path: Path, inputs: list[np.ndarray], num_draws: int) -> Compiled:
    """NumPyro's, with its chains in one batch, from the same starts."""
    import jax
    from numpyro.infer import MCMC, NUTS

    start = inputs[0]
    target, _ = models.MODELS[path.stem.split("-")[0]](make_ops("jax", start.dtype.name))

    def run(start: np.ndarray) -> np.ndarray:
        lengths = {"num_warmup": PEER_WARM_UP, "num_samples": num_draws, "num_chains": len(start)}
        kernel = NUTS(potential_fn=lambda x: -target.log_prob(x))
        mcmc = MCMC(kernel, chain_method="vectorized", progress_bar=False, **lengths)
        mcmc.run(jax.random.PRNGKey(0), init_params=start)
        return mcmc.get_samples(group_by_chain=True)[..., models.kept_coordinates(target.dim)].swapaxes(0, 1)

    with jax.enable_x64(start.dtype == np.float64):
        compiled = jax.jit(run).lower(start).compile()
    return lambda: np.asarray(compiled(start))


def tensorflows_draws(path: Path) -> np.ndarray:
    """Of this model and dtype, with whatever number of chains."""
    for sibling in sorted(path.parent.glob(f"{path.stem.rpartition('-')[0]}-*.npz")):
        with np.load(sibling) as arrays:
            if "draws" in arrays:
                return arrays["draws"]
    raise InputError(f"{path.parent} has no draws by TensorFlow for {path.name}. Copy all that the export wrote.")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.portable.run",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nuts", action="store_true", help="also run NumPyro's vectorised NUTS on each model")
    args = parser.parse_args(argv)
    if not (paths := sorted(args.folder.glob("*.mlir"))):
        raise InputError(f"{args.folder} holds no programs. Write them with `python -m benchmarks.portable.export`.")
    import jax

    jax.config.update("jax_enable_x64", True)
    samplers, wrong = {"entropy-hmc": compile_ours} | ({"NUTS": compile_nuts} if args.nuts else {}), []
    print(markdown.table(HEADER, []))
    for path in paths:
        expected = tensorflows_draws(path)
        with np.load(path.with_suffix(".npz")) as arrays:
            inputs = [arrays[name] for name in arrays if name != "draws"]
        for sampler, compile_program in samplers.items():
            began = time.perf_counter()
            program = compile_program(path, inputs, len(expected))
            compiled = time.perf_counter()
            draws = program()
            seconds = compiled - began, time.perf_counter() - compiled
            ess, apart = np.min(ess_of_moments(draws.astype(float))), standard_errors_apart(draws, expected)
            cells = [f"`{path.stem}`", sampler, jax.devices()[0].device_kind]
            cells += [markdown.number(x, " s") for x in seconds]
            cells += map(markdown.number, (ess, ess / seconds[1], apart))
            print(f"| {' | '.join(cells)} |", flush=True)
            if compile_program is compile_ours and not apart < MAX_STANDARD_ERRORS:
                wrong.append(path.stem)
    if wrong:
        sys.exit(f"These differ from TensorFlow's moments: {', '.join(wrong)}")


if __name__ == "__main__":
    exit_on_input_error(main)
