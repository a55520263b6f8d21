"""Holding what a run recorded against the reference, and finding what to do without if they differ."""

from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._model.check.comparison import DENSITY, GRADIENT, Recorded
from entropy_hmc._model.distribution import DistributionModel
from entropy_hmc._model.model import Model
from entropy_hmc._model.rewrites import Misread, WrongDensity, what_changed
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._run.engines import Engine
from entropy_hmc._run.kept import CHECKED_CHAINS, joined
from entropy_hmc._run.loop import Run

_WRONG_GRADIENT = (
    "The gradient that the sampler used is not that of the model's density. The draws are right, but the chains may "
    "crawl. Look for tf.stop_gradient or a wrong tf.custom_gradient in a bijector or a bound."
)


def verify_start(run: Run) -> None:
    """Raises `Misread` if the run would be right without some rewrite, and `WrongDensity` if it would not."""
    recorded = joined(run.first_proposals().at(np.s_[:CHECKED_CHAINS]), run.present().at(np.s_[:1]))
    if fault := run.model.comparison(run.state()[1]).mismatch(recorded):
        _blame(run, recorded, fault)


def verify_draws(run: Run) -> None:
    """Likewise. A wrong gradient has cost time, and is no reason to lose the draws."""
    recorded, fault = fault_of_draws(run)
    if fault == GRADIENT:
        run.model.warnings += (_WRONG_GRADIENT,)
    elif fault:
        _blame(run, recorded, fault)


def fault_of_draws(run: Run) -> tuple[Recorded, str | None]:
    """The last draws and the most extreme, and what differs there."""
    last = run.present().at(np.s_[:CHECKED_CHAINS])
    if run.extremes is not None:  # The last draws are not known by their values.
        unknown = {name: np.full((len(last.state), *x.shape[1:]), np.nan) for name, x in run.extremes.values.items()}
        last = joined(last._replace(values=unknown), run.extremes)
    return last, run.model.comparison(run.state()[1]).mismatch(last)


def _blame(run: Run, recorded: Recorded, fault: str) -> None:
    """Tries the same points in a plain graph, with fewer and fewer rewrites."""
    model, sites = run.model, run.state()[1]
    recorded = recorded.at(np.isfinite(recorded.log_prob))
    u = tf.constant(recorded.state)
    written = np.asarray(run.stages.written(u, sites))
    changed = what_changed(fault)
    if not (own_fault := model.comparison().mismatch(run.traced.at_rows(written, recorded.chain))):
        is_compiled = run.engine() is not Engine.PLAIN
        if sites:
            log_prob, gradient, _ = run.stages.centring.evaluate(u, sites)
            plain = recorded._replace(log_prob=log_prob, gradient=gradient, values={})
            if not is_compiled or model.comparison(sites).mismatch(plain):
                raise Misread("automatic centring", changed)
        if is_compiled:
            raise Misread("XLA", changed)
    if _is_right_unbatched(model, run.replicas.count, written, recorded.chain):
        raise Misread("automatic batching", changed)
    if (own_fault or fault) != GRADIENT:
        raise WrongDensity(_part_at_fault(model, recorded._replace(state=written), own_fault or fault))


def _is_right_unbatched(model: Model, num_replicas: int, rows: np.ndarray, chains: np.ndarray) -> bool:
    if model.vectorised is None or not model.vectorised.is_trusted:
        return False
    with model.vectorised.unbatched():
        traced = TracedModel(model, model.propose_start(np.random.default_rng(0), 0), num_replicas)
        return not model.comparison().mismatch(traced.at_rows(rows, chains))


@np.errstate(all="ignore")
def _part_at_fault(model: Any, recorded: Recorded, fault: str) -> str:
    """The one whose term differs most from that of the reference."""
    if fault != DENSITY or not isinstance(model, DistributionModel):
        return fault
    expected = model.comparison().expected(recorded)
    runs = [model.layout.run(tf.constant(x, model.layout.dtype), model.observed) for x in recorded.state]
    gaps = {name: [run.terms[name] for run in runs] - x for name, x in expected.terms.items() if name in runs[0].terms}
    is_known = np.isfinite(expected.error)
    return max(gaps, key=lambda name: np.nan_to_num(np.ptp(gaps[name][is_known]), nan=np.inf))
