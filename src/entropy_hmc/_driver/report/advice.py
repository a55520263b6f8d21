"""The warnings of a fit: what was seen, why it matters, and what to do next."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from entropy_hmc._driver.report.diagnostics import MIN_DRAWS, as_scalars, diagnose, is_varying
from entropy_hmc._maps.flow import MIN_FLOW_WARM_UP

# The thresholds that Vehtari et al. (2021) recommend for rank-normalised R-hat and for bulk and tail ESS.
MAX_R_HAT = 1.01
MIN_ESS = 400
# A chain is stuck if it accepts less than this share of its proposals. Warm-up aims for well over half.
MIN_ACCEPTANCE = 0.1
# The steps before a rescue by which a chain is judged to have come to rest.
REST_STEPS = 20
# To make up for a log density this much lower per dimension, a mode must be 20,000 times wider in every direction.
MAX_MODE_DEPTH = 10.0
# A jittered trajectory may touch the cap now and then at no cost.
MAX_CAPPED_SHARE = 0.05
# ArviZ takes milliseconds per scalar, so in a larger model it sees only this many, the worst by a quick screen.
MAX_DIAGNOSED_SCALARS = 150
_MAX_LISTED = 5


def interruption(step: int, num_warmup_steps: int, num_kept: int, num_draws: int, has_checkpoint: bool) -> str:
    where = (
        f"during warm-up, at step {step} of {num_warmup_steps}, so there are no draws"
        if step <= num_warmup_steps
        else f"after {num_kept} of {num_draws} draws per chain"
    )
    cure = "Make the same call again to resume" if has_checkpoint else "With `checkpoint_dir`, a run can be resumed"
    return f"Partial run: it was interrupted {where}. {cure}."


def lost_checkpoint(failure: str) -> str:
    return (
        f"Checkpoint incomplete: {failure}, so it lacks some or all of this run. The draws are unharmed. Keep them "
        "with fit.save() on another disk."
    )


def unchecked(error: BaseException) -> str:
    cause = "Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"{type(error).__name__} ({error})"
    return (
        f"Unchecked draws: {cause} ended the last diagnostics, so other warnings may be missing. No draw was lost. "
        "Read r_hat and the ESS in fit.summary(), and fit.stats['has_divergence']."
    )


def about_warm_up(results: Sequence[Any], num_steps: int, is_fresh_flow: bool) -> Iterator[str]:
    """`results` holds each replica's kernel results."""
    if num_steps and not all(np.all(result.adaptation.is_settled) for result in results):
        yield (
            f"Warm-up had not settled after {num_steps} steps, so the sampler may be slow or the chains still on their "
            f"way. Look at fit.plot_adaptation(), and try num_adaptation_steps={4 * num_steps}. If it never settles, "
            "check that the posterior is proper."
        )
    if is_fresh_flow and num_steps < MIN_FLOW_WARM_UP:
        yield (
            f"Warm-up was too short for the flow, which had {num_steps} steps to learn its weights. Use "
            f"num_adaptation_steps={MIN_FLOW_WARM_UP} or more."
        )


def about_rescues(warmup_stats: Mapping[str, np.ndarray], dimension: int, has_initial_state: bool) -> Iterator[str]:
    """Is silent about a random start that was still on its way in, or lay too low for a mode of any weight."""
    is_moved = np.diff(warmup_stats["rescues"], axis=0, prepend=0) > 0

    def may_be_in_a_mode(step: int, chain: int) -> bool:
        window = np.s_[max(step - REST_STEPS, 0) : step, chain]
        log_prob = warmup_stats["target_log_prob"][window]
        if step < REST_STEPS or not np.isfinite(log_prob).all():
            return False
        if np.median(warmup_stats["target_log_prob"][-1]) - log_prob.max() > MAX_MODE_DEPTH * (dimension + 1):
            return False
        early, late = np.split(log_prob, 2)
        # A chain in a mode goes up and down. One that is still climbing never returns to where it was.
        return late.min() < early.max() and warmup_stats["accept_prob"][window].mean() > MIN_ACCEPTANCE

    rescued = np.unique(
        [chain for step, chain in np.argwhere(is_moved) if has_initial_state or may_be_in_a_mode(step, chain)]
    )
    if rescued.size:
        yield (
            f"Rescued chains: early in warm-up, {_chains(rescued)} lay far below the others in density and moved to "
            "join them. That is harmless after a bad start, but it can hide a second mode. If there may be one, run "
            "again with rescue_chains=False."
        )


def about_steps(stats: Mapping[str, np.ndarray]) -> Iterator[str]:
    diverged = stats["has_divergence"]
    if diverged.any():
        yield (
            f"Divergences: {diverged.sum()} of {diverged.size} steps after warm-up diverged, so the draws may miss a "
            "narrow part of the posterior. Write hierarchical terms in non-centred form (mu + tau * z), or raise "
            "target_accept_prob to 0.95. A few are harmless if the density has a hard boundary."
        )
    stuck = np.flatnonzero(stats["accept_prob"].mean(0) < MIN_ACCEPTANCE)
    if stuck.size:
        yield (
            f"Stuck chains: {_chains(stuck)} accepted under {MIN_ACCEPTANCE:.0%} of proposals, so those draws do not "
            "represent the posterior. Raise num_adaptation_steps or target_accept_prob, or reparameterise the region "
            "where they sit."
        )
    capped = stats["is_capped"].mean()
    if capped > MAX_CAPPED_SHARE:
        yield (
            f"Capped trajectories: {capped:.0%} of steps were cut short at max_leapfrog_steps, which slows exploration "
            "but adds no bias. Raise max_leapfrog_steps, try another preconditioner, or check that the posterior is "
            "proper."
        )


def about_draws(draws: Mapping[str, np.ndarray]) -> Iterator[str]:
    labels, scalars = as_scalars(draws)
    if len(scalars) < 2 * MIN_DRAWS:
        yield f"Too few draws: R-hat and ESS cannot be judged from {len(scalars)} per chain. Raise num_draws."
        return
    is_finite = np.isfinite(scalars).all((0, 1))
    if not is_finite.all():
        yield (
            f"Infinite or NaN draws of {_listed([labels[i] for i in np.flatnonzero(~is_finite)])}. Check that the "
            "posterior is proper, or use float64."
        )
    chosen = _most_suspect(scalars, np.flatnonzero(is_finite & is_varying(scalars)))
    table = diagnose(scalars[..., chosen], ("r_hat", "ess_bulk", "ess_tail"))
    r_hat, ess = table["r_hat"], np.fmin(table["ess_bulk"], table["ess_tail"])
    if worst := [f"{labels[chosen[i]]} ({r_hat[i]:.3f})" for i in np.argsort(-r_hat) if r_hat[i] > MAX_R_HAT]:
        yield (
            f"R-hat is above {MAX_R_HAT} for {_listed(worst)}: the chains disagree, so do not rely on the estimates "
            "yet. Raise num_draws and num_adaptation_steps. If R-hat stays high, plot the chains: the posterior may "
            "have several modes or be improper."
        )
    if worst := [f"{labels[chosen[i]]} ({ess[i]:.0f})" for i in np.argsort(ess) if ess[i] < MIN_ESS]:
        yield (
            f"The effective sample size (ESS) is below {MIN_ESS} for {_listed(worst)}, so means and quantiles are "
            "imprecise. Raise num_draws, or reparameterise these variables."
        )


def _most_suspect(scalars: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Screens by how far the means of short stretches of each chain scatter, for the draws and for their spread."""
    if len(candidates) <= MAX_DIAGNOSED_SCALARS:
        return candidates
    length = len(scalars) // 4

    def scatter(x: np.ndarray) -> np.ndarray:
        stretches = x[: 4 * length].reshape(4, length, *x.shape[1:]).mean(1)
        return stretches.var((0, 1)) / np.maximum(x.var((0, 1)), np.finfo(x.dtype).tiny)

    scores = []
    for block in np.array_split(candidates, len(candidates) // MAX_DIAGNOSED_SCALARS):
        x = scalars[..., block].astype(np.float64)
        scores.append(np.maximum(scatter(x), scatter(np.abs(x - x.mean((0, 1))))))
    return candidates[np.argsort(-np.concatenate(scores))[:MAX_DIAGNOSED_SCALARS]]


def _chains(indices: np.ndarray) -> str:
    return f"chain{'s' if len(indices) > 1 else ''} {_listed([str(index) for index in indices])}"


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MAX_LISTED]) + (" and others" if len(items) > _MAX_LISTED else "")
