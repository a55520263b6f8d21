"""The mass of the region that a chain was taken from, on densities whose masses are known."""

import numpy as np
import pytest
from scipy import special, stats

from entropy_hmc._results.diagnostics.modes import Landscape, about_rescues

DIM = 6
DRAWS = np.random.default_rng(0).normal(size=(10, DIM))


def two_gaussians(weight, covariance, distance=40.0):
    parts = [stats.multivariate_normal(np.zeros(DIM)), stats.multivariate_normal(np.full(DIM, distance), covariance)]

    def density(rows):
        terms = np.array([np.atleast_1d(part.logpdf(rows)) for part in parts]) + np.log([[1 - weight], [weight]])
        slopes = np.array([np.linalg.solve(part.cov, (part.mean - rows).T).T for part in parts])
        return special.logsumexp(terms, 0), (special.softmax(terms, 0)[..., None] * slopes).sum(0)

    return Landscape(density, DRAWS)


COVARIANCES = {
    "alike": np.eye(DIM),
    "wide and low": 100 * np.eye(DIM),
    "narrow and high": 0.01 * np.eye(DIM),
    "correlated": 0.01 * np.eye(DIM) + 9,
}


@pytest.mark.parametrize("weight", [1e-7, 0.01, 0.5])
@pytest.mark.parametrize("shape", COVARIANCES)
def test_the_share_of_a_second_mode_is_found_from_a_point_on_the_way_to_it(shape, weight):
    share = two_gaussians(weight, COVARIANCES[shape], 200.0).share(200 + np.arange(DIM) * 5.0)
    # The level of ten draws has a standard error of 0.7 nats.
    assert abs(special.logit(share) - special.logit(weight)) < 2.1


@pytest.mark.parametrize(("top", "share"), [(0.0, 0.0), (30.0, np.nan)])
def test_a_point_without_a_gradient_is_judged_by_the_way_to_the_draws(top, share):
    def density(rows):
        is_far = rows[:, :1] > 20
        offsets = rows - top * is_far
        return -np.square(offsets).sum(1) / 2, np.where(is_far, np.nan, -offsets)

    np.testing.assert_equal(Landscape(density, DRAWS).share(np.full(DIM, 30.0)), share)


def test_a_chain_that_was_on_its_way_to_the_draws_left_nothing_behind():
    assert two_gaussians(0.5, np.eye(DIM)).share(np.full(DIM, -300.0)) == 0


@pytest.mark.parametrize("start", [(-12.0, 1.0), (9.0, 500.0), (-8.0, 0.0)])
def test_the_neck_and_the_mouth_of_a_funnel_are_no_modes(start):
    def density(rows):
        scale, effects = rows[:, 0], rows[:, 1:]
        squares, precision = np.square(effects).sum(1), np.exp(-2 * scale)
        slopes = [-scale - (DIM - 1) + squares * precision, -effects * precision[:, None]]
        return -(scale**2) / 2 - (DIM - 1) * scale - squares * precision / 2, np.column_stack(slopes)

    draws = np.column_stack([DRAWS[:, 0], DRAWS[:, 1:] * np.exp(DRAWS[:, :1])])
    assert Landscape(density, draws).share(np.array([start[0], *[start[1]] * (DIM - 1)])) == 0


def test_only_a_share_that_matters_or_is_unknown_is_reported():
    assert not list(about_rescues({1: [0.0, 1e-7], 2: [0.0]}))
    (finding,) = about_rescues({1: [0.0, 0.031], 2: [1e-7], 4: [np.nan]})
    assert finding.facts == {"chains": [1, 4]}
    assert "3.1% of the posterior" in finding.text
