"""What a long-lived or limited process can count on."""

import multiprocessing
import pathlib
import sys

import numpy as np
import pytest
from support.made_up import made_up_fit, normal
from support.problems import fit_line
from tensorflow_probability import distributions as tfd

import entropy_hmc as eh

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="It forks, and reads /proc.")


def refuses():
    with pytest.raises(RuntimeError, match="spawn"):
        fit_line()


def test_a_fit_after_a_fork_is_refused_and_does_not_hang():
    eh.sample_prior(tfd.Normal(0.0, 1), num_draws=1)
    child = multiprocessing.get_context("fork").Process(target=refuses)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_predicting_again_maps_no_more_code():
    joint = tfd.JointDistributionNamed(
        {
            "drift": tfd.Normal(np.float64(0), 1),
            "y": lambda drift: tfd.MarkovChain(tfd.Normal(drift, 1), lambda _, x: tfd.Normal(x + drift, 1), 9),
        }
    )
    fit, counts = made_up_fit({"drift": normal(5, 2)}, joint, {"y": np.zeros(9)}), []
    for _ in range(4):
        fit.predict()
        counts.append(pathlib.Path("/proc/self/maps").read_text().count("r-xp"))
    assert counts[-1] == counts[0]


@pytest.mark.parametrize(("size", "num_draws"), [(10**9, 1), (2000, 10**5)])
def test_the_limit_of_the_process_is_heeded_before_allocating(size, num_draws, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (2 * 10**9, -1))
    with pytest.raises(ValueError, match="this process can have 2.0 GB"):
        eh.sample(tfd.Sample(tfd.Normal(0.0, 1), size), num_draws=num_draws)
