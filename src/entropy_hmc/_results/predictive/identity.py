"""Whether a model still gives the densities that it gave when it was fitted."""

from collections.abc import Collection
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._machine import SUM_ULPS
from entropy_hmc._model.check.recorded import SLACK
from entropy_hmc._model.check.reference import WHOLE_MODEL
from entropy_hmc._model.families import is_fixed
from entropy_hmc._model.observed import fill_gaps, pack
from entropy_hmc._model.walk import walk
from entropy_hmc._nests import flatten_named
from entropy_hmc._results.predictive import roles
from entropy_hmc._results.predictive.draw import gaps_of_terms
from entropy_hmc._results.predictive.roles import Arrays, gaps_of, unpin
from entropy_hmc._results.record import Probe


def changed_parts(model: Any, observed: Arrays, probe: Probe | None, among: Collection[str] | None = None) -> list[str]:
    """Those of the fit's parts whose term is another one at the probe. By default all count."""
    if probe is None or not (among := probe.terms.keys() & (probe.terms if among is None else among)):
        return []
    distribution, pins = unpin(model)
    known, terms = {**observed, **pins, **probe.values}, {}

    def visit(name: str, part: tfd.Distribution) -> Any:
        keys = flatten_named(part.dtype, name)
        if not keys.keys() <= known.keys():
            return part.mean() if is_fixed(part) else roles.without_nan(part)[0].sample(seed=(0, 0))
        if name in known and gaps_of(data := np.asarray(known[name])).any():
            value = pack(name, part, {name: fill_gaps(name, part, data)})
            term = roles.pointwise_log_prob(part, value)
            terms[name] = tf.where(gaps_of_terms(data, term.shape.rank), tf.zeros_like(term), term)
            return value
        value = pack(name, part, known)
        if name in among:
            terms[name] = part.log_prob(value)
        return value

    try:
        value = walk(distribution, visit)
        if WHOLE_MODEL in among:
            terms[WHOLE_MODEL] = distribution.log_prob(value)
    except (ValueError, IndexError, tf.errors.InvalidArgumentError):  # It has other shapes.
        return sorted(among - terms.keys())

    def differs(term: np.ndarray, recorded: float) -> bool:
        rounding = SUM_ULPS * np.finfo(term.dtype).eps * np.abs(term).sum(dtype=float)
        return not abs(term.sum(dtype=float) - recorded) <= SLACK + np.nan_to_num(rounding, posinf=0)

    return [name for name, term in terms.items() if name in among and differs(np.asarray(term), probe.terms[name])]
