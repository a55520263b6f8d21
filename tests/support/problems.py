"""Models and helpers that the driver's tests share. Equal calls share one compiled program through the cache."""

import contextlib
import warnings
from unittest import mock

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from support import kernels

import entropy_hmc as eh
from entropy_hmc._run import loop as run
from entropy_hmc._run import progress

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


@contextlib.contextmanager
def stopping_at(stop):
    """Runs take one step at a time, and are interrupted after this many."""

    def update(bar, step, records):
        if step == stop:
            raise KeyboardInterrupt

    with mock.patch.object(run, "CHUNK_SECONDS", 0.0), mock.patch.object(progress.ProgressBar, "update", update):
        yield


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


EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(errors=ERRORS):
    """The eight schools, centred."""

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        mean = yield tfd.Normal(np.float64(0), 5, name="mean")
        scale = yield tfd.LogNormal(np.float64(1), 1, name="scale")
        effects = yield tfd.Normal(mean * np.ones(8), scale, name="effects")
        yield tfd.Normal(effects, errors, name="y")

    return model


def fit_schools(**options):
    return quiet_sample(schools(), {"y": EFFECTS}, **options)


def schools_log_scale(errors=ERRORS):
    """The posterior mean and sd of the log scale, by quadrature with the mean and the effects integrated out."""
    grid = np.linspace(-6, 6, 600)
    covariances = 25 + (np.exp(2 * grid)[:, None] + errors**2)[..., None] * np.eye(8)
    squares = np.linalg.inv(covariances) @ EFFECTS @ EFFECTS
    weights = tf.nn.softmax(-((grid - 1) ** 2 + squares + np.linalg.slogdet(covariances)[1]) / 2).numpy()
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


HEADINGS = np.array([0.6, 1.4, 0.9, 1.2, 0.3])


def heading():
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        angle = yield tfd.VonMises(np.float64(0), 0.5, name="angle")
        yield tfd.Sample(tfd.VonMises(angle, 4.0), len(HEADINGS), name="y")

    return model


def centred_schools(x, effects=tfd.Normal):
    """A log density in the log scale, the mean and the effects, whose posterior reaches a scale of zero."""
    scale, errors = tf.exp(x[0]), tf.cast(ERRORS, x.dtype)
    terms = effects(x[1], scale).log_prob(x[2:]) - ((x[2:] - EFFECTS) / errors) ** 2 / 2
    return x[0] - (scale**2 + x[1] ** 2) / 50 + tf.reduce_sum(terms)


def fit_centred_schools(**options):
    return quiet_sample(centred_schools, **{"initial_state": np.linspace(-1, 1, 10), **options})


def assert_reaches_the_neck(draws):
    """The shares of the log scale's draws below its exact 0.5%, 2.5% and 50% quantiles, which are from quadrature."""
    grid, shares = np.linspace(-14, 4, 4000), np.array([0.005, 0.025, 0.5])
    covariances = 25 + (np.exp(2 * grid)[:, None] + ERRORS**2)[..., None] * np.eye(8)
    squares = np.linalg.inv(covariances) @ EFFECTS @ EFFECTS + np.exp(2 * grid) / 25
    weights = tf.nn.softmax(grid - (squares + np.linalg.slogdet(covariances)[1]) / 2).numpy()
    is_below = draws[..., None] < np.interp(shares, weights.cumsum(), grid)
    kernels.assert_mean((is_below - shares) / np.sqrt(shares * (1 - shares)), 0.0, 0.02)
