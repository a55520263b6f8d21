"""Warnings about the course of a run: what was seen, why it matters, and what to do next."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from entropy_hmc._checks import listed
from entropy_hmc._core.maps.flow import MIN_FLOW_WARM_UP
from entropy_hmc._core.outliers import MAX_MODE_DEPTH, MIN_ACCEPTANCE, is_stuck, usual_gap
from entropy_hmc._results.diagnostics.findings import Circumstances, Finding, Kind, any_of, chains

# The steps before a rescue by which a chain is judged to have come to rest.
REST_STEPS = 20
# In a wide mode, steps that suit a narrow one only drift: over those steps, by less than this share of the depth.
MAX_DRIFT = 0.05
# A chain has explored a mode once its log density varies by this share of what a Gaussian's does.
MIN_EXPLORED = 0.5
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


def about_rescues(warmup_stats: Mapping[str, np.ndarray], dimension: int, has_initial_state: bool) -> Iterator[Finding]:
    """Is silent about a random start that was still on its way in, or lay too low for a mode of any weight."""
    is_moved = np.diff(warmup_stats["rescues"], axis=0, prepend=0) > 0

    def may_be_in_a_mode(step: int, chain: int) -> bool:
        window = np.s_[max(step - REST_STEPS, 0) : step, chain]
        log_prob = warmup_stats["target_log_prob"][window]
        if step < REST_STEPS or not np.isfinite(log_prob).all():
            return False
        depth = np.median(warmup_stats["target_log_prob"][-1]) - log_prob.max()
        if depth > MAX_MODE_DEPTH * (dimension + 1):
            return False
        if _is_light(warmup_stats, window, dimension):
            return False
        early, late = np.split(log_prob, 2)
        # A chain in a mode goes up and down. One that is still climbing never returns to where it was.
        is_at_rest = late.min() < early.max() or np.ptp(log_prob) < MAX_DRIFT * depth
        return is_at_rest and not is_stuck(warmup_stats["accept_prob"][window].mean())

    moves = {chain: step for step, chain in np.argwhere(is_moved) if has_initial_state or may_be_in_a_mode(step, chain)}
    if moves:
        before = {chain: warmup_stats["target_log_prob"][max(moves[chain] - 1, 0)] for chain in sorted(moves)}
        gaps = listed([f"{row[chain] - np.median(row):+.1f}" for chain, row in before.items()])
        yield Finding(
            Kind.RESCUED,
            {"chains": list(map(int, before))},
            f"Rescued chains: in warm-up, {chains(np.array(list(before)))} lay apart, at a log density of {gaps} from "
            "the median, and moved to join the others. That is harmless after a bad start, but it can hide a second "
            "mode. If there may be one, run again with rescue_chains=False.",
        )


@np.errstate(invalid="ignore")
def _is_light(warmup_stats: Mapping[str, np.ndarray], window: tuple[slice, int], dimension: int) -> bool:
    """Whether a chain has explored its region in these steps, and that is too narrow to make up for its depth."""
    log_prob, (steps, chain) = warmup_stats["target_log_prob"], window
    if "log_width" not in warmup_stats or log_prob[window].std() < MIN_EXPLORED * np.sqrt(dimension / 2):
        return False
    log_mass = log_prob[steps] + warmup_stats["log_width"][steps]
    usual = np.median(log_mass[:, log_prob[steps].mean(0) >= np.median(log_prob[steps].mean(0))], 1)
    return bool(np.median(usual - log_mass[:, chain]) > usual_gap(dimension))


def about_steps(stats: Mapping[str, np.ndarray], run: Circumstances) -> Iterator[Finding]:
    stuck = np.flatnonzero(is_stuck(stats["accept_prob"].mean(0)))
    if stuck.size:
        cures = [
            "raise num_adaptation_steps",
            *run.smaller_steps(stats["accept_prob"]),
            "give an `initial_state` near the others",
        ]
        yield Finding(
            Kind.STUCK,
            {"chains": stuck.tolist()},
            f"Stuck chains: {chains(stuck)} accepted under {MIN_ACCEPTANCE:.0%} of proposals, so those draws do not "
            "represent the posterior.",
            any_of(cures),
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
