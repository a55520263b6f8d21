"""From the blocks of a run to a `Fit`."""

import re
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learning import without_idle_map
from entropy_hmc._kernel.results import find_learning, preconditioner_name
from entropy_hmc._model.model import Model, flatten_named
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._results.diagnostics import advice, rounding, verdict
from entropy_hmc._results.diagnostics.wording import Circumstances
from entropy_hmc._results.fit import Fit
from entropy_hmc._results.labels import Labels
from entropy_hmc._results.predictive.origin import Origin
from entropy_hmc._run.loop import Run
from entropy_hmc._run.program import step_stats


def assemble_fit(
    run: Run,
    written_model: Any,
    model: Model,
    traced: TracedModel,
    options: Mapping[str, Any],
    labels: Labels,
    reparameterize: bool = True,
) -> Fit:
    """Builds the fit and checks it. Whatever ends the checks early, the draws are returned.

    Args:
      run: The run, finished or interrupted.
      written_model: What the user passed to `sample`.
      model: That model behind the driver's interface.
      traced: Its graph, which takes the state of the run's positions.
      options: The kernel's options.
      labels: The user's `coords` and `dims`.
      reparameterize: Whether the sampler was free to re-centre the parts of a joint distribution.
    """
    step, placed, blocks = run.snapshot
    positions = run.replicas.fetch(placed)
    results = [position.results for position in positions]
    learning = without_idle_map(find_learning(results[0]))
    num_sampled = min(step, run.num_steps) - run.num_warmup_steps  # A checkpoint may hold more than was asked for.

    def join(pieces: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        empty = [np.empty((0, model.num_chains))]
        return {name: np.concatenate([x[name] for x in pieces] or empty) for name in step_stats(positions[0])}

    steps = {name: x[:num_sampled] for name, x in join([block.stats for block in blocks if block.draws]).items()}
    fit = Fit(
        draws=run.kept.after(num_sampled, model.num_chains),
        warnings=list(model.warnings),
        is_partial=step < run.num_steps,
        stats=_thinned(steps, run.kept.thin),
        warmup_stats=join([block.stats for block in blocks if not block.draws]),
        observed=_with_gaps(model),
        learning=learning,
        preconditioner=preconditioner_name(results[0]),
        coords=labels.coords,
        dims=labels.dims,
        _origin=Origin(written_model if model.observed else None, run.kept.omitted),
    )
    failure = None if run.checkpoint is None else run.checkpoint.failure
    num_draws = len(fit.stats["accept_prob"])
    if fit.is_partial:
        can_resume = run.checkpoint is not None and failure is None
        fit.warnings.insert(
            0, advice.interruption(step, run.num_warmup_steps, num_draws, run.kept.num_draws, can_resume)
        )
    if failure is not None:
        fit.warnings.append(advice.lost_checkpoint(failure))

    def centred() -> Collection[str] | None:
        if callable(written_model):  # A log density function, whose parts cannot be seen.
            return None
        return () if model.centring is None else model.centring.centred_names

    def rounding_noise() -> float:
        state = tf.nest.map_structure(lambda *shards: tf.concat(shards, 0), *(x.state for x in positions))
        state = run.course.recentring.written(state, learning.sites) if learning.sites else state
        return rounding.rounding_noise(lambda state: traced(state).log_prob, state)

    def checks() -> Iterator[str]:
        target = options["target_accept_prob"]
        recentred = (centred() or ()) if learning.sites else ()
        circumstances = Circumstances(centred, recentred, reparameterize, None if target is None else float(target))
        yield from verdict.about_sampling(fit, steps, circumstances, rounding_noise)
        is_fresh_flow = fit.preconditioner == "flow" and options["warm_start"] is None
        yield from advice.about_warm_up(results, run.num_warmup_steps, is_fresh_flow)
        dimension = sum(int(np.prod(shape)) for shape in traced.value_shapes.values())
        yield from advice.about_rescues(fit.warmup_stats, dimension, model.has_initial_state)

    try:
        for text in checks() if num_draws else ():
            fit.warnings.append(text)
    except (KeyboardInterrupt, Exception) as error:
        fit.warnings.append(advice.unchecked(error))
    return fit


def issue_warnings(fit: Fit) -> Fit:
    """Issues the fit's warnings at the caller of `sample`."""
    caller = sys._getframe(1).f_back
    module = "" if caller is None else str(caller.f_globals.get("__name__"))
    for text in fit.warnings:
        warnings.warn(text, stacklevel=3)
        if not _is_ignored(text, module):
            fit._shown.add(text)
    return fit


def _is_ignored(text: str, module: str) -> bool:
    """Whether the user's filters hide this warning."""
    for action, message, category, modules, _ in warnings.filters:
        if issubclass(UserWarning, category) and re.match(message or "", text) and re.match(modules or "", module):
            return action == "ignore"
    return False


def _thinned(steps: Mapping[str, np.ndarray], thin: int) -> dict[str, np.ndarray]:
    """The statistics of the steps that were kept, except that a divergence in between counts for the next draw."""
    stats = {name: np.ascontiguousarray(x[thin - 1 :: thin]) for name, x in steps.items()}
    num_draws, num_chains = stats["has_divergence"].shape
    diverged = steps["has_divergence"][: num_draws * thin].reshape(num_draws, thin, num_chains)
    return stats | {"has_divergence": np.asarray(diverged.any(1))}


def _with_gaps(model: Model) -> dict[str, np.ndarray]:
    """The observed values, with NaN where they are missing."""
    observed = {name: np.array(value) for name, value in flatten_named(model.observed).items()}
    return observed | {name: np.where(gaps, np.nan, observed[name]) for name, gaps in model.missing.items()}
