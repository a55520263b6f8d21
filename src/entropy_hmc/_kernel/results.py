"""The kernel's results, and ways to read them at any depth of wrapping."""

from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.learners.base import Adaptation
from entropy_hmc._core.learning import Learning, without_idle_map
from entropy_hmc._core.maps.diagonal import Diagonal, DiagonalFactor
from entropy_hmc._core.maps.operator import FactorOperator


class StateResults(NamedTuple):
    """The log density at a state, and its gradient as a list with one entry for each part."""

    target_log_prob: tf.Tensor
    grads_target_log_prob: list[tf.Tensor]


class Counts(NamedTuple):
    """Running counts of what went wrong, which thinning cannot hide.

    Attributes:
      divergences: For each chain, the trajectories after warm-up that diverged or left the support.
      rescues: For each chain, how often warm-up moved it next to another.
      skipped_updates: The updates of the preconditioner that were dropped because they were not finite.
    """

    divergences: tf.Tensor
    rescues: tf.Tensor
    skipped_updates: tf.Tensor


class EntropyAdaptiveHMCResults(NamedTuple):
    """What `EntropyAdaptiveHMC` reports about a step and carries to the next.

    Attributes:
      accepted_results: The log density and gradient at the current state.
      proposed_results: Those at the proposed state.
      proposed_state: The end of the trajectory.
      log_accept_ratio: Minus the energy error, for each chain.
      is_accepted: Whether each chain moved.
      step_size: The longest step of the integrator, in whitened units; the least of them if preconditioners are
        separate. The next step reads it, so a wrapper may change it.
      seed: The seed of the step.
      has_divergence: Whether the energy error exceeded 1000 or was not a number.
      leapfrogs_taken: The steps of the trajectory, which are the same for all chains.
      energy: The Hamiltonian at the current state.
      is_capped: Whether `max_leapfrog_steps` cut the trajectory short.
      counts: Running counts of trouble.
      adaptation: The state of the warm-up, with what it learnt.
    """

    accepted_results: StateResults
    proposed_results: StateResults
    proposed_state: Any
    log_accept_ratio: tf.Tensor
    is_accepted: tf.Tensor
    step_size: tf.Tensor
    seed: tf.Tensor
    has_divergence: tf.Tensor
    leapfrogs_taken: tf.Tensor
    energy: tf.Tensor
    is_capped: tf.Tensor
    counts: Counts
    adaptation: Adaptation

    @property
    def target_log_prob(self) -> tf.Tensor:
        return self.accepted_results.target_log_prob


def _search(results: Any) -> EntropyAdaptiveHMCResults | None:
    if isinstance(results, EntropyAdaptiveHMCResults):
        return results
    # Replica exchange also keeps its results from before the swap, which are stale.
    children = [results.post_swap_replica_results] if hasattr(results, "post_swap_replica_results") else results
    if isinstance(children, dict):
        children = list(children.values())
    if isinstance(children, tuple | list):
        return next((found for child in children if (found := _search(child)) is not None), None)
    return None


def find_results(results: Any) -> EntropyAdaptiveHMCResults:
    found = _search(results)
    if found is None:
        raise TypeError(
            f"Found no results of an `EntropyAdaptiveHMC` in this {type(results).__name__}. Pass kernel results, such "
            "as the `final_kernel_results` of `sample_chain(..., return_final_kernel_results=True)`."
        )
    return found


def find_learning(source: Any) -> Learning:
    return source if isinstance(source, Learning) else find_results(source).adaptation.learning


def holds_learning(source: Any) -> bool:
    return isinstance(source, Learning) or _search(source) is not None


def trace_stats(state: Any, results: Any) -> dict[str, tf.Tensor]:
    """A `trace_fn` for `tfp.mcmc.sample_chain` that keeps a few numbers a step.

    TFP's default keeps all the results, and so a copy of the preconditioner for every draw.
    """
    results = find_results(results)
    adaptation = results.adaptation
    return {
        "target_log_prob": results.target_log_prob,
        "accept_prob": tf.exp(tf.minimum(results.log_accept_ratio, 0.0)),
        "is_accepted": results.is_accepted,
        "has_divergence": results.has_divergence,
        "energy": results.energy,
        "leapfrogs_taken": results.leapfrogs_taken,
        "step_size": results.step_size,
        "trajectory_length": adaptation.learning.trajectory_length,
        "entropy": adaptation.entropy,
        "is_capped": results.is_capped,
        "is_adapting": adaptation.step <= adaptation.num_steps,
    }


def learnt_factor(results: Any) -> tf.linalg.LinearOperator:
    """The learnt factor C, from kernel results at any depth of wrapping or from a `Learning`.

    CCᵀ is the inverse mass matrix, and about the posterior covariance. It acts on the state as the kernel sees it:
    unconstrained, with the parts flattened and joined in the order of `tf.nest.flatten`. For a flow it is the linear
    map that follows the couplings, and for a hierarchical map the best linear one, which is learnt beside it.
    """
    learning = find_learning(results)
    if isinstance(learning.factor, DiagonalFactor):  # As such, `initial_factor` takes it in any dimension.
        return tf.linalg.LinearOperatorDiag(learning.factor.scale, is_non_singular=True, is_positive_definite=True)
    return FactorOperator(learning.factor, learning.centre)


def preconditioner_name(results: Any) -> str:
    """The structure that was learnt, which tells what `preconditioner="auto"` chose. Call it on eager results."""
    learning = find_learning(results)
    if learning.flow:
        return "flow"
    if without_idle_map(learning).hierarchy:
        return "hierarchical"
    return Diagonal.name if tf.reduce_all(learning.is_diagonal) else learning.factor.name
