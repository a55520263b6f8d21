"""Models and helpers that the driver's tests share. Equal calls share one compiled program through the cache."""

import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh

tfd = tfp.distributions

# The kernel options that compile fastest, for tests that are about the driver.
LIGHT = {"preconditioner": "diagonal", "num_leapfrog_steps": 3, "num_adaptation_steps": 62}

X = np.linspace(-1, 2, 12)
Y = 1 + 2 * X + np.cos(7 * X)


def line(x=X, prior_scale=3.0):
    """A regression with a constrained variable."""

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        weights = yield tfd.Normal(np.zeros(2), prior_scale, name="weights")
        noise = yield tfd.LogNormal(np.float64(0), 1, name="noise")
        yield tfd.Normal(weights[0] + weights[1] * x, noise, name="y")

    return model


def quiet_sample(model, observed=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return eh.sample(model, observed, **{"seed": 0, "progress": False, **options})


def fit_line(model=None, y=Y, **options):
    return quiet_sample(model or line(), {"y": y}, **{"num_draws": 100, "num_chains": 4, **LIGHT, **options})


def assert_same_run(fit, expected):
    for field in ("draws", "stats", "warmup_stats", "learning"):
        tf.nest.map_structure(np.testing.assert_array_equal, getattr(fit, field), getattr(expected, field))


def assert_moments(fit, name, mean, sd, reference_ess=np.inf):
    """Allows 4.5 standard errors, for a false alarm on one scalar in 100,000."""
    table = fit.summary()
    rows = table[[label.split("[")[0] == name for label in table.index]]
    assert len(rows) == np.size(mean)
    for column, expected in (("mean", np.ravel(mean)), ("sd", np.ravel(sd))):
        error = np.sqrt(rows[f"mcse_{column}"].fillna(0) ** 2 + np.ravel(sd) ** 2 / reference_ess)
        np.testing.assert_array_less(np.abs(rows[column] - expected), 4.5 * error + 1e-9)
        np.testing.assert_array_less(error, 0.1 * np.ravel(sd) + 1e-9)
