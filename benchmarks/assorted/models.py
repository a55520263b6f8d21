"""The assorted posteriors as TFP joint distributions.

Each function takes the data. It returns a coroutine, the observed value of its part "y", and a function from the draws
to the quantities that are scored, which are the unconstrained coordinates of posteriordb's Stan program.
"""

from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf
from scipy.special import logit
from tensorflow_probability import distributions as tfd

from benchmarks.hierarchies.data import Data
from benchmarks.hierarchies.models import ONE, ZERO, Parts, normal

Draws = Mapping[str, np.ndarray]
Written = tuple[Callable[[], Parts], np.ndarray, Callable[[Draws], list[np.ndarray]]]


def with_log_scales(draws: Draws) -> list[np.ndarray]:
    return [np.log(x) if name.endswith("scale") else x for name, x in draws.items()]


def splines(data: Data) -> Written:
    """Head acceleration in a motorcycle crash, with a penalised spline for its mean and one for its log noise."""

    def smooth(name: str, loc: float, spread: float, fixed: np.ndarray, basis: np.ndarray) -> Parts:
        intercept = yield tfd.StudentT(3 * ONE, loc, spread, name=f"{name}_intercept")
        slope = yield normal(1e4, f"{name}_slope", 1)
        raw = yield normal(1, f"{name}_raw", basis.shape[1])
        scale = yield tfd.HalfStudentT(3 * ONE, 0, 36, name=f"{name}_scale")
        return intercept + tf.linalg.matvec(fixed, slope) + tf.linalg.matvec(basis, scale * raw)

    def parts() -> Parts:
        mean = yield from smooth("mean", -13, 36, data["Xs"], data["Zs_1_1"])
        log_noise = yield from smooth("noise", 0, 10, data["Xs_sigma"], data["Zs_sigma_1_1"])
        yield tfd.Normal(mean, tf.exp(log_noise), name="y")

    return parts, data["Y"], with_log_scales


def losses(data: Data) -> Written:
    """An insurer's claims: a Weibull growth curve, and a log-normal loss ratio for each year's cohort."""
    cohort = data["cohort_id"].astype(int) - 1
    premium, age = data["premium"][cohort], data["t_value"][data["t_idx"].astype(int) - 1]

    def parts() -> Parts:
        shape = yield tfd.LogNormal(ZERO, 0.5, name="shape")
        delay = yield tfd.LogNormal(ZERO, 0.5, name="delay")
        mean = yield normal(0.5, "mean")
        scale = yield tfd.LogNormal(ZERO, 0.5, name="scale")
        ratio = yield tfd.Sample(tfd.LogNormal(mean, scale), len(data["premium"]), name="ratio")
        noise = yield tfd.LogNormal(ZERO, 0.7, name="noise")
        grown = 1 - tf.exp(-((age / delay) ** shape))
        yield tfd.Normal(tf.gather(ratio, cohort) * premium * grown, noise * premium, name="y")

    return parts, data["loss"], lambda draws: [x if name == "mean" else np.log(x) for name, x in draws.items()]


def dogs(data: Data) -> Written:
    """Avoidance learning in 30 dogs, each with two correlated rates. The first trial always ends in a shock."""
    shocks = np.cumsum(data["y"], 1)[:, :-1]
    escapes = np.arange(1, data["y"].shape[1]) - shocks

    def parts() -> Parts:
        mean = yield tfd.Logistic(np.zeros(2), 1, name="mean")
        scale = yield tfd.HalfNormal(np.ones(2), name="scale")
        lower = yield tfd.CholeskyLKJ(2, 2 * ONE, name="lower")
        raw = yield normal(1, "raw", (2, len(shocks)))
        log_rates = tf.math.log_sigmoid(mean + tf.matmul(raw, scale[:, None] * lower, transpose_a=True))
        yield tfd.Bernoulli(probs=tf.exp(log_rates[:, :1] * shocks + log_rates[:, 1:] * escapes), name="y")

    return parts, data["y"][:, 1:], lambda x: with_log_scales({**x, "lower": np.arctanh(x["lower"][..., 1, 0])})


def lsat(data: Data) -> Written:
    """A Rasch model of 1000 students' answers to five questions."""
    answers = np.repeat(data["response"], np.diff(data["culm"], prepend=0).astype(int), 0)

    def parts() -> Parts:
        difficulty = yield normal(100, "difficulty", answers.shape[1])
        ability = yield normal(1, "ability", len(answers))
        scale = yield tfd.HalfNormal(100 * ONE, name="scale")
        yield tfd.Bernoulli(scale * ability[:, None] - difficulty, name="y")

    return parts, answers, with_log_scales


def prophet(data: Data) -> Written:
    """Daily downloads: a trend with 25 change points under a Laplace prior, and seasonal terms."""
    hinges = np.maximum(data["t"][:, None] - data["t_change"], 0)

    def parts() -> Parts:
        slope = yield normal(5, "slope")
        level = yield normal(5, "level")
        changes = yield tfd.Laplace(np.zeros(hinges.shape[1]), data["tau"], name="changes")
        noise = yield tfd.HalfNormal(0.5 * ONE, name="noise_scale")
        beta = yield normal(data["sigmas"], "beta", len(data["sigmas"]))
        trend = level + slope * data["t"] + tf.linalg.matvec(hinges, changes)
        factor, term = (tf.linalg.matvec(data["X"] * data[kind], beta) for kind in ("s_m", "s_a"))
        yield tfd.Normal(trend * (1 + factor) + term, noise, name="y")

    return parts, data["y"], with_log_scales


def hidden_markov(data: Data) -> Written:
    """A hundred steps of two hidden states with ordered means."""

    def parts() -> Parts:
        to_first = yield tfd.Uniform(np.zeros(2), 1, name="to_first")
        low = yield tfd.TruncatedNormal(3 * ONE, 1, 0, np.inf, name="low")
        high = yield tfd.TruncatedNormal(10 * ONE, 1, low, np.inf, name="high")
        moves = tfd.Categorical(probs=tf.stack([to_first, 1 - to_first], -1))
        emission = tfd.Normal(tf.stack([low, high]), 1)
        yield tfd.HiddenMarkovModel(tfd.Categorical(np.zeros(2)), moves, emission, len(data["y"]), name="y")

    return parts, data["y"], lambda x: [logit(x["to_first"]), np.log(x["low"]), np.log(x["high"] - x["low"])]


MODELS = {model.__name__: model for model in (splines, losses, dogs, lsat, prophet, hidden_markov)}
