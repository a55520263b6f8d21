"""Telling the kinds of model apart."""

from typing import Any

import tensorflow_probability as tfp

from entropy_hmc._model.density import DensityModel
from entropy_hmc._model.distribution import DistributionModel
from entropy_hmc._model.model import Model
from entropy_hmc._model.supports import Innermost, innermost_support


def build_model(
    model: Any,
    observed: Any,
    initial_state: Any,
    num_chains: int | None,
    missing: str = "refuse",
    innermost: Innermost = innermost_support,
) -> Model:
    """Checks the user's model and data, and puts them behind one interface."""
    if missing not in ("refuse", "impute"):
        raise ValueError(f'`missing` must be "refuse" or "impute", not {missing!r}.')
    if isinstance(model, tfp.distributions.Distribution | tfp.experimental.distributions.JointDistributionPinned):
        return DistributionModel(model, observed, initial_state, num_chains, missing == "impute", innermost)
    if not callable(model) and isinstance(model, tfp.sts.StructuralTimeSeries):
        raise TypeError(
            "`model` is a structural time series, which is no distribution. Fit it with "
            "entropy_hmc.drop_in.fit_with_hmc(model, series), whose draws feed tfp.sts.forecast, or pass "
            "model.joint_distribution(series) to sample()."
        )
    if not callable(model):
        raise TypeError(f"`model` must be a TFP distribution or a log density function, not a {type(model).__name__}.")
    if initial_state is None:
        raise ValueError(
            "A log density function needs `initial_state`. If this function yields distributions, decorate it with "
            "@tfd.JointDistributionCoroutine."
        )
    if observed is not None:
        raise ValueError("`observed` is for joint distributions. A log density function holds its own data.")
    return DensityModel(model, initial_state, num_chains)
