"""Times `sample()` beside the bare kernel and TFP's windowed NUTS, from the model to the draws, compile included.

    python -m benchmarks.wait.one_call [--repeats 3] [--models schools regression]

Each call runs in a fresh process, and its clock starts once TensorFlow, TFP and entropy_hmc are imported. All use XLA,
10 chains, 1000 draws, and their default warm-up of 500 steps.
"""

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from typing import Any

NUM_CHAINS, NUM_DRAWS, NUM_WARMUP_STEPS = 10, 1000, 500
MODELS = ("schools", "regression")
METHODS = ("sample", "kernel", "nuts")


def make_model(name: str) -> tuple[Any, Any]:
    """Returns a joint distribution and the observed value of its "y"."""
    import numpy as np
    import pandas as pd
    from tensorflow_probability import distributions as tfd

    @tfd.JointDistributionCoroutineAutoBatched
    def schools() -> Any:
        mu = yield tfd.Normal(0.0, 5.0, name="mu")
        tau = yield tfd.HalfCauchy(0.0, 5.0, name="tau")
        z = yield tfd.Normal([0.0] * 8, 1.0, name="z")
        yield tfd.Normal(mu + tau * z, [15.0, 10, 16, 11, 9, 11, 10, 18], name="y")

    rng = np.random.default_rng(1)
    table = pd.DataFrame({"year": rng.integers(1950, 2020, 400), "area": rng.uniform(40, 250, 400)})
    table["price"] = -1.5e6 + 800 * table["year"] + 2500 * table["area"] + 4e4 * rng.standard_normal(400)

    # The noise is log-normal, so that the other two methods sample it on the log scale as `sample()` would.
    @tfd.JointDistributionCoroutineAutoBatched
    def regression() -> Any:
        beta = yield tfd.Normal(np.zeros(3), [1e8, 1e5, 1e5], name="beta")
        noise = yield tfd.LogNormal(np.float64(10), 3, name="noise")
        yield tfd.Normal(beta[0] + beta[1] * table["year"] + beta[2] * table["area"], noise, name="y")

    if name == "schools":
        return schools, np.float32([28, 8, -3, 7, -1, 1, 18, 12])
    return regression, table["price"].to_numpy()


def time_call(name: str, method: str, seed: int) -> float:
    import tensorflow as tf
    import tensorflow_probability as tfp

    import entropy_hmc as eh

    model, y = make_model(name)

    @tf.function(jit_compile=True, autograph=False)
    def kernel(seed: tf.Tensor) -> Any:
        pinned = model.experimental_pin(y=y)
        bijector = pinned.experimental_default_event_space_bijector()
        start_seed, chain_seed = tfp.random.split_seed(seed)
        start = tfp.experimental.mcmc.init_near_unconstrained_zero(pinned).sample(NUM_CHAINS, seed=start_seed)
        transformed = tfp.mcmc.TransformedTransitionKernel(eh.EntropyAdaptiveHMC(pinned.log_prob), bijector)
        return tfp.mcmc.sample_chain(
            NUM_DRAWS, start, None, transformed, NUM_WARMUP_STEPS, trace_fn=None, seed=chain_seed
        )

    @tf.function(jit_compile=True, autograph=False)
    def nuts(seed: tf.Tensor) -> Any:
        return tfp.experimental.mcmc.windowed_adaptive_nuts(
            NUM_DRAWS, model, n_chains=NUM_CHAINS, num_adaptation_steps=NUM_WARMUP_STEPS, seed=seed, y=y
        )

    began = time.perf_counter()
    if method == "sample":
        eh.sample(model, {"y": y}, num_draws=NUM_DRAWS, num_chains=NUM_CHAINS, seed=seed, progress=False)
    else:
        tf.nest.flatten({"kernel": kernel, "nuts": nuts}[method](tf.constant([0, seed])))[0].numpy()
    return time.perf_counter() - began


def compare(models: list[str], repeats: int) -> None:
    print("| Model | `sample()` | Bare kernel | Windowed NUTS | Over the kernel | Over NUTS |\n" + "|---" * 6 + "|")
    for name in models:
        seconds: dict[str, list[float]] = {method: [] for method in METHODS}
        for seed in range(repeats):
            for method in METHODS:
                command = [sys.executable, __file__, "--one", name, method, str(seed)]
                seconds[method].append(float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))
        ours, bare, nuts = (statistics.median(seconds[method]) for method in METHODS)
        print(f"| {name} | {ours:.1f} s | {bare:.1f} s | {nuts:.1f} s | {ours / bare:.2f} | {ours / nuts:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--repeats", type=int, default=3, help="the table gives the median of this many seeds")
    parser.add_argument("--one", nargs=3, metavar=("MODEL", "METHOD", "SEED"), help="print the seconds of one call")
    arguments = parser.parse_args()
    if arguments.one:
        warnings.simplefilter("ignore")
        print(time_call(*arguments.one[:2], int(arguments.one[2])))
    else:
        compare(arguments.models, arguments.repeats)
