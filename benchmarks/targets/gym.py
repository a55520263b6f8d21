"""Posteriors whose data and reference moments ship in inference-gym."""

import math

import numpy as np

from benchmarks.targets.base import (
    Array,
    Ops,
    Target,
    gym_arrays,
    gym_moments,
    log_jacobian_of_sigmoid,
    normal,
    sigmoid,
)


def stochastic_volatility(o: Ops) -> Target:
    """Centred model of ten years of S&P 500 returns: 2516 log volatilities, then 3 parameters."""
    returns = np.diff(gym_arrays("internal/datasets/sp500_closing_prices")["CLOSING_PRICES"])
    squared = o.const((returns - returns.mean()) ** 2)
    names = "LOG_VOLATILITY PERSISTENCE_OF_VOLATILITY MEAN_LOG_VOLATILITY WHITE_NOISE_SHOCK_SCALE"
    moments = gym_moments("stochastic_volatility_sp500", names)

    def log_prob(x: Array) -> Array:
        h, logit, mu, log_scale = x[..., :-3], x[..., -3], x[..., -2], x[..., -1]
        phi = 2 * o.exp(-o.softplus(-logit)) - 1
        prior = -20 * o.softplus(-logit) - 1.5 * o.softplus(logit) - o.log(1 + (mu / 5) ** 2)
        prior += log_scale - o.log(1 + o.exp(2 * log_scale) / 4)
        centred = h - mu[..., None]
        first = normal(o, centred[..., :1], log_scale - 0.5 * (math.log(4) + log_jacobian_of_sigmoid(o, logit)))
        rest = normal(o, centred[..., 1:] - phi[..., None] * centred[..., :-1], log_scale)
        return prior + first + rest - 0.5 * o.sum(h + squared * o.exp(-h))

    def report(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[..., :-3], 2 * sigmoid(x[..., -3:-2]) - 1, x[..., -2:-1], np.exp(x[..., -1:])], -1)

    return Target(2519, log_prob, "banded", report=report, moments=moments)


def item_response(o: Ops) -> Target:
    """400 students' abilities, 100 questions' difficulties and the mean ability: a crossed hierarchy."""
    data = gym_arrays("internal/datasets/synthetic_item_response_theory")
    asked, correct = np.zeros((2, 400, 100))
    asked[data["STUDENT_IDS"], data["QUESTION_IDS"]] = 1
    correct[data["STUDENT_IDS"], data["QUESTION_IDS"]] = data["CORRECT"]
    asked, correct = o.const(asked), o.const(correct)

    def log_prob(x: Array) -> Array:
        logits = x[..., :400, None] - x[..., None, 400:500] + x[..., 500:, None]
        prior = -0.5 * o.sum(x[..., :500] ** 2) - 0.5 * (x[..., 500] - 0.75) ** 2
        return prior + o.sum(o.sum(correct * logits - asked * o.softplus(logits)))

    names = "CENTERED_STUDENT_ABILITY QUESTION_DIFFICULTY MEAN_STUDENT_ABILITY"
    return Target(501, log_prob, "low_rank", gym_moments("synthetic_item_response_theory", names))
