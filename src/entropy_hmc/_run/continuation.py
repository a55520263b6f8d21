"""A new fit from an earlier one: with more draws, or with fewer chains."""

import dataclasses
import zlib
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import as_count
from entropy_hmc._machine import check_process, steady_rounding
from entropy_hmc._model.check.recorded import SLACK
from entropy_hmc._model.density import DensityModel
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel, explaining_trace_errors
from entropy_hmc._results.diagnostics import verdict
from entropy_hmc._results.diagnostics.findings import CAUSES, Circumstances, Finding, Kind
from entropy_hmc._results.predictive.roles import unpin
from entropy_hmc._results.record import Record, add_findings, findings_of
from entropy_hmc._run.assemble import assemble_fit
from entropy_hmc._run.launch import launch
from entropy_hmc._run.request import Request, complete_options
from entropy_hmc._seeds import as_seed, fresh_seed
from entropy_hmc._storage.earlier import misread_parts, was_sampled_wrongly

# These warnings are about the model or warm-up, and still hold. Those about the draws are made anew.
_LASTING = (Kind.MODEL, Kind.WRONG_DENSITY, Kind.WARM_UP, Kind.RESCUED)


def extend(fit: Record, num_draws: int, model: Any, seed: Any) -> Record:
    check_process("extend()")
    origin, settings = fit._origin, fit._origin.settings or {}
    if (model := origin.model if model is None else model) is None:
        raise ValueError("A stored fit does not hold its model. Pass it, as in fit.extend(1000, model=model).")
    options = {"num_adaptation_steps": 0, "warm_start": fit.learning, "preconditioner": origin.flow or "auto"}
    high, low = as_seed(seed) or fresh_seed()
    request = Request(
        options=complete_options(settings.get("options", {}) | options),
        num_draws=as_count("num_draws", num_draws),
        # The same seed must not repeat the noise of earlier draws.
        seed=(zlib.crc32(fit.stats["energy"].tobytes(), high), low),
        var_names=list(fit.draws) if origin.omitted else None,
        **settings.get("run", {}),
    )
    with steady_rounding():
        built, request = _rebuilt(fit, model, request)
        more = assemble_fit(launch(built, dataclasses.replace(request, last_state=_last_state(fit, built))), model)
    if not len(more.stats["energy"]):
        return fit
    more.stats["rescues"] += fit.stats.get("rescues", 0 * more.stats["rescues"])[-1]
    draws, stats = (
        {k: np.concatenate([old[k], new[k]]) for k in old}
        for old, new in ((fit.draws, more.draws), (fit.stats, more.stats))
    )
    notes = _of_kinds(more, Kind.INTERRUPTED) + _of_kinds(fit, *_LASTING)
    return _checked(fit, notes, draws=draws, stats=stats, is_partial=more.is_partial, _origin=more._origin)


def select_chains(fit: Record, chains: Any) -> Record:
    count, chosen = fit.stats["energy"].shape[1], np.atleast_1d(list(chains) if np.iterable(chains) else chains)
    if chosen.dtype.kind == "b" and chosen.shape == (count,):
        chosen = np.flatnonzero(chosen)
    is_valid = (
        chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu" and np.all((-count <= chosen) & (chosen < count))
    )
    if not is_valid or len(set(chosen % count)) < len(chosen):
        raise ValueError(f"`chains` must hold different whole numbers from 0 to {count - 1}, but it is {chains!r}.")
    fields = {
        name: {k: x[:, chosen] for k, x in getattr(fit, name).items()} for name in ("draws", "stats", "warmup_stats")
    }
    last_step, learning = fit._origin.last_step, fit.learning
    origin = fit._origin._replace(last_step=last_step and {name: x[chosen] for name, x in last_step.items()})
    if learning.centre.shape[:-1] == [count]:  # Each chain learnt on its own.
        own = tf.nest.map_structure(lambda x: tf.gather(x, chosen % count), learning._replace(sites=(), supports=()))
        learning = own._replace(sites=learning.sites, supports=learning.supports)
    return _checked(fit, _of_kinds(fit, Kind.INTERRUPTED, *_LASTING), learning=learning, _origin=origin, **fields)


def _of_kinds(fit: Record, *kinds: Kind) -> list[Finding]:
    return [x for x in findings_of(fit) if x.kind in kinds]


def _checked(earlier: Record, notes: list[Finding], **fields: Any) -> Record:
    fit = dataclasses.replace(earlier, warnings=[], _findings={}, **fields)
    run = Circumstances(lambda: () if fit.learning.sites else None, latents=list(fit.draws))
    add_findings(fit, [*notes, *verdict.about_sampling(fit, fit.stats, run, lambda _: _of_kinds(earlier, *CAUSES))])
    return fit


def _rebuilt(fit: Record, model: Any, request: Request) -> tuple[Model, Request]:
    origin, num_chains = fit._origin, fit.stats["energy"].shape[1]
    if origin.last_step is None and (origin.omitted or callable(model)):
        raise ValueError(
            "This fit was saved by an earlier release, without its last state. Go on with sample(model, ..., "
            "warm_start=fit, num_adaptation_steps=0) instead."
        )
    outline = (origin.settings or {}).get("density")
    if callable(model) != (outline is not None):
        raise ValueError(f"This is not the fit's model, which was a {'log density' if outline else 'distribution'}.")
    if outline is not None and origin.last_step is not None:
        with explaining_trace_errors():
            return DensityModel.from_outline(model, outline, origin.last_step["state"]), request
    pins = unpin(model)[1]
    observed = {name: x for name, x in fit.observed.items() if name not in pins}
    last_draws = None if origin.last_step else {name: x[-1] for name, x in fit.draws.items()}
    built, request = request.with_model(model, observed, last_draws, num_chains, "impute")
    if built.size != fit.learning.centre.shape[-1]:
        raise ValueError(f"This is not the fit's model: its latent parts are {list(built.spans)}, in other sizes.")
    return built, request


def _last_state(fit: Record, model: Model) -> tf.Tensor:
    """In the coordinates of the fit's learning. Refuses a model that has other variables or another density there."""
    traced, sites, stored = TracedModel(model), fit.learning.sites, fit._origin.last_step
    old = {name: list(x.shape[2:]) for name, x in fit.draws.items()}
    if old != (new := {name: x for name, x in traced.value_shapes.items() if name not in fit._origin.omitted}):
        raise ValueError(f"This is not the fit's model: it has the variables {new}, where the fit has {old}.")
    if stored is None:  # The model then starts at the last draws.
        state: Any = model.propose_start(np.random.default_rng(0), 0)
        state = model.centring.from_written(state, sites) if sites and model.centring else state
        stored = {"state": state, "log_prob": fit.stats["target_log_prob"][-1]}
    if traced.is_as_recorded(state := tf.cast(stored["state"], model.dtype), sites, stored, SLACK):
        return state
    if parts := (fit._origin.settings or {}).get("misread", misread_parts(model)):  # Earlier releases do not say.
        raise ValueError(f"This fit cannot be extended, since {was_sampled_wrongly(parts)}. Fit the model again.")
    raise ValueError(
        "This is not the fit's model: it has another density at the last draws. Pass the model that was fitted, with "
        "the same priors and covariates."
    )
