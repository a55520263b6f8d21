"""Simulation-based calibration (Talts et al., 2018): from prior draws, through the sampler, to ranks and warnings."""

import numpy as np
import pytest
from scipy import stats
from support.problems import quiet_sample
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh

NUM_FITS = 40
# Over the five tests below, a sound sampler fails about one run in a thousand.
LEAST_P_VALUE = 1e-3 / 5


@tfd.JointDistributionCoroutine
def hierarchy():
    mu = yield tfd.Normal(0.0, 1.0, name="mu")
    tau = yield tfd.HalfNormal(1.0, name="tau")
    z = yield tfd.Normal([0.0] * 6, 1.0, name="z")
    theta = yield tfd.Deterministic(mu + tau * z, name="theta")
    yield tfd.Normal(theta, 0.7, name="y")


def quantities(values, y):
    """The misfit shows a sampler that ignores the data, which the ranks of parameters cannot."""
    misfit = ((values["theta"] - y) ** 2).sum(-1)
    return np.stack([values["mu"], values["tau"], values["z"][..., 0], values["theta"][..., 1], misfit], -1)


@pytest.mark.slow
def test_ranks_are_uniform_and_few_fits_warn():
    prior = eh.sample_prior(hierarchy, num_draws=NUM_FITS, seed=0)
    ranks, warned = [], []
    for index, y in enumerate(prior["y"]):
        fit = quiet_sample(hierarchy, {"y": y}, seed=index, jit_compile=True)
        truth = quantities({name: x[index] for name, x in prior.items()}, y)
        ranks.append((quantities(fit.draws, y) < truth).mean((0, 1)))
        warned.extend(fit.warnings[:1])
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > LEAST_P_VALUE
    assert len(warned) <= NUM_FITS // 10, warned
