"""Each warning, on made-up runs: that it comes with its evidence, and stays away without."""

import json
import types

import numpy as np
import pytest
import tensorflow as tf
from support.made_up import autoregressive, made_up_fit, normal
from tensorflow_probability import distributions as tfd

from entropy_hmc._results.diagnostics import advice, causes, convergence, verdict
from entropy_hmc._results.diagnostics.findings import Circumstances, Kind


def warnings_of(fit, noise=0.0, **circumstances):
    def about_density(is_bad):
        return list(causes.about_rounding(noise, is_bad))

    findings = list(verdict.about_sampling(fit, fit.stats, Circumstances(**circumstances), about_density))
    assert all(x.kind is not Kind.MODEL and json.loads(json.dumps(x.facts)) == x.facts != {} for x in findings)
    return [x.message for x in findings]


@pytest.fixture
def fit():
    draws = {"mu": normal(1000, 10, 3, seed=1), "tau": np.exp(normal(1000, 10))}
    return made_up_fit(draws, coords={"school": list("ABC")}, dims={"mu": "school"})


def test_one_bad_scalar_is_found_among_many_and_named_by_its_label(monkeypatch):
    monkeypatch.setattr(convergence, "MAX_DIAGNOSED_SCALARS", 5)
    x = normal(500, 4, 60)
    fit = made_up_fit({"fixed": np.ones((500, 4)), "x": x}, coords={"k": range(100, 160)}, dims={"x": "k"})
    assert not warnings_of(fit)
    x[:, 0, 41] += 2
    x[:, 1, 17] *= 4
    x[3, 2, 5] = np.inf
    infinite, r_hat, ess = warnings_of(fit)
    assert "x[105]" in infinite and "x[141]" in r_hat and "x[117]" in r_hat and "x[141]" in ess
    assert "float64" not in infinite
    assert warnings_of(made_up_fit({"x": x[:3]}))[0].startswith("Too few draws")


def test_an_r_hat_that_chance_explains_raises_no_alarm_but_the_same_value_from_a_shift_does():
    slow = made_up_fit({"x": autoregressive([0.75] * 200, 1000, 4)})
    assert 1.01 < slow.summary()["r_hat"].max() < 1.02 and not warnings_of(slow)
    shifted = made_up_fit({"x": normal(1000, 4) + [0, 0, 0, 0.36]})
    assert 1.01 < shifted.summary()["r_hat"].max() < 1.02 and warnings_of(shifted)[0].startswith("R-hat")


def test_scattered_divergences_are_reported_only_if_many(fit):
    fit.stats["has_divergence"][::250] = True
    assert not warnings_of(fit)
    fit.stats["has_divergence"][::50] = True
    (text,) = warnings_of(fit)
    assert text.startswith("Divergences: 200 of 10000") and "start most often" not in text


def test_a_few_divergences_that_repeat_are_reported_with_the_place_where_they_start(fit):
    starts = np.argwhere((fit.draws["mu"][..., 1] > 3) & (np.arange(1000) < 999)[:, None])
    for step, chain in starts:
        fit.stats["has_divergence"][step : step + 2, chain] = True
    (text,) = warnings_of(fit)
    assert len(starts) < 25 and "start most often where mu[B] is above 1.2" in text and "tau is" not in text


def test_a_lone_divergence_counts_beside_poor_mixing(fit):
    fit.stats["has_divergence"][5, 5] = True
    fit.draws["tau"][:, 0] *= 9
    assert warnings_of(fit)[-1].startswith("Divergences: 1 of")


def test_a_tail_that_accepts_little_is_named(fit):
    fit.stats["accept_prob"][fit.draws["tau"] < 0.15] = 0.05
    (text,) = warnings_of(fit)
    assert text.startswith("Sticky tail: only 5% of proposals are accepted where tau is below 0.1")


@pytest.mark.parametrize(
    ("circumstances", "advised", "not_advised"),
    [
        ({}, "any centred", "reparameterize"),
        ({"centred": tuple}, "less prior weight", "centre"),
        ({"centred": lambda: ["a"], "recentred": ["a"]}, "less prior weight", "centre"),
        ({"centred": lambda: ["a", "b"], "recentred": ["a"]}, "Write 'b' in non-centred", "'a'"),
        ({"centred": lambda: ["a"], "reparameterize": False}, "'a' with reparameterize=True", "non-centred"),
    ],
)
def test_what_is_done_already_is_not_advised(fit, circumstances, advised, not_advised):
    fit.stats["has_divergence"][:9, 0] = True
    (text,) = warnings_of(fit, **circumstances)
    assert advised in text and not_advised not in text


@pytest.mark.parametrize(
    ("name", "where", "value", "start"),
    [
        ("accept_prob", np.s_[:, 2], 0.01, "Stuck chains: chain 2 "),
        ("is_capped", np.s_[:500], True, "Capped trajectories: 50%"),
        ("energy", np.s_[:, 3], autoregressive([0.98], 1000, 1).ravel(), "Low E-BFMI: it is below 0.2 in chain 3,"),
    ],
)
def test_each_kind_of_bad_step_has_its_warning(fit, name, where, value, start):
    fit.stats[name][where] = value
    (text,) = warnings_of(fit)
    assert text.startswith(start)


@pytest.mark.parametrize(
    ("trials", "dtype", "is_swamped"), [(3e7, np.float32, True), (3e3, np.float32, False), (3e7, np.float64, False)]
)
def test_rounding_is_measured_though_large_terms_cancel(trials, dtype, is_swamped):
    def log_prob(logits):
        return tfd.Binomial(dtype(trials), logits=logits).log_prob(dtype(0.4 * trials)).numpy()

    state = tf.constant(np.log(0.4 / 0.6) + normal(10) / np.sqrt(0.24 * trials), dtype)
    noise = causes.rounding_noise(log_prob, state.numpy())
    assert noise > causes.MAX_NOISE if is_swamped else noise < causes.SUSPECT_NOISE / 10


def test_a_huge_constant_is_rounding_and_a_kink_is_not():
    state = normal(10, 50).astype(np.float32)
    assert causes.rounding_noise(lambda state: -np.abs(state).sum(1), state) < causes.SUSPECT_NOISE / 10
    assert causes.rounding_noise(lambda state: np.float32(1e8) - np.abs(state).sum(1), state) > 2


def test_slight_rounding_is_reported_only_beside_other_trouble():
    fit = made_up_fit({"x": normal().astype(np.float32)})
    assert not warnings_of(fit, noise=0.1) and "float64" in warnings_of(fit, noise=1.0)[0]
    fit.draws["x"][:, 0] += 3
    assert warnings_of(fit, noise=0.1)[0].startswith("Rounding")


def test_a_warm_up_that_has_not_settled_on_some_replica_has_its_warning():
    settled, unsettled = (types.SimpleNamespace(adaptation=types.SimpleNamespace(is_settled=x)) for x in (True, False))
    assert not list(advice.about_warm_up([settled, settled], 500, is_fresh_flow=False))
    (finding,) = advice.about_warm_up([settled, unsettled], 500, is_fresh_flow=False)
    assert "not settled" in finding.text


def test_chains_that_disagree_for_good_are_not_told_to_draw_more():
    ordered = normal(500, 4, 2) + [0, 20]
    ordered[:, 1] = ordered[:, 1, ::-1]
    assert "'mu' in different orders, which is label switching" in warnings_of(made_up_fit({"mu": ordered}))[0]
    apart = made_up_fit({"mu": normal(500, 4) + [0, 0, 0, 20]})
    apart.stats["target_log_prob"][:, 3] -= 30
    texts = warnings_of(apart)
    assert "chain 3 stayed elsewhere, at a mean log density of -30" in texts[0] and "initial_state" in texts[0]
    apart.stats["accept_prob"][:, 3] = 0
    assert not any("num_draws" in text for text in texts + warnings_of(apart))
    assert "chain 3 stayed elsewhere" in warnings_of(apart)[0]
    apart.stats["accept_prob"][:, 0] = 0
    assert "Some are stuck" in warnings_of(apart)[0]


def test_mass_that_rounds_to_an_edge_is_not_called_harmless():
    fit = made_up_fit({"share": np.minimum(np.random.default_rng(0).beta(1, 0.1, (500, 4)), 1 - 1e-7).astype("f4")})
    fit.stats["has_divergence"][::20] = True
    texts = warnings_of(fit, latents=["share"])
    assert "'share'" in texts[0] and "float64" in texts[0] and not any("harmless" in text for text in texts)
