"""From the blocks of a run to a `Fit`."""

from collections.abc import Mapping

import numpy as np

from entropy_hmc._driver.models.model import flatten_named
from entropy_hmc._driver.program import step_stats
from entropy_hmc._driver.report import advice
from entropy_hmc._driver.report.fit import Fit
from entropy_hmc._driver.run import Run
from entropy_hmc._kernel.results import find_learning, preconditioner_name


def assemble_fit(
    run: Run, value_shapes: Mapping[str, list[int]], is_warm_started: bool, has_initial_state: bool
) -> Fit:
    """`value_shapes` gives the names of the draws, in order, and their shapes."""
    step, placed, blocks = run.snapshot
    positions = run.replicas.fetch(placed)
    results = [position.results for position in positions]
    num_chains = sum(len(result.is_accepted) for result in results)
    num_draws = run.num_steps - run.num_warmup_steps

    def join(pieces: list[Mapping[str, np.ndarray]], shapes: Mapping[str, list[int]]) -> dict[str, np.ndarray]:
        if not pieces:
            return {name: np.empty((0, num_chains, *shape)) for name, shape in shapes.items()}
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in shapes}

    stat_shapes: dict[str, list[int]] = {name: [] for name in step_stats(positions[0])}
    sampled = [block for block in blocks if block.draws]
    # A checkpoint may hold more draws than were asked for.
    draws = {name: x[:num_draws] for name, x in join([block.draws for block in sampled], value_shapes).items()}
    stats = {name: x[:num_draws] for name, x in join([block.stats for block in sampled], stat_shapes).items()}
    warmup_stats = join([block.stats for block in blocks if not block.draws], stat_shapes)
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
        warnings += advice.about_rescues(warmup_stats, sum(x[0, 0].size for x in draws.values()), has_initial_state)
    return Fit(
        draws=draws,
        warnings=warnings,
        is_partial=step < run.num_steps,
        stats=stats,
        warmup_stats=warmup_stats,
        observed={name: np.array(value) for name, value in flatten_named(run.observed).items()},
        learning=find_learning(results[0]),
        preconditioner=preconditioner,
    )
