"""The models as a TFP user would write them. Each function returns a coroutine, whose part "y" is observed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from benchmarks.agreement.data import drug_level
from benchmarks.hierarchies import models as hierarchies
from benchmarks.hierarchies.data import Data
from benchmarks.hierarchies.models import ONE, ZERO, Parts, normal

Written = Callable[[], Parts]


def autoregression(data: Data) -> Written:
    def parts() -> Parts:
        mean = yield normal(5, "mean")
        memory = yield tfd.Uniform(-ONE, 1, name="memory")
        scale = yield tfd.HalfNormal(ONE, name="step_scale")
        noise = yield tfd.HalfNormal(ONE, name="noise_scale")
        first = tfd.Normal(ZERO, scale / tf.sqrt(1 - memory**2))
        level = yield tfd.MarkovChain(first, lambda _, x: tfd.Normal(memory * x, scale), len(data["y"]), name="level")
        yield tfd.Normal(mean + level, noise, name="y")

    return parts


def sparse(data: Data) -> Written:
    def parts() -> Parts:
        shared = yield tfd.HalfCauchy(ZERO, 0.1, name="shared_scale")
        own = yield tfd.HalfCauchy(np.zeros(50), 1, name="own_scale")
        weights = yield tfd.Normal(ZERO, shared * own, name="weights")
        noise = yield tfd.HalfNormal(2 * ONE, name="noise_scale")
        yield tfd.Normal(tf.linalg.matvec(data["design"], weights), noise, name="y")

    return parts


def growth(data: Data) -> Written:
    def parts() -> Parts:
        mean = yield normal(20, "mean", 2)
        scale = yield tfd.HalfNormal(np.full(2, 3.0), name="scale")
        lower = yield tfd.CholeskyLKJ(2, 2 * ONE, name="lower")
        own = yield tfd.Sample(tfd.MultivariateNormalTriL(mean, scale[:, None] * lower), len(data["y"]), name="own")
        noise = yield tfd.HalfNormal(3 * ONE, name="noise_scale")
        yield tfd.Normal(own[:, :1] + own[:, 1:] * data["time"], noise, name="y")

    return parts


def layout(data: Data) -> Written:
    def parts() -> Parts:
        fitted = yield normal(10, "mean")
        for name, index in zip("abc", data["index"], strict=True):
            scale = yield tfd.HalfNormal(ONE, name=f"{name}_scale")
            fitted += tf.gather((yield normal(scale, name, index.max() + 1)), index)
        yield tfd.Normal(fitted, (yield tfd.HalfNormal(2 * ONE, name="noise_scale")), name="y")

    return parts


def drug(data: Data) -> Written:
    """It has a minor mode, in which absorption and elimination swap."""

    def parts() -> Parts:
        usual = yield tfd.LogNormal(np.log([1.0, 0.05, 0.5]), 1, name="usual_scale")
        spread = yield tfd.HalfNormal(np.full(3, 0.5), name="spread_scale")
        own = []
        for i, name in enumerate(["absorption", "clearance", "volume"]):
            own.append((yield tfd.Sample(tfd.LogNormal(tf.math.log(usual[i]), spread[i]), 12, name=name)))
        noise = yield tfd.HalfNormal(0.5 * ONE, name="noise_scale")
        yield tfd.LogNormal(tf.math.log(drug_level(tf, data, *own)), noise, name="y")

    return parts


def basis_gp(data: Data) -> Written:
    """One process for the mean, and one for the log of the noise. Their spectra underflow for long lengths."""

    def process(name: str) -> Parts:
        length = yield tfd.HalfStudentT(3 * ONE, 0, 1, name=f"{name}_length_scale")
        size = yield tfd.HalfStudentT(3 * ONE, 0, 1, name=f"{name}_scale")
        raw = yield normal(1, f"{name}_raw", len(data["frequencies"]))
        spectrum = size**2 * np.sqrt(2 * np.pi) * length * tf.exp(-0.5 * (length * data["frequencies"]) ** 2)
        return (yield normal(1, name)) + tf.linalg.matvec(data["basis"], tf.sqrt(spectrum) * raw)

    def parts() -> Parts:
        mean = yield from process("mean")
        yield tfd.Normal(mean, tf.exp((yield from process("noise"))), name="y")

    return parts


def solve(rate: Callable[..., tf.Tensor], first: Any, times: np.ndarray, **constants: tf.Tensor) -> tf.Tensor:
    solver = tfp.math.ode.DormandPrince(rtol=1e-6, atol=1e-6)
    return solver.solve(rate, ZERO, first, times, constants=constants).states


def michaelis_menten(data: Data) -> Written:
    def parts() -> Parts:
        top = yield tfd.HalfCauchy(ZERO, 1, name="top_scale")
        half = yield tfd.HalfCauchy(ZERO, 1, name="half_scale")
        noise = yield tfd.HalfCauchy(ZERO, 1, name="noise_scale")
        level = solve(lambda _, x, top, half: -top * x / (half + x), 10 * ONE, data["times"], top=top, half=half)
        yield tfd.LogNormal(tf.math.log(level), noise, name="y")

    return parts


def lotka_volterra(data: Data) -> Written:
    def rate(_: tf.Tensor, x: tf.Tensor, rates: tf.Tensor) -> tf.Tensor:
        return x * tf.stack([rates[0] - rates[1] * x[1], rates[3] * x[0] - rates[2]])

    def parts() -> Parts:
        rates = yield tfd.TruncatedNormal(np.array([1, 0.05] * 2), [0.5, 0.05] * 2, 0, np.inf, name="rates_scale")
        first = yield tfd.LogNormal(np.log([10.0, 10]), 1, name="first_scale")
        noise = yield tfd.LogNormal(-np.ones(2), 1, name="noise_scale")
        path = tf.concat([first[None], solve(rate, first, data["times"], rates=rates)], 0)
        yield tfd.LogNormal(tf.math.log(path), noise, name="y")

    return parts


def hidden_counts(data: Data) -> Written:
    def parts() -> Parts:
        ordered = tfd.TransformedDistribution(tfd.Sample(tfd.Normal(ONE, 2), 2), tfp.bijectors.Ascending(), name="log")
        emission = tfd.Poisson(log_rate=(yield ordered))
        stay = yield tfd.Beta(np.full(2, 4.0), 1, name="stay")
        moves = tfd.Categorical(probs=tf.stack([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]]))
        yield tfd.HiddenMarkovModel(tfd.Categorical(np.zeros(2)), moves, emission, len(data["y"]), name="y")

    return parts


def build(name: str, data: Data) -> tuple[tfd.Distribution, Any]:
    """The joint distribution, and its observed values."""
    if name == "election":
        return hierarchies.build(name, data, "noncentred")
    return tfd.JointDistributionCoroutine(globals()[name](data)), {"y": data["y"]}
