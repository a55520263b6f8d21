"""Fit a stochastic volatility model with 2519 unknowns to ten years of daily S&P 500 returns.

The data, and the posterior moments to compare with, ship in the inference-gym package.
"""

import os
import sys
import time
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from matplotlib.figure import Figure

import entropy_hmc as eh

try:
    from inference_gym.internal.datasets.sp500_closing_prices import CLOSING_PRICES
    from inference_gym.targets.ground_truth import stochastic_volatility_sp500 as truth
except ModuleNotFoundError:
    sys.exit("This example's data ships in inference-gym: pip install inference-gym")

tfb, tfd = tfp.bijectors, tfp.distributions

CHAINS, WARM_UP, DRAWS = 10, 500, 500
THINNING = 3  # steps for each kept draw: the three global parameters mix slowly
PLOT = Path("output/volatility.png")
FIRST_YEAR, LAST_YEAR = 2010.48, 2020.48  # the prices run from 25 June 2010 to 24 June 2020
RETURNS = np.diff(CLOSING_PRICES) - np.diff(CLOSING_PRICES).mean()
# The state's parts, in order, each with its name in the ground truth.
PARTS = {
    "log variances": "LOG_VOLATILITY",
    "persistence": "PERSISTENCE_OF_VOLATILITY",
    "level": "MEAN_LOG_VOLATILITY",
    "shock scale": "WHITE_NOISE_SHOCK_SCALE",
}
f64 = np.float64


def log_prob(log_variance: tf.Tensor, persistence: tf.Tensor, level: tf.Tensor, shock_scale: tf.Tensor) -> tf.Tensor:
    """Each day's return is normal, with a log variance that follows an AR(1) process around `level`."""
    prior = (
        tfd.Beta(f64(20), f64(1.5)).log_prob((persistence + 1) / 2)
        + tfd.Cauchy(f64(0), f64(5)).log_prob(level)
        + tfd.HalfCauchy(f64(0), f64(2)).log_prob(shock_scale)
    )
    offset = log_variance - level[..., None]
    first_day = tfd.Normal(f64(0), shock_scale / tf.sqrt(1 - persistence**2)).log_prob(offset[..., 0])
    later_days = tfd.Normal(persistence[..., None] * offset[..., :-1], shock_scale[..., None]).log_prob(offset[..., 1:])
    likelihood = -0.5 * (log_variance + RETURNS**2 * tf.exp(-log_variance))
    return prior + first_day + tf.reduce_sum(later_days, -1) + tf.reduce_sum(likelihood, -1)


@tf.function(jit_compile=True, autograph=False)
def sample(seed: tf.Tensor) -> tuple[list[tf.Tensor], dict[str, tf.Tensor]]:
    """Given its neighbours, a day says nothing of the other days: the precision is banded, and so is the factor."""
    bijectors = [tfb.Identity(), tfb.Tanh(), tfb.Identity(), tfb.Exp()]
    shapes = [(CHAINS, len(RETURNS)), (CHAINS,), (CHAINS,), (CHAINS,)]
    chain_seed, *start_seeds = tfp.random.split_seed(seed, 1 + len(shapes))
    start = [
        bijector(tf.random.stateless_uniform(shape, start_seed, -2, 2, tf.float64))
        for bijector, shape, start_seed in zip(bijectors, shapes, start_seeds, strict=True)
    ]
    kernel = eh.EntropyAdaptiveHMC(log_prob, WARM_UP, preconditioner="banded")
    return tfp.mcmc.sample_chain(
        DRAWS,
        start,
        kernel=tfp.mcmc.TransformedTransitionKernel(kernel, bijectors),
        num_burnin_steps=WARM_UP,
        num_steps_between_results=THINNING - 1,
        trace_fn=eh.trace_stats,
        seed=chain_seed,
    )


def true_moments(name: str) -> tuple[np.ndarray, np.ndarray]:
    return tuple(getattr(truth, f"IDENTITY_{PARTS[name]}_{moment}") for moment in ("MEAN", "STANDARD_DEVIATION"))


def print_summary(draws: dict[str, np.ndarray]) -> None:
    print(f"\n{'':24}{'mean':>8}{'truth':>8}{'sd':>9}{'truth':>8}{'error':>8}{'ESS':>7}")
    worst = 0.0
    for name, values in draws.items():
        values = values.reshape(DRAWS, CHAINS, -1)
        true_mean, true_sd = map(np.ravel, true_moments(name))
        errors = np.abs(values.mean((0, 1)) - true_mean) / true_sd
        index = errors.argmax()
        shown, worst = values[..., index], max(worst, errors[index])
        ess = tfp.mcmc.effective_sample_size(shown, cross_chain_dims=1, filter_beyond_positive_pairs=True)
        label = name if len(errors) == 1 else f"{name}, worst day"
        print(
            f"{label:24}{shown.mean():8.3f}{true_mean[index]:8.3f}{shown.std():9.4f}{true_sd[index]:8.4f}"
            f"{errors[index]:8.2f}{ess:7.0f}"
        )
    print(f"\nEvery posterior mean is within {worst:.2f} posterior standard deviations of the ground truth.")


def save_plot(log_variance: np.ndarray) -> None:
    years = np.linspace(FIRST_YEAR, LAST_YEAR, len(RETURNS))
    low, middle, high = np.exp(np.quantile(log_variance, [0.05, 0.5, 0.95], axis=(0, 1)) / 2)
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    top.plot(years, RETURNS, color="grey", linewidth=0.5)
    top.set(title="The S&P 500's daily volatility", ylabel="return (points)")
    bottom.fill_between(years, low, high, alpha=0.3, linewidth=0, label="90% posterior interval")
    bottom.plot(years, middle, linewidth=0.8, label="posterior median")
    bottom.set(yscale="log", ylabel="standard deviation (points)", xlim=(FIRST_YEAR, LAST_YEAR))
    bottom.set_yticks([5, 10, 20, 50, 100, 200], ["5", "10", "20", "50", "100", "200"])
    bottom.legend(loc="upper left", frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=120)


def main() -> None:
    tf.get_logger().setLevel("ERROR")  # TFP's ESS warns of a harmless cast in its Fourier transform
    print(f"Compiling, then running {CHAINS} chains for {WARM_UP} + {DRAWS * THINNING} steps...", flush=True)
    began = time.perf_counter()
    parts, stats = tf.nest.map_structure(np.asarray, sample(tf.constant([0, 1])))
    print(
        f"Done in {time.perf_counter() - began:.0f} s: {stats['leapfrogs_taken'].mean():.0f} gradients a step, "
        f"acceptance {stats['accept_prob'].mean():.2f}, {stats['has_divergence'].mean():.1%} divergent."
    )
    draws = dict(zip(PARTS, parts, strict=True))
    print_summary(draws)
    save_plot(draws["log variances"])
    print(f"The volatility is plotted in {PLOT}")


if __name__ == "__main__":
    main()
