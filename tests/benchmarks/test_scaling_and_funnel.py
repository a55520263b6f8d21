"""What the scaling and funnel benchmarks make of their measurements."""

import numpy as np
import pytest

from benchmarks.cost import scaling
from benchmarks.efficiency import funnel


def test_growth_is_the_ratio_of_the_large_case_to_the_small():
    small, large = scaling.GROWTH["dimension"][0]
    runs = {
        small: dict(zip(scaling.GROWING, (10, 4, 100), strict=True)),
        large: dict(zip(scaling.GROWING, (120, 36, 250), strict=True)) | {"frozen_step_us": 3, "tfp_step_us": 4},
    }
    assert scaling.growth_table(runs).endswith("\n| diagonal | dimension | 12× | 9× | 2.5× |")
    assert scaling.case_table(runs).endswith("| 3 | 4 | 0.75× |")


def test_each_case_gets_the_median_of_its_own_seeds():
    small, large = scaling.GROWTH["dimension"][0]
    measured = [(small, 9), (large, 10), (small, 1), (large, 80), (small, 2), (large, 30)]
    runs = [case._asdict() | {"memory_mb": value} for case, value in measured]
    assert scaling.medians(runs) == {small: {"memory_mb": 2}, large: {"memory_mb": 30}}


def test_exact_draws_give_the_necks_variance_within_its_standard_error():
    run = funnel.describe_neck(3 * np.random.default_rng(0).normal(size=(1000, 10, 2)))
    assert run["standard_error"] == pytest.approx(9 * (2 / 10_000) ** 0.5, rel=0.15)
    assert abs(run["variance"] - 9) < 4 * run["standard_error"]
