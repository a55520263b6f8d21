"""Which chains are taken for outlier chains, and where they go."""

import numpy as np
import pytest
from support.problems import EFFECTS, ERRORS, quiet_sample, tfd

from entropy_hmc._run.outliers import are_apart, chain_heights, donors_for

CHAINS, STEPS = 10, 40
OWNERS = np.tile(np.arange(CHAINS), STEPS)


def apart(draws):
    return np.flatnonzero(are_apart(draws.reshape(-1, draws.shape[-1]), OWNERS)).tolist()


@pytest.fixture
def draws():
    return np.random.default_rng(0).normal(size=(STEPS, CHAINS, 3))


def test_a_minority_that_stays_far_off_is_apart(draws):
    draws[:, 2, 0] += 15
    draws[:, 7, 1] -= 15
    assert apart(draws) == [2, 7]


def test_a_chain_that_has_come_from_the_bulk_is_in_a_tail_and_not_apart(draws):
    draws[:-3, 2, 0] += 15
    assert apart(draws) == []


def test_a_few_draws_prove_nothing(draws):
    draws[:, 2, 0] += 15
    assert not are_apart(draws[:5].reshape(-1, 3), OWNERS[: 5 * CHAINS]).any()


def test_neither_of_two_equal_modes_is_apart(draws):
    draws[:, ::2, 0] += 15
    assert apart(draws) == []


def test_each_chain_is_judged_by_the_mean_of_its_own_draws():
    values = np.array([[1.0, 10, 3, 20, 5], [0, 1, 0, 3, 0]])
    assert chain_heights(values, np.array([0, 1, 0, 1, 0])).tolist() == [[-6, 6], [-1, 1]]


def test_only_a_chain_that_is_both_apart_and_low_is_moved_and_never_to_one_that_is_apart():
    is_apart = np.array([[True, True, False, False, False, True, False]])
    heights = np.array([[-30.0, 9, -40, 1, 0, -20, -1]])
    assert donors_for(is_apart, heights, 5).tolist() == [[3, -1, -1, -1, -1, 4, -1]]


def test_a_chain_in_a_mode_too_shallow_for_the_kernel_to_notice_joins_the_others():
    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        sides = tfd.Normal(np.array([-20.0, 20]), 1)
        yield tfd.MixtureSameFamily(tfd.Categorical(logits=np.array([-15.0, 0])), sides, name="side")
        scale = yield tfd.LogNormal(np.float64(1), 1, name="scale")
        yield tfd.Normal((yield tfd.Normal(np.zeros(8), scale, name="effects")), ERRORS, name="y")

    start = {"side": np.where(np.arange(10) == 3, -20.0, 20)}
    fit = quiet_sample(model, {"y": EFFECTS}, initial_state=start, num_draws=50, preconditioner="diagonal")
    assert fit.draws["side"].min() > 0
    assert any(text.startswith("Rescued") and "chain 3 " in text for text in fit.warnings)


def test_a_stray_effect_that_has_widened_its_own_scale_joins_the_others():
    """The data tell each effect but for its sign. In the non-centred form both signs have nearly one density."""
    y = (3 + np.random.default_rng(0).normal(0, 0.8, 12)) ** 2

    @tfd.JointDistributionCoroutineAutoBatched
    def model():
        mean = yield tfd.Normal(np.float64(3), 1, name="mean")
        scale = yield tfd.HalfNormal(np.float64(2), name="scale")
        yield tfd.Normal((yield tfd.Normal(mean + np.zeros(12), scale, name="effects")) ** 2, 0.3, name="y")

    effects, scale = np.tile(np.sqrt(y), (10, 1)), np.full(10, 0.6)
    effects[3, 0], scale[3] = -effects[3, 0], 1.7
    start = {"mean": effects.mean(1), "scale": scale, "effects": effects}
    fit = quiet_sample(model, {"y": y}, initial_state=start, num_draws=50, preconditioner="diagonal")
    assert fit.draws["effects"].min() > 0
    assert any(text.startswith("Rescued") and "chain 3 " in text for text in fit.warnings)
