"""Warnings about the course of a run: what was seen, why it matters, and what to do next."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from entropy_hmc._core.maps.flow import MIN_FLOW_WARM_UP
from entropy_hmc._core.outliers import MIN_ACCEPTANCE, is_stuck
from entropy_hmc._results.diagnostics.findings import Finding, Kind, chains

# A jittered trajectory may touch the cap now and then at no cost.
MAX_CAPPED_SHARE = 0.05


def interruption(step: int, num_warmup_steps: int, num_kept: int, num_draws: int, has_checkpoint: bool) -> Finding:
    where = (
        f"during warm-up, at step {step} of {num_warmup_steps}, so there are no draws"
        if step <= num_warmup_steps
        else f"after {num_kept} of {num_draws} draws per chain"
    )
    cure = "Make the same call again to resume" if has_checkpoint else "With `checkpoint_dir`, a run can be resumed"
    return Finding(Kind.INTERRUPTED, {"step": int(step)}, f"Partial run: it was interrupted {where}. {cure}.")


def lost_checkpoint(failure: str) -> Finding:
    return Finding(
        Kind.CHECKPOINT,
        {"failure": failure},
        f"Checkpoint incomplete: {failure}, so it lacks some or all of this run. The draws are unharmed. Keep them "
        "with fit.save() on another disk.",
    )


def unchecked(error: BaseException) -> Finding:
    cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"{type(error).__name__} ({error})"
    return Finding(
        Kind.UNCHECKED,
        {"cause": cause},
        f"Unchecked draws: {cause} ended the last checks, so other warnings may be missing. No draw was lost. "
        "Read r_hat and the ESS in fit.summary(), and fit.stats['has_divergence'].",
    )


def read_without_model() -> Finding:
    return Finding(
        Kind.UNCHECKED,
        {"cause": "no model"},
        "Unchecked draws: they were read from a checkpoint, without the model or the data. To check them, predict or "
        "draw more, call sample() as that run did. If that now refuses the model, their density was wrong.",
    )


def too_few_draws(num_draws: int) -> Finding:
    text = f"Too few draws: R-hat and ESS cannot be judged from {num_draws} per chain. Raise num_draws."
    return Finding(Kind.TOO_FEW, {"num_draws": num_draws}, text)


def about_warm_up(results: Sequence[Any], num_steps: int, is_fresh_flow: bool) -> Iterator[Finding]:
    """`results` holds each replica's kernel results."""
    if num_steps and not all(np.all(result.adaptation.is_settled) for result in results):
        yield Finding(
            Kind.WARM_UP,
            {"num_steps": num_steps},
            f"Warm-up had not settled after {num_steps} steps, so the sampler may be slow or the chains still on their "
            "way.",
            f"Look at fit.plot_adaptation(), and try num_adaptation_steps={4 * num_steps}. If it never settles, "
            "check that the posterior is proper.",
        )
    if is_fresh_flow and num_steps < MIN_FLOW_WARM_UP:
        yield Finding(
            Kind.WARM_UP,
            {"num_steps": num_steps},
            f"Warm-up was too short for the flow, which had {num_steps} steps to learn its weights.",
            f"Use num_adaptation_steps={MIN_FLOW_WARM_UP} or more.",
        )


def about_steps(stats: Mapping[str, np.ndarray]) -> Iterator[Finding]:
    stuck = np.flatnonzero(is_stuck(stats["accept_prob"].mean(0)))
    if stuck.size:
        yield Finding(
            Kind.STUCK,
            {"chains": stuck.tolist()},
            f"Stuck chains: {chains(stuck)} accepted under {MIN_ACCEPTANCE:.0%} of proposals, so those draws do not "
            "represent the posterior.",
            "Raise num_adaptation_steps, or give an `initial_state` near the posterior.",
        )
    capped = stats["is_capped"].mean()
    if capped > MAX_CAPPED_SHARE:
        yield Finding(
            Kind.CAPPED,
            {"share": float(capped)},
            f"Capped trajectories: {capped:.0%} of steps were cut short at max_leapfrog_steps, which slows exploration "
            "but adds no bias.",
            "Raise max_leapfrog_steps, try another preconditioner, or check that the posterior is proper.",
        )
