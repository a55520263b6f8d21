"""Telling the kinds of model apart."""

import functools
from typing import Any

import tensorflow_probability as tfp

from entropy_hmc._model.density import DensityModel
from entropy_hmc._model.distribution import DistributionModel
from entropy_hmc._model.earlier import REVISION
from entropy_hmc._model.model import Model


def build_model(
    model: Any,
    observed: Any,
    initial_state: Any,
    num_chains: int | None,
    missing: str = "refuse",
    stored: tuple[int, int] | None = None,
) -> Model:
    """Checks the user's model and data, and puts them behind one interface.

    `stored` is the revision of the supports in a checkpoint or a warm start, and its number of coordinates. Only that
    number tells the first revisions apart.
    """
    if missing not in ("refuse", "impute"):
        raise ValueError(f'`missing` must be "refuse" or "impute", not {missing!r}.')
    if isinstance(model, tfp.distributions.Distribution | tfp.experimental.distributions.JointDistributionPinned):
        build = functools.partial(DistributionModel, model, observed, initial_state, num_chains, missing == "impute")
        revision, size = stored or (REVISION, None)
        built = build(revision)
        if size not in (None, built.size) and revision <= 3 and (with_seams := build(2)).size == size:
            return with_seams
        return built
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
