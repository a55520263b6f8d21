"""Five ordinary TFP programs, each run with stock NUTS and then with the kernel swapped in.

Usage: python examples/drop_in.py [PROGRAM...]. It exits with an error if the two posteriors differ.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh

tfd, tfb = tfp.distributions, tfp.bijectors
CHAINS, WARM_UP, DRAWS = 8, 500, 500
ZERO = np.float64(0)


class Program(NamedTuple):
    log_prob: Callable[..., tf.Tensor]
    start: list[Any]  # for one chain
    bijectors: list[Any]


def multilevel_regression(random: np.random.Generator) -> Program:
    group, x = random.integers(0, 12, 240), random.normal(size=240)
    y = random.normal(1, 1.5, 12)[group] - 0.7 * x + random.normal(0, 0.8, 240)

    @tfd.JointDistributionCoroutineAutoBatched
    def model() -> Any:
        centre = yield tfd.Normal(ZERO, 5)
        spread = yield tfd.HalfNormal(ZERO + 3)
        intercepts = yield tfd.Sample(tfd.Normal(centre, spread), 12)
        slope = yield tfd.Normal(ZERO, 5)
        noise = yield tfd.HalfNormal(ZERO + 3)
        yield tfd.Normal(tf.gather(intercepts, group) + slope * x, noise)

    bijectors = [tfb.Identity(), tfb.Softplus(), tfb.Identity(), tfb.Identity(), tfb.Softplus()]
    return Program(lambda *parts: model.log_prob(*parts, y), [0, 1, np.zeros(12), 0, 1], bijectors)


def gaussian_process(random: np.random.Generator) -> Program:
    x = random.uniform(-1, 1, (20, 1))
    y = np.sin(4 * x[:, 0]) + random.normal(0, 0.2, 20)

    def log_prob(amplitude: tf.Tensor, length: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        kernel = tfp.math.psd_kernels.ExponentiatedQuadratic(amplitude, length)
        process = tfd.GaussianProcess(kernel, x, observation_noise_variance=noise**2)
        return process.log_prob(y) + sum(tfd.LogNormal(ZERO - 1, 1).log_prob(p) for p in (amplitude, length, noise))

    return Program(log_prob, [1, 0.5, 0.5], [tfb.Exp()] * 3)


def mixture(random: np.random.Generator) -> Program:
    y = random.normal(random.choice([-4.0, 0.0, 5.0], 120, p=[0.2, 0.3, 0.5]), 0.8)

    def log_prob(weights: tf.Tensor, means: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
        components = tfd.MixtureSameFamily(tfd.Categorical(probs=weights), tfd.Normal(means, scale[..., None]))
        prior = tfd.Dirichlet(np.ones(3)).log_prob(weights) + tfd.LogNormal(ZERO, 1).log_prob(scale)
        prior += tf.reduce_sum(tfd.Normal(ZERO, 10).log_prob(means), -1)
        return prior + tf.reduce_sum(components.log_prob(y[:, None]), 0)

    return Program(log_prob, [np.ones(3) / 3, [-3, 0, 3], 1], [tfb.SoftmaxCentered(), tfb.Ascending(), tfb.Exp()])


def structural_time_series(random: np.random.Generator) -> Program:
    y = np.cumsum(random.normal(0, 0.5, 30)) + random.normal(0, 0.5, 30)
    model = tfp.sts.Sum([tfp.sts.LocalLevel(observed_time_series=y)], observed_time_series=y)
    return Program(model.joint_distribution(y).log_prob, [0.5, 0.5], [p.bijector for p in model.parameters])


def covariance(random: np.random.Generator) -> Program:
    y = random.multivariate_normal(np.zeros(3), [[1, 3, 0], [3, 16, 0.1], [0, 0.1, 0.01]], 50)

    def log_prob(correlation: tf.Tensor, scales: tf.Tensor) -> tf.Tensor:
        normal = tfd.MultivariateNormalTriL(scale_tril=scales[..., None] * correlation)
        prior = tfd.CholeskyLKJ(3, ZERO + 2).log_prob(correlation)
        prior += tf.reduce_sum(tfd.HalfCauchy(ZERO, 2).log_prob(scales), -1)
        return prior + tf.reduce_sum(normal.log_prob(y[:, None]), 0)

    return Program(log_prob, [np.eye(3), np.ones(3)], [tfb.CorrelationCholesky(), tfb.Exp()])


def draw(kernel: tfp.mcmc.TransitionKernel, program: Program) -> np.ndarray:
    """Draws as `[draw, chain, scalar]`."""
    state = [tf.constant(np.stack([np.asarray(part, np.float64)] * CHAINS)) for part in program.start]

    @tf.function(jit_compile=True, autograph=False)
    def run() -> list[tf.Tensor]:
        return tfp.mcmc.sample_chain(DRAWS, state, kernel=kernel, num_burnin_steps=WARM_UP, trace_fn=None, seed=(0, 1))

    return np.concatenate([np.reshape(part, (DRAWS, CHAINS, -1)) for part in run()], -1)


def largest_difference(first: np.ndarray, second: np.ndarray) -> float:
    """Over the mean and the variance of every scalar that varies, in standard errors."""
    varies, centre = first.std((0, 1)) > 1e-9, first.mean((0, 1))
    means, variances = [], []
    for draws in (first, second):
        deviations = (draws - centre)[..., varies]
        features = np.concatenate([deviations, deviations**2], -1)
        size = tfp.mcmc.effective_sample_size(features, filter_beyond_positive_pairs=True, cross_chain_dims=1).numpy()
        means.append(features.mean((0, 1)))
        variances.append(features.var((0, 1)) / size)
    return float(np.max(np.abs(means[0] - means[1]) / np.sqrt(sum(variances))))


def main() -> None:
    programs = {
        f.__name__: f for f in (multilevel_regression, gaussian_process, mixture, structural_time_series, covariance)
    }
    if unknown := set(sys.argv[1:]) - set(programs):
        sys.exit(f"There is no program {', '.join(unknown)}. Choose from: {', '.join(programs)}.")
    differences = []
    for name in sys.argv[1:] or programs:
        program = programs[name](np.random.default_rng(0))
        nuts = tfp.mcmc.NoUTurnSampler(program.log_prob, step_size=np.float64(0.1), max_tree_depth=6)
        stock = tfp.mcmc.DualAveragingStepSizeAdaptation(
            tfp.mcmc.TransformedTransitionKernel(nuts, program.bijectors), 400, target_accept_prob=np.float64(0.8)
        )
        swapped = tfp.mcmc.TransformedTransitionKernel(eh.EntropyAdaptiveHMC(program.log_prob), program.bijectors)
        differences.append(largest_difference(draw(stock, program), draw(swapped, program)))
        print(f"{name}: the posteriors differ by at most {differences[-1]:.1f} standard errors", flush=True)
    if not max(differences) < 4.5:
        sys.exit("That is more than chance allows.")


if __name__ == "__main__":
    main()
