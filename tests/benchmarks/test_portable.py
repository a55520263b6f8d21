"""The parts of the portable benchmark that need no JAX."""

import numpy as np
import pytest

from benchmarks.common.errors import InputError
from benchmarks.portable import export, models, run
from benchmarks.targets.base import make_ops


def test_the_crossed_density_is_that_of_its_joint_distribution():
    target, _ = models.crossed(make_ops("tf", "float64"))
    joint, observed = export.crossed_joint("float64")

    def gap(x):
        parts = joint.log_prob_parts(*x[:3], x[3 : -models.ROWS], x[-models.ROWS :], observed["y"])
        return sum(map(np.sum, parts)) - target.log_prob(x)

    np.testing.assert_allclose(*map(gap, np.random.default_rng(0).normal(size=(2, target.dim))))


@pytest.mark.parametrize(("shift", "factor", "agrees"), [(0, 1, True), (0.15, 1, False), (0, 1.1, False)])
def test_draws_agree_unless_a_mean_or_a_variance_differs(shift, factor, agrees):
    first, second = np.random.default_rng(0).normal(size=(2, 500, 10, 20))
    second[..., 7] = shift + factor * second[..., 7]
    assert (run.standard_errors_apart(first, second) < run.MAX_STANDARD_ERRORS) == agrees


def test_a_folder_without_programs_is_refused(tmp_path):
    with pytest.raises(InputError, match="benchmarks.portable.export"):
        run.main([str(tmp_path)])
