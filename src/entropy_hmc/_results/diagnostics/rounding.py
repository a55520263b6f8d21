"""The warnings that rounding swamps the log density, or cuts off the edge of a support."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._results.diagnostics.findings import Finding, Kind
from entropy_hmc._results.diagnostics.wording import listed

# Rounding enters the energy error twice. At this standard deviation it alone rejects one proposal in seven, and warm-up
# shrinks the step in vain.
MAX_NOISE = 0.25
# From here on it is a likely cause, if something else is wrong.
SUSPECT_NOISE = 0.05
# The probe's steps are this share of the chains' spread, over which the true density is all but a cubic,
_STEP_SHARE = 0.003
# and at least this many roundings of the state, so that they move it.
_STEP_ULPS = 3
_NUM_POINTS = 9
# A fourth difference removes the cubic, and multiplies the variance of independent errors by 70.
_ORDER, _GAIN = 4, 70
# A variable presses on an edge if chains move this often to within so many roundings of its extreme, though it is
# far wider than that.
_EDGE_VISITS, _EDGE_ULPS, _WIDE_ULPS = 5, 16, 1e5


def rounding_noise(log_prob: Callable[[Any], np.ndarray], state: Any) -> float:
    """The standard deviation of the log density's rounding error near `state`, a nest of [chains, ...].

    It is measured along a short line through each chain, since large terms can cancel and leave no trace in the total.
    """
    rng = np.random.default_rng(0)
    parts = [np.asarray(part) for part in tf.nest.flatten(state)]
    with np.errstate(all="ignore"):
        steps = [
            np.fmax(_STEP_SHARE * x.std(0), _STEP_ULPS * np.spacing(np.abs(x))) * rng.uniform(-2, 2, x.shape)
            for x in parts
        ]
        lines = []
        for k in range(_NUM_POINTS):
            moved = [tf.constant((x + k * step).astype(x.dtype)) for x, step in zip(parts, steps, strict=True)]
            lines.append(log_prob(tf.nest.pack_sequence_as(state, moved)))
        values = np.array(lines)
        measured = np.sqrt(np.mean(np.diff(values.astype(np.float64), _ORDER, 0) ** 2, 0) / _GAIN)
        # A huge constant term rounds the total so coarsely that the probe sees no change at all.
        noise = np.maximum(measured, np.spacing(np.abs(values[0])) / np.sqrt(12))
    return float(np.median(noise[np.isfinite(noise)])) if np.isfinite(noise).any() else 0.0


def about_rounding(noise: float, mixes_badly: bool) -> Iterator[Finding]:
    if noise > (SUSPECT_NOISE if mixes_badly else MAX_NOISE):
        yield Finding(
            Kind.ROUNDING,
            {"noise": noise},
            f"Rounding: in float32 the log density is uncertain by about {noise:.2g}, which is enough to upset which "
            "proposals are accepted. Write the model in float64, with np.float64 in the priors and the data.",
        )


@np.errstate(all="ignore")
def about_edges(draws: Mapping[str, np.ndarray], latents: Collection[str]) -> Iterator[Finding]:
    """Beyond the last number before a bound, or the least above zero, there can be mass that no chain can reach."""

    def presses(x: np.ndarray) -> bool:
        limits, is_new = np.finfo(x.dtype), x[1:] != x[:-1]
        is_near = (x[1:] > 0) & (x[1:] < limits.tiny / limits.eps)
        for extreme in (x.min((0, 1)), x.max((0, 1))):
            ulp = np.spacing(np.abs(extreme))
            is_near |= (np.abs(x[1:] - extreme) <= _EDGE_ULPS * ulp) & (x.std((0, 1)) > _WIDE_ULPS * ulp)
        return bool(((is_near & is_new).sum((0, 1)) >= _EDGE_VISITS).any())

    if names := [name for name in latents if name in draws and presses(draws[name])]:
        cure = "Write the model in float64, or sample" if draws[names[0]].dtype == np.float32 else "Sample"
        yield Finding(
            Kind.ROUNDING,
            {"names": names},
            f"Rounding: draws of {listed([repr(name) for name in names])} come as close to the edge of their "
            f"support as {draws[names[0]].dtype} can. The mass beyond is missing, which biases the fit. {cure} the "
            "logit or the logarithm as a variable of its own, or give the edge less prior weight.",
        )
