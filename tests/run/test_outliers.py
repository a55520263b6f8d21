"""Which chains are taken for outlier chains, and where they go."""

import numpy as np
import pytest
import tensorflow as tf
from support.problems import EFFECTS, ERRORS, quiet_sample, tfd

from entropy_hmc._core.outliers import FAR, distances, donors_of, rank_chains, spread_of

CHAINS, STEPS = 10, 40


def apart(draws):
    return np.flatnonzero(distances(list(draws.swapaxes(0, 1)), spread_of(np.concatenate(draws))) > FAR).tolist()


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


def test_neither_of_two_equal_modes_is_apart(draws):
    draws[:, ::2, 0] += 15
    assert apart(draws) == []


def test_the_donors_are_the_best_of_the_chains_that_are_no_outliers():
    is_outlier = tf.constant([True, False, False, False, False, True, False])
    ranking = rank_chains(tf.constant([30.0, 2, 5, -1, 0, 20, 1]))
    assert donors_of(is_outlier, ranking).numpy().tolist() == [3, 4, 6, 1, 3, 4, 6]


@pytest.mark.slow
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
    assert np.flatnonzero(fit.warmup_stats["rescues"][-1]).tolist() == [3]
    assert not any(text.startswith("Rescued") for text in fit.warnings)  # That mode holds 3e-7 of the mass.


@pytest.mark.slow
def test_a_low_mode_that_is_wide_enough_to_matter_is_reported_also_from_a_checkpoint_and_the_cure_shows_it(tmp_path):
    sides = tfd.MultivariateNormalDiag(np.outer([0, 300], np.ones(20)), np.outer([1, 20], np.ones(20)))
    model = tfd.JointDistributionNamed({"x": tfd.MixtureSameFamily(tfd.Categorical(probs=np.array([0.7, 0.3])), sides)})
    is_far = np.arange(10)[:, None] == 3
    options = {"initial_state": {"x": np.random.default_rng(0).normal(300.0 * is_far, 1, (10, 20))}, "num_draws": 50}
    fit, again = (quiet_sample(model, checkpoint_dir=tmp_path, **options) for _ in range(2))
    assert fit.draws["x"].max() < 10
    (text,) = [text for text in fit.warnings if text.startswith("Rescued")]
    assert "chain 3 " in text and "% of the posterior" in text and text in again.warnings
    assert quiet_sample(model, rescue_chains=False, **options).draws["x"][:, 3].min() > 100


@pytest.mark.slow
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
    assert np.flatnonzero(fit.warmup_stats["rescues"][-1]).tolist() == [3]
