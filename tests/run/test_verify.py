"""Each rewrite of a model is broken on purpose. The run must do without it and be right, or refuse by name."""

import copy
import platform
import warnings

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special
from support.problems import EFFECTS, LIGHT, Y, assert_moments, line, quiet_sample, schools

from entropy_hmc._graph.tracing import Reused
from entropy_hmc._model import densities, layout, walk
from entropy_hmc._model.centring import sites
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.centring.elements import Elements
from entropy_hmc._model.check.reference import Reference
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._run import program
from entropy_hmc._run.loop import Run
from entropy_hmc.drop_in import fit_with_hmc, windowed_adaptive_nuts

tfd, tfb = tfp.distributions, tfp.bijectors
ZERO, ONE = np.float64(0), np.float64(1)
TINY = {"num_draws": 10, "num_chains": 4, **LIGHT}


def test_a_wrong_jacobian_of_the_diagonal_centring_is_caught(monkeypatch):
    forward = Elements.forward
    monkeypatch.setattr(Elements, "forward", lambda self, u, sites: (forward(self, u, sites)[0], -u * u / 3))
    monkeypatch.setattr("entropy_hmc._model.centring.structure.MAX_DENSE_EFFECTS", 0)
    with pytest.warns(RuntimeWarning, match="without automatic centring"):
        fit = quiet_sample(schools(), {"y": EFFECTS}, **TINY)
    assert not fit.learning.sites


@pytest.mark.slow
def test_a_wrong_jacobian_of_the_closed_form_is_caught_though_it_is_right_at_the_starts(monkeypatch):
    forward = sites.Blocks.forward

    def broken(self, u, sites):
        placed = forward(self, u, sites)
        return placed._replace(log_jacobian=2 * placed.log_jacobian)

    monkeypatch.setattr(sites.Blocks, "forward", broken)
    with pytest.warns(RuntimeWarning, match="without automatic centring"):
        fit = quiet_sample(schools(), {"y": EFFECTS}, **TINY | {"num_adaptation_steps": 100})
    assert not fit.learning.sites


@pytest.mark.slow
def test_wrong_values_of_a_recentred_model_are_caught(monkeypatch):
    outputs = Centring.outputs
    monkeypatch.setattr(Centring, "outputs", lambda *x: tf.nest.map_structure(lambda y: 2 * y, outputs(*x)))
    with pytest.warns(RuntimeWarning, match="without automatic centring.*the values of 'mean'"):
        quiet_sample(schools(), {"y": EFFECTS}, jit_compile=False, **TINY)


def halved(function):
    return lambda *arguments: function(*arguments) / 2


def test_a_wrong_cheaper_density_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(densities, "_normals_of_one_scale", halved(densities._normals_of_one_scale))
    with pytest.raises(ValueError, match="cannot be sampled, since for 'y'"):
        quiet_sample(line(), {"y": Y}, **TINY)


def test_a_wrong_mask_of_gaps_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(layout, "log_prob_terms_around", lambda _, part, value: part.log_prob(value))
    with pytest.raises(ValueError, match="cannot be sampled, since for 'y'"):
        quiet_sample(line(), {"y": np.where(Y > 3, np.nan, Y)}, missing="impute", **TINY)


def test_a_wrong_walk_is_refused_by_name(monkeypatch):
    graph = walk._graph
    monkeypatch.setattr(walk, "_graph", lambda joint: [(name, parents[:1]) for name, parents in graph(joint)])
    makers = [tfd.Normal(0.0, 1.0), tfd.Normal(0.0, 1.0), lambda *x: tfd.Normal(sum(x), 1.0, name="y")]
    with pytest.raises(ValueError, match="cannot be sampled, since for 'y'"):
        quiet_sample(tfd.JointDistributionSequential(makers), {"y": 3}, **TINY)


def test_a_wrong_gradient_of_a_root_is_reported(monkeypatch):
    def overriding():
        return tf.compat.v1.get_default_graph().gradient_override_map({"Sqrt": "Square"})

    monkeypatch.setattr("entropy_hmc._graph.vectorise.safe_roots", overriding)
    fit = quiet_sample(lambda x: -3 * tf.sqrt(1 + x * x), initial_state=ONE, **TINY)
    assert any(text.startswith("The gradient that the sampler used") for text in fit.warnings)


class Careless(tfb.Exp):
    def _forward_log_det_jacobian(self, x):
        return 2 * x


class Rate(tfd.Gamma):
    def _default_event_space_bijector(self):
        return Careless()


def with_a_wrong_jacobian():
    def parts():
        mean = yield tfd.Normal(ZERO, 1, name="mean")
        effects = yield tfd.Normal(mean, np.ones(3), name="effects")
        yield Rate(2 * ONE, tf.exp(effects), name="rates")

    return tfd.JointDistributionCoroutineAutoBatched(parts)


def test_a_wrong_jacobian_is_refused_by_name_and_not_blamed_on_the_centring():
    with warnings.catch_warnings(), pytest.raises(ValueError, match="cannot be sampled, since for 'rates'"):
        warnings.simplefilter("error", RuntimeWarning)
        quiet_sample(with_a_wrong_jacobian(), **TINY)


def test_shares_that_are_lost_in_rounding_beside_the_largest_raise_no_alarm():
    model = tfd.JointDistributionNamed({"shares": tfd.Sample(tfd.Dirichlet([0.3, 0.3, 0.3]), 2)})
    shares = quiet_sample(model, num_draws=500, **LIGHT | {"num_adaptation_steps": 100}).draws["shares"]
    assert shares.dtype == np.float32 and shares.min() < 1e-8


@pytest.fixture
def xla_is_wrong_far_out(monkeypatch):
    """Whatever is compiled gains one nat beyond two standard deviations."""

    def broken(model, num_replicas, sites=(), kept=None, jit_compile=False):
        wrong = copy.copy(model)
        wrong.log_prob = lambda x, *inputs: model.log_prob(x, *inputs) + tf.cast(x[:, 0] > 2, x.dtype)
        return TracedModel(wrong if jit_compile else model, num_replicas, sites, kept, jit_compile)

    monkeypatch.setattr(program, "traced_once", broken)
    monkeypatch.setattr(program, "_programs", Reused())


def test_a_fault_of_the_compiled_program_in_one_tail_is_caught(xla_is_wrong_far_out):
    with pytest.warns(RuntimeWarning, match="without XLA"):
        fit = quiet_sample(tfd.Normal(np.zeros(2), 1), initial_state=np.zeros(2), num_draws=300, **LIGHT)
    assert_moments(fit, "x", [0, 0], [1, 1])


def test_a_checkpoint_of_such_draws_is_never_taken_for_sound(xla_is_wrong_far_out, tmp_path):
    options = {"initial_state": np.zeros(2), "checkpoint_dir": tmp_path, **LIGHT}
    with pytest.raises(ValueError, match="cannot be trusted.*jit_compile=False"):
        quiet_sample(tfd.Normal(np.zeros(2), 1), num_draws=300, **options)
    assert quiet_sample(tfd.Normal(np.zeros(2), 1), num_draws=300, **options).warnings[0].startswith("Wrong density")
    with pytest.raises(ValueError, match="cannot be continued"):
        quiet_sample(tfd.Normal(np.zeros(2), 1), num_draws=400, **options)


def overflows(x):
    """On x86 a float that is too large becomes the least integer, and under XLA the greatest."""
    return tf.cast(tf.cast(1e10 * (1 + x * x), tf.int32) > 0, x.dtype)


differs_under_xla = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="It needs x86.")


@differs_under_xla
def test_a_model_that_xla_itself_computes_otherwise_is_sampled_without_it():
    with pytest.warns(RuntimeWarning, match="without XLA"):
        fit = quiet_sample(lambda x: -((x - 3 * overflows(x)) ** 2) / 2, initial_state=0.0, num_draws=200, **LIGHT)
    assert_moments(fit, "x", 0, 1)


def test_an_error_in_the_last_check_marks_the_draws_and_loses_none(monkeypatch):
    finish = Run.finish

    def then_break(*arguments):
        finish(*arguments)
        monkeypatch.setattr(Reference, "__call__", lambda *_, **__: 1 / 0)

    monkeypatch.setattr(Run, "finish", then_break)
    fit = quiet_sample(line(), {"y": Y}, **TINY)
    assert len(fit.draws["noise"]) == 10 and fit.warnings[-1].startswith("Unchecked draws: ZeroDivisionError")


@pytest.mark.parametrize("where", ["_run.verify.fault_of_draws", "_run.assemble.find_learning"])
def test_ctrl_c_after_the_last_step_does_the_same(where, monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(f"entropy_hmc.{where}", interrupt)
    fit = quiet_sample(line(), {"y": Y}, **TINY)
    assert len(fit.draws["noise"]) == 10 and fit.warnings[-1].startswith("Unchecked draws: Ctrl-C")


def test_a_mask_that_moves_with_the_parameter_is_each_chains_own():
    marks = np.float32([-2.5, -2, 2, 2.5])

    def log_prob(threshold):
        return -0.5 * threshold**2 + 0.25 * tf.reduce_sum(tf.boolean_mask(marks, marks < threshold))

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        fit = quiet_sample(log_prob, initial_state=0.0, num_draws=200, **LIGHT)
    x = fit.draws["x"]
    np.testing.assert_allclose(fit.stats["target_log_prob"], -x * x / 2 + (marks < x[..., None]) @ marks / 4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("num_adaptation_steps", [0, 500], ids=["as a batch", "after the warm-up of sample"])
def test_the_windowed_drop_in_refuses_a_wrong_jacobian(num_adaptation_steps):
    with pytest.raises(ValueError, match="cannot be sampled"):
        windowed_adaptive_nuts(
            5, with_a_wrong_jacobian(), n_chains=4, num_adaptation_steps=num_adaptation_steps, seed=(0, 1)
        )


@pytest.mark.slow
@differs_under_xla
def test_the_windowed_drop_in_does_without_xla_where_that_is_wrong():
    joint = tfd.JointDistributionNamed({"x": tfd.Normal(0.0, 9.0), "y": lambda x: tfd.Normal(x - overflows(x), 0.1)})
    with pytest.warns(RuntimeWarning, match="without XLA"):
        draws, _ = windowed_adaptive_nuts(200, joint, n_chains=[4, 2], seed=(0, 1), y=np.zeros(2, "f4"))
    assert abs(np.mean(draws["x"])) < 4.5 * 0.1 / np.sqrt(200)


@pytest.mark.slow
def test_the_series_drop_in_refuses_a_wrong_jacobian():
    series = np.float32([1, 2, 1, 3])
    model = tfp.sts.LocalLevel(observed_time_series=series)
    model.parameters[0] = model.parameters[0]._replace(bijector=Careless())
    with pytest.raises(ValueError, match="cannot be sampled"):
        fit_with_hmc(tfp.sts.Sum([model], observed_time_series=series), series, 20, seed=(0, 1))


@pytest.mark.slow
def test_a_million_rows_in_float32_raise_no_alarm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1_000_000).astype("f4")
    y = rng.random(len(x)) < special.expit(0.5 * x)
    joint = tfd.JointDistributionNamed({"b": tfd.Normal(0.0, 2.0), "y": lambda b: tfd.Bernoulli(b * x)})
    options = {"num_draws": 5, "num_adaptation_steps": 20, "max_leapfrog_steps": 2, "num_chains": 4}
    for jit_compile in (None, False):
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            fit = quiet_sample(joint, {"y": y}, jit_compile=jit_compile, **options)
        assert not any(text.startswith(("Unchecked", "The gradient that")) for text in fit.warnings)
