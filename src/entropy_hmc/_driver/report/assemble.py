"""From the blocks of a run to a `Fit`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from entropy_hmc._driver.models.model import flatten_named
from entropy_hmc._driver.report import advice
from entropy_hmc._driver.report.fit import Fit
from entropy_hmc._driver.run import Run
from entropy_hmc._results import find_learning, preconditioner_name


def assemble_fit(run: Run, names: list[str], is_warm_started: bool) -> Fit:
    """`names` gives the order of the draws."""
    step, placed, blocks = run.snapshot
    results = [position.results for position in run.replicas.fetch(placed)]
    num_chains = sum(len(result.is_accepted) for result in results)
    num_draws = run.num_steps - run.num_warmup_steps
    buffers = run.program.advance.structured_outputs[1]

    def join(pieces: list[Mapping[str, np.ndarray]], like: Mapping[str, Any]) -> dict[str, np.ndarray]:
        empty = {name: np.empty((0, num_chains, *x.shape[2:]), x.dtype.as_numpy_dtype) for name, x in like.items()}
        return {name: np.concatenate([piece[name] for piece in (empty, *pieces)]) for name in like}

    sampled = [block for block in blocks if block.draws]
    draws = join([block.draws for block in sampled], buffers.draws)
    # A checkpoint may hold more draws than were asked for.
    draws = {name: draws[name][:num_draws] for name in names}
    stats = {name: x[:num_draws] for name, x in join([block.stats for block in sampled], buffers.stats).items()}
    preconditioner = preconditioner_name(results[0])

    warnings = []
    if step < run.num_steps:
        warnings.append(advice.interruption(step, run.num_warmup_steps, num_draws, run.checkpoint is not None))
    if sampled:
        warnings += advice.about_draws(draws)
        warnings += advice.about_steps(stats)
        warnings += advice.about_warm_up(
            results, run.num_warmup_steps, preconditioner == "flow" and not is_warm_started
        )
    return Fit(
        draws=draws,
        warnings=warnings,
        is_partial=step < run.num_steps,
        stats=stats,
        warmup_stats=join([block.stats for block in blocks if not block.draws], buffers.stats),
        observed={name: np.array(value) for name, value in flatten_named(run.observed).items()},
        learning=find_learning(results[0]),
        preconditioner=preconditioner,
    )
