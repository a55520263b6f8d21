"""The hierarchies as TFP joint distributions.

Each function takes the data and the form, and returns a coroutine and the observed value of its part "y".
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from benchmarks.hierarchies.data import ELECTION_GROUPS, Data

Parts = Generator[tfd.Distribution, tf.Tensor, Any]
Written = tuple[Callable[[], Parts], np.ndarray | None]

ZERO, ONE = np.float64(0), np.float64(1)


def normal(sd: Any, name: str, shape: Any = ()) -> tfd.Distribution:
    return tfd.Normal(np.zeros(shape), sd, name=name)


def effects(centred: bool, count: int, loc: Any, scale: Any, name: str) -> Parts:
    if centred:
        return (yield tfd.Normal(loc * np.ones(count), scale, name=name))
    raw = yield tfd.Sample(tfd.Normal(ZERO, 1), count, name=f"{name}_raw")
    return (yield tfd.Deterministic(loc + scale * raw, name=name))


def funnel(data: Data, centred: bool) -> Written:
    """Neal's funnel: the log variance has a standard deviation of 3."""

    def parts() -> Parts:
        neck = yield normal(3, "neck")
        yield from effects(centred, 9, ZERO, tf.exp(neck / 2), "x")

    return parts, None


def schools(data: Data, centred: bool) -> Written:
    def parts() -> Parts:
        mean = yield normal(5, "mean")
        scale = yield tfd.HalfCauchy(ZERO, 5, name="scale")
        effect = yield from effects(centred, 8, mean, scale, "effect")
        yield tfd.Normal(effect, data["sigma"], name="y")

    return parts, data["y"]


def radon(data: Data, centred: bool) -> Written:
    """Minnesota's radon levels, with an intercept and a slope for each of 85 counties."""
    county = data["county_idx"].astype(int) - 1

    def parts() -> Parts:
        fitted = ZERO
        for name, covariate in (("intercept", 1.0), ("slope", data["floor_measure"])):
            mean = yield normal(10, f"{name}_mean")
            scale = yield tfd.HalfNormal(ONE, name=f"{name}_scale")
            by_county = yield from effects(centred, 85, mean, scale, name)
            fitted = fitted + tf.gather(by_county, county) * covariate
        noise = yield tfd.HalfNormal(ONE, name="noise_scale")
        yield tfd.Normal(fitted, noise, name="y")

    return parts, data["log_radon"]


def seeds(data: Data, centred: bool) -> Written:
    """Germination on 21 plates: a binomial regression with an effect for each plate."""
    design = np.stack([np.ones(21), data["x1"], data["x2"], data["x1"] * data["x2"]], 1)

    def parts() -> Parts:
        beta = yield normal(1, "beta", 4)
        scale = yield tfd.HalfCauchy(ZERO, 1, name="scale")
        plate = yield from effects(centred, 21, ZERO, scale, "plate")
        yield tfd.Binomial(data["N"], logits=tf.linalg.matvec(design, beta) + plate, name="y")

    return parts, data["n"]


def falcons(data: Data, centred: bool) -> Written:
    """Forty yearly counts of peregrines: a cubic Poisson trend with an effect for each year."""

    def parts() -> Parts:
        beta = yield normal(10, "beta", 4)
        scale = yield tfd.HalfNormal(2 * ONE, name="scale")
        trend = tf.linalg.matvec(data["year"][:, None] ** np.arange(4), beta)
        log_rate = yield from effects(centred, 40, trend, scale, "log_rate")
        yield tfd.Poisson(log_rate=log_rate, name="y")

    return parts, data["C"]


def irt_2pl(data: Data, centred: bool) -> Written:
    """100 people's abilities, and 20 items' discriminations and difficulties."""

    def parts() -> Parts:
        scale = yield tfd.HalfCauchy(ZERO, 2, name="ability_scale")
        ability = yield from effects(centred, 100, ZERO, scale, "ability")
        scale = yield tfd.HalfCauchy(ZERO, 2, name="slope_scale")
        log_slope = yield from effects(centred, 20, ZERO, scale, "log_slope")
        mean = yield normal(5, "difficulty_mean")
        scale = yield tfd.HalfCauchy(ZERO, 2, name="difficulty_scale")
        difficulty = yield from effects(centred, 20, mean, scale, "difficulty")
        yield tfd.Bernoulli(tf.exp(log_slope)[:, None] * (ability - difficulty[:, None]), name="y")

    return parts, data["y"]


def election(data: Data, centred: bool) -> Written:
    """The 1988 polls: a logistic regression with five crossed groupings, some of only four levels."""

    def parts() -> Parts:
        logits = tf.linalg.matvec(data["design"], (yield normal(10, "beta", 5)))
        for name in ELECTION_GROUPS:
            scale = yield tfd.HalfNormal(ONE, name=f"{name}_scale")
            by_level = yield from effects(centred, data[name].max() + 1, ZERO, scale, name)
            logits += tf.gather(by_level, data[name])
        yield tfd.Binomial(data["trials"], logits=logits, name="y")

    return parts, data["votes"]


def road_deaths(data: Data, centred: bool) -> Written:
    """Monthly log casualties among UK drivers: a random-walk level, months, petrol prices and the seat-belt law."""

    def parts() -> Parts:
        scale = yield tfd.HalfNormal(ONE, name="step_scale")
        if centred:
            level = yield tfd.MarkovChain(tfd.Normal(ZERO, 10), lambda _, x: tfd.Normal(x, scale), 192, name="level")
        else:
            raw = yield normal(np.r_[10, np.ones(191)], "level_raw", 192)
            level = yield tfd.Deterministic(tf.cumsum(tf.concat([raw[:1], scale * raw[1:]], 0)), name="level")
        beta = yield normal(1, "beta", 2)
        month = yield normal(0.2, "month", 12)
        noise = yield tfd.HalfNormal(ONE, name="noise_scale")
        regression = beta[0] * (data["x"] - data["x"].mean()) + beta[1] * data["w"]
        yield tfd.Normal(level + regression + tf.gather(month, np.arange(192) % 12), noise, name="y")

    return parts, data["y"]


def horseshoe(data: Data, centred: bool) -> Written:
    """The heart data under a horseshoe prior: a scale for each of 13 coefficients, and a shared one."""

    def parts() -> Parts:
        shared = yield tfd.HalfCauchy(ZERO, 0.3, name="shared_scale")
        own = yield tfd.HalfCauchy(np.zeros(13), 1, name="own_scale")
        weights = yield from effects(centred, 13, ZERO, shared * own, "weights")
        intercept = yield normal(2, "intercept")
        yield tfd.Bernoulli(intercept + tf.linalg.matvec(data["design"], weights), name="y")

    return parts, data["y"]


def pima(data: Data, centred: bool) -> Written:
    """No hierarchy: a small logistic regression, whose posterior is nearly Gaussian."""

    def parts() -> Parts:
        intercept = yield normal(1, "intercept")
        weights = yield normal(1, "weights", data["design"].shape[1])
        yield tfd.Bernoulli(intercept + tf.linalg.matvec(data["design"], weights), name="y")

    return parts, data["y"]


MODELS = {
    model.__name__: model
    for model in (funnel, schools, radon, seeds, falcons, irt_2pl, election, road_deaths, horseshoe, pima)
}


def build(name: str, data: Data, form: str) -> tuple[tfd.Distribution, Data | None]:
    """The first two arguments of `sample()`."""
    parts, y = MODELS[name](data, form == "centred")
    return tfd.JointDistributionCoroutine(parts), None if y is None else {"y": y}
