"""Our kernel's results in the types that TFP's samplers return, so that code which reads those keeps working.

The types are not public, but the kernels that make them are. So a stock kernel is bootstrapped on a stand-in density,
and our values are written into what it returns. The operations of that bootstrap feed nothing, and are never run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults, StateResults

State = list[tf.Tensor]


def in_parts(results: EntropyAdaptiveHMCResults, split: Callable[[tf.Tensor], State]) -> EntropyAdaptiveHMCResults:
    """As if the state were a list."""
    accepted, proposed = (
        StateResults(x[0], split(*x[1])) for x in (results.accepted_results, results.proposed_results)
    )
    state = split(results.proposed_state)
    return results._replace(accepted_results=accepted, proposed_results=proposed, proposed_state=state)


class SpreadResults(NamedTuple):
    """The kernel's results in parts, and the moments in warm-up that TFP's windowed sampler reports."""

    inner_results: EntropyAdaptiveHMCResults
    means: State
    variances: State


class WindowedAdaptationResults(NamedTuple):
    """The outermost results of TFP's windowed sampler, whose kernel is private."""

    inner_results: Any
    step: tf.Tensor


def _stand_in(results: EntropyAdaptiveHMCResults) -> Callable[..., tf.Tensor]:
    rank = results.target_log_prob.shape.rank
    return lambda *state: sum(tf.reduce_sum(part, list(range(rank, part.shape.rank))) for part in state)


def _step_size_like(template: Any, results: EntropyAdaptiveHMCResults) -> Any:
    """TFP reports a step size in the structure and shapes of the first one."""
    return tf.nest.map_structure(lambda first: tf.broadcast_to(results.step_size, tf.shape(first)), template)


def _nuts_kernel(spread: SpreadResults, first_step_size: Any) -> tfp.mcmc.TransitionKernel:
    momenta = [tfd.Independent(tfd.Normal(tf.zeros_like(v), tf.math.rsqrt(v)), 1) for v in spread.variances]
    return tfp.experimental.mcmc.PreconditionedNoUTurnSampler(
        _stand_in(spread.inner_results),
        _step_size_like(first_step_size, spread.inner_results),
        momentum_distribution=tfd.JointDistributionSequential(momenta),
    )


def nuts_results(spread: SpreadResults, first_step_size: Any, max_energy_diff: Any) -> Any:
    """What `windowed_adaptive_nuts` hands to a `trace_fn`."""
    ours = spread.inner_results
    is_far_off = -ours.log_accept_ratio > tf.cast(max_energy_diff, ours.log_accept_ratio.dtype)
    return (
        _nuts_kernel(spread, first_step_size)
        .bootstrap_results(spread.means)
        ._replace(
            target_log_prob=ours.target_log_prob,
            grads_target_log_prob=ours.accepted_results.grads_target_log_prob,
            log_accept_ratio=ours.log_accept_ratio,
            leapfrogs_taken=ours.leapfrogs_taken,
            is_accepted=ours.is_accepted,
            reach_max_depth=tf.broadcast_to(ours.is_capped, tf.shape(ours.is_accepted)),
            has_divergence=ours.has_divergence | is_far_off,
            energy=-ours.energy,  # TFP's NUTS reports the negative of the Hamiltonian
            seed=ours.seed,
        )
    )


def windowed_results(spread: SpreadResults, first_step_size: Any, max_energy_diff: Any) -> WindowedAdaptationResults:
    """The final results of `windowed_adaptive_nuts`: NUTS, in dual averaging, in mass adaptation, in windows."""
    adaptation = spread.inner_results.adaptation
    averaging = tfp.mcmc.DualAveragingStepSizeAdaptation(_nuts_kernel(spread, first_step_size), adaptation.num_steps)
    from_stats = tfp.experimental.stats.RunningVariance.from_stats
    moments = [from_stats(tf.cast(adaptation.num_steps, x.dtype), x, y) for x, y in zip(*spread[1:], strict=True)]
    mass = tfp.experimental.mcmc.DiagonalMassMatrixAdaptation(averaging, moments, adaptation.num_steps)
    stock = mass.bootstrap_results(spread.means)
    nuts = nuts_results(spread, first_step_size, max_energy_diff)
    inner = stock.inner_results._replace(inner_results=nuts, step=adaptation.step)
    stock = stock._replace(inner_results=inner, running_variance=moments, step=adaptation.step)
    return WindowedAdaptationResults(stock, adaptation.step)


def hmc_results(state: State, ours: EntropyAdaptiveHMCResults, first_step_size: Any) -> Any:
    """A step of `fit_with_hmc`: HMC, in a transformed kernel, in dual averaging."""
    hmc = tfp.mcmc.HamiltonianMonteCarlo(
        _stand_in(ours), _step_size_like(first_step_size, ours), tf.reduce_max(ours.leapfrogs_taken)
    )
    transformed = tfp.mcmc.TransformedTransitionKernel(hmc, [tfb.Identity()] * len(state))
    stock = tfp.mcmc.DualAveragingStepSizeAdaptation(transformed, ours.adaptation.num_steps).bootstrap_results(state)
    metropolis = stock.inner_results.inner_results

    def unknown(nest: Any) -> Any:
        return tf.nest.map_structure(lambda x: tf.fill(tf.shape(x), tf.constant(float("nan"), x.dtype)), nest)

    def at(point: Any) -> Any:
        return metropolis.accepted_results._replace(
            target_log_prob=point.target_log_prob,
            grads_target_log_prob=point.grads_target_log_prob,
            log_acceptance_correction=unknown(point.target_log_prob),
            initial_momentum=unknown(state),
            final_momentum=unknown(state),
        )

    metropolis = metropolis._replace(
        accepted_results=at(ours.accepted_results),
        proposed_results=at(ours.proposed_results)._replace(seed=ours.seed),
        proposed_state=ours.proposed_state,
        is_accepted=ours.is_accepted,
        log_accept_ratio=ours.log_accept_ratio,
        seed=ours.seed,
    )
    inner = stock.inner_results._replace(transformed_state=state, inner_results=metropolis)
    return stock._replace(inner_results=inner, step=ours.adaptation.step)
