"""A small model runs as a plain graph for as long as that is the quicker way."""

import numpy as np
import pytest
import tensorflow as tf
from driver.problems import assert_same_run, fit_line, fit_schools, line, quiet_sample, stopping_at

from entropy_hmc._run import compiling, program
from entropy_hmc._run import loop as run


@pytest.fixture
def built(monkeypatch):
    """For each program that the test builds, whether XLA compiles it."""
    choices, trace = [], program._trace

    def spy(*arguments):
        choices.append(arguments[4])
        return trace(*arguments)

    monkeypatch.setattr(program, "_cache", type(program._cache)())
    monkeypatch.setattr(program, "_trace", spy)
    return choices


def sample_normal(extra):
    return quiet_sample(lambda x: -tf.reduce_sum(x * x, -1) / 2 + extra(x), initial_state=np.zeros((4, 2)))


@pytest.mark.parametrize(
    ("fit", "uses_xla"),
    [
        (fit_line, False),
        (lambda: fit_line(jit_compile=True), True),
        (lambda: fit_line(line(np.linspace(0, 1, 10**5)), np.zeros(10**5)), True),
        (fit_schools, True),
        (lambda: sample_normal(lambda x: tf.linalg.logdet(tf.linalg.diag(1 + x * x)) / 10), True),
    ],
    ids=["small", "told to", "much data", "hierarchy", "a factorisation"],
)
def test_the_first_program(fit, uses_xla, monkeypatch):
    def stop(*arguments):
        raise InterruptedError(arguments[4])

    monkeypatch.setattr(program, "_cache", type(program._cache)())
    monkeypatch.setattr(program, "_trace", stop)
    with pytest.raises(InterruptedError, match=str(uses_xla)):
        fit()


def test_a_long_run_is_compiled_at_the_same_step_however_it_is_cut(built, monkeypatch, tmp_path):
    monkeypatch.setattr(compiling, "_COMPILE_SECONDS", 0.3)
    monkeypatch.setattr(compiling, "_USUAL_STEPS", 1)
    fit_line(num_draws=10, checkpoint_dir=tmp_path)
    assert built == [False]
    whole = fit_line(num_draws=400)
    assert built == [False, True]
    with stopping_at(333):
        fit_line(num_draws=400, checkpoint_dir=tmp_path)
    assert_same_run(fit_line(num_draws=400, checkpoint_dir=tmp_path), whole)


def test_an_error_that_only_a_plain_graph_raises_loses_no_run(built, monkeypatch):
    def table(x):
        """XLA clamps an index that is out of range."""
        return tf.gather(np.zeros(1), tf.cast(x[..., 0] > 2, tf.int32))

    fit = sample_normal(table)
    assert built == [False, True] and not fit.warnings
    assert np.mean(fit.draws["x"][..., 0] > 2) > 0.01
    monkeypatch.setattr(run, "CHUNK_SECONDS", 0.0)
    assert_same_run(sample_normal(table), fit)
