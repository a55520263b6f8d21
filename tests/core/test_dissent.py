"""A few chains in another mode do not steer the step."""

from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import standard_normal, starts

import entropy_hmc as eh
from entropy_hmc._core.learners.step_size import _dissents
from entropy_hmc._core.schedule import Clock


@pytest.mark.parametrize(("num_far", "step", "expected"), [(2, 300, 2), (6, 300, 0), (2, 100, 0)])
def test_only_a_minority_dissents_and_only_once_it_can_no_longer_be_rescued(num_far, step, expected):
    state = starts(10, 3)
    learning = eh.EntropyAdaptiveHMC(standard_normal, 0).bootstrap_results(state).adaptation.learning
    position = learning.centre + learning.factor.apply(tf.constant(20.0 * (np.arange(10)[:, None] < [num_far, 0, 0])))
    info = SimpleNamespace(
        before=SimpleNamespace(learning=learning),
        point=SimpleNamespace(position=position),
        clock=Clock(tf.constant(step), tf.constant(500), tf.float64),
    )
    np.testing.assert_array_equal(_dissents(info), np.arange(10) < expected)
