"""The `TransitionKernel`: an adapter between TFP's conventions and the sampler on flat arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._core.arrays import select, shaped_like
from entropy_hmc._core.dynamics import energy
from entropy_hmc._core.layout import StateLayout, state_parts
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.base import Preconditioner
from entropy_hmc._core.plan import AdaptationSettings, Plan
from entropy_hmc._core.proposals import salted
from entropy_hmc._core.recipes import choose_recipe
from entropy_hmc._core.step import Step, take_step
from entropy_hmc._core.target import Point, Target, density_shape, log_prob_and_gradients
from entropy_hmc._kernel.first_learning import first_learning
from entropy_hmc._kernel.options import check_options, make_plan, refuse_unknown, separate_axes
from entropy_hmc._kernel.results import Counts, EntropyAdaptiveHMCResults, StateResults
from entropy_hmc._machine import warn_of_tensor_float_32


class EntropyAdaptiveHMC(tfp.mcmc.TransitionKernel):
    """Hamiltonian Monte Carlo that learns its preconditioner by maximising the entropy of its proposal.

    It takes the place of `tfp.mcmc.HamiltonianMonteCarlo` or `NoUTurnSampler` and their adaptation wrappers:

        kernel = EntropyAdaptiveHMC(target_log_prob_fn)
        draws = tfp.mcmc.sample_chain(1000, state, kernel=kernel, num_burnin_steps=500, trace_fn=None, seed=(0, 1))

    The chains pool what they learn for `num_adaptation_steps` steps, which are not draws from the target and must be
    discarded. After that the kernel is an exact Markov kernel. The object holds no state: it is all in the results.

    A fixed `num_leapfrog_steps` selects the algorithm of Hirt, Titsias and Dellaportas, "Entropy-based adaptive
    Hamiltonian Monte Carlo" (2021). The default keeps its entropy estimate, which finds the scales early in warm-up. It
    adds the Fisher divergence between whitened positions and gradients, and sets the step size and the length by other
    rules.

    Args:
      target_log_prob_fn: The log density, up to a constant, with one value for each chain. It gets the parts of a list
        or tuple state by position, and those of a dict by keyword. It needs only first derivatives.
      num_adaptation_steps: The length of the warm-up. Pass at least as many as `num_burnin_steps`.
      num_leapfrog_steps: "auto" learns a step size and a jittered trajectory length. A number is the paper's fixed L.
      preconditioner: "auto", "linear", "diagonal", "cholesky", "banded", "low_rank", "hierarchical", "flow", or an
        object with their options. "auto" is "linear", or "hierarchical" where warm-up measures a gain.
      objective: "entropy", or one of its rivals "esjd" and "l2hmc", for which "auto" means five leapfrog steps.
      step_size: The first step size, in any form that stock HMC takes. By default the first gradient sets the scales.
      learning_rate: Adam's first rate. By default 0.15 for a linear factor, in whitened units, or 0.05 under a rival
        objective, and 0.008 for a flow.
      target_accept_prob: By default 0.67 for MALA, 0.8 for another fixed L, and from 0.62 to 0.99 for "auto".
      max_leapfrog_steps: The cap on automatic trajectories.
      initial_factor: A first C, with CCᵀ about the covariance of the flattened state: a number, a vector of scales, a
        matrix or a `LinearOperator`. It may be a symbolic tensor.
      warm_start: Earlier kernel results, at any depth of wrapping, or a `Learning`, to start from.
      separate_chain_axes: The chain axes along which each index has its own target, and learns on its own.
      changing_target: Whether the target may change between steps, as in Gibbs sampling and annealing. Each step then
        spends one gradient to refresh its starting point, and no chain is rescued.
      rescue_chains: Whether early warm-up moves a chain of far lower density next to another. It can hide a minor mode.
      hessian_vector_product: "finite_difference", "autodiff", or a function of a state and a direction, both in the
        state's structure, that returns the Hessian of the log density times that direction.
      exact_gradients: Whether to differentiate through ∇U along the trajectory. It needs a fixed L. The rival
        objectives always do.
      settings: The constants of the learning rule.
      name: The name scope of the kernel's operations.
    """

    def __init__(
        self,
        target_log_prob_fn: Callable[..., Any],
        num_adaptation_steps: int | tf.Tensor = 500,
        *,
        num_leapfrog_steps: int | str | tf.Tensor = "auto",
        preconditioner: str | Preconditioner = "auto",
        objective: str = "entropy",
        step_size: Any = None,
        learning_rate: float | tf.Tensor | None = None,
        target_accept_prob: float | tf.Tensor | None = None,
        max_leapfrog_steps: int | tf.Tensor = 1024,
        initial_factor: Any = None,
        warm_start: Any = None,
        separate_chain_axes: int | Sequence[int] = (),
        changing_target: bool = False,
        rescue_chains: bool = True,
        hessian_vector_product: str | Callable[[Any, Any], Any] = "finite_difference",
        exact_gradients: bool = False,
        settings: AdaptationSettings | None = None,
        name: str | None = None,
        **unknown: Any,
    ) -> None:
        options = {key: value for key, value in locals().items() if key not in ("self", "unknown", "__class__")}
        refuse_unknown(unknown, options)
        check_options(options)
        self._parameters = options

    @property
    def parameters(self) -> dict[str, Any]:
        """The constructor's options as given, from which TFP's wrappers rebuild the kernel."""
        return self._parameters

    @property
    def target_log_prob_fn(self) -> Callable[..., Any]:
        return self._parameters["target_log_prob_fn"]

    @property
    def name(self) -> str | None:
        return self._parameters["name"]

    @property
    def is_calibrated(self) -> bool:
        return True

    def experimental_with_shard_axes(self, shard_axis_names: Any) -> "EntropyAdaptiveHMC":
        """Refuses a state split across devices, whose energy and preconditioner would be wrong on each."""
        if tf.nest.flatten(shard_axis_names or []) and any(tf.nest.flatten(shard_axis_names)):
            raise NotImplementedError(
                "EntropyAdaptiveHMC cannot sample a state that is split across devices. Keep each chain whole, and "
                "spread the chains with `entropy_hmc.sample(..., strategy=...)` or `tfp.experimental.mcmc.Sharded`."
            )
        return self

    def _target(self, state: Any, shape: tf.TensorShape) -> Target:
        layout = StateLayout(state, shape, separate_axes(self._parameters["separate_chain_axes"]))
        return Target(self.target_log_prob_fn, layout, self._parameters["hessian_vector_product"])

    def bootstrap_results(self, init_state: Any) -> EntropyAdaptiveHMCResults:
        """The results to start from, at the cost of one gradient."""
        with tf.name_scope(self.name or "entropy_adaptive_hmc"):
            log_prob, gradients = log_prob_and_gradients(self.target_log_prob_fn, init_state, state_parts(init_state))
            target = self._target(init_state, density_shape(self.target_log_prob_fn, init_state, log_prob))
            layout = target.layout
            log_prob = tf.ensure_shape(log_prob, layout.chain_shape)
            plan = make_plan(self._parameters, layout.dtype)
            learning = first_learning(self._parameters, plan, layout)
            point = target.point(layout.join(layout.parts), log_prob, gradients)
            warn_of_tensor_float_32(point.position)
            at_start, zeros = StateResults(log_prob, gradients), tf.zeros_like(log_prob, tf.int32)
            return EntropyAdaptiveHMCResults(
                accepted_results=at_start,
                proposed_results=at_start,
                proposed_state=layout.pack(layout.parts),
                log_accept_ratio=tf.zeros_like(log_prob),
                is_accepted=zeros == 0,
                step_size=tf.reduce_min(learning.step_size),
                seed=tf.zeros([2], tf.int32),
                has_divergence=zeros != 0,
                leapfrogs_taken=zeros,
                energy=-log_prob,
                is_capped=tf.constant(False),
                counts=Counts(zeros, zeros, tf.constant(0)),
                adaptation=choose_recipe(plan, learning).begin(learning, point, plan.num_adaptation_steps),
            )

    def one_step(
        self, current_state: Any, previous_kernel_results: EntropyAdaptiveHMCResults, seed: Any = None
    ) -> tuple[Any, EntropyAdaptiveHMCResults]:
        """One transition of every chain, and in warm-up one update of what they share."""
        with tf.name_scope(self.name or "entropy_adaptive_hmc"):
            # Results that were stored may come back as NumPy arrays.
            previous = tf.nest.map_structure(tf.convert_to_tensor, previous_kernel_results)
            seed = tfp.random.sanitize_seed(seed)
            target = self._target(current_state, previous.target_log_prob.shape)
            layout = target.layout
            position = layout.join(layout.parts)
            if self._parameters["changing_target"]:
                point = target.at(position)
            else:
                point = target.point(position, *previous.accepted_results)
            plan = make_plan(self._parameters, layout.dtype)
            learning = _with_step_size(plan, previous.adaptation.learning, tf.cast(previous.step_size, layout.dtype))
            adaptation = previous.adaptation._replace(learning=learning)
            has_own_factor = self._parameters["initial_factor"] is not None
            step_seed = salted(seed, learning.factor.log_determinant()) if has_own_factor else seed
            step = take_step(plan, target, point, adaptation, step_seed)
            return _state(layout, step.point), _results(layout, step, previous, seed)


def _with_step_size(plan: Plan, learning: Learning, asked: tf.Tensor) -> Learning:
    """Follow a step-size wrapper, which writes only the top-level field. Left alone, the ratio is exactly one."""
    own = tf.reduce_min(learning.step_size)
    if plan.num_leapfrog_steps is None:
        # A step beyond the longest jittered time changes nothing, so a wrapper may well drive it to infinity.
        asked = tf.minimum(asked, tf.maximum(own, 2 * tf.reduce_max(learning.trajectory_length)))
    return learning._replace(step_size=learning.step_size * (asked / own) if learning.step_size.shape.rank else asked)


def _state(layout: StateLayout, point: Point) -> Any:
    return layout.pack(shaped_like(layout.split(point.position), layout.parts))


def _results(
    layout: StateLayout, step: Step, previous: EntropyAdaptiveHMCResults, seed: tf.Tensor
) -> EntropyAdaptiveHMCResults:
    def per_chain(x: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(layout.ungroup(x), layout.chain_shape)

    def at(point: Point) -> StateResults:
        return StateResults(per_chain(-point.potential), shaped_like(layout.split(-point.gradient), layout.parts))

    trajectory, is_accepted = step.trajectory, step.is_accepted
    has_divergence = per_chain(trajectory.has_divergence)
    return EntropyAdaptiveHMCResults(
        accepted_results=at(step.point),
        proposed_results=at(trajectory.end.point),
        proposed_state=_state(layout, trajectory.end.point),
        # Wrappers read +inf as a rejection, though it is a way out of an impossible start.
        log_accept_ratio=per_chain(tf.minimum(-trajectory.energy_error, layout.dtype.max)),
        is_accepted=per_chain(is_accepted),
        step_size=tf.reduce_min(step.adaptation.learning.step_size),
        seed=seed,
        has_divergence=has_divergence,
        leapfrogs_taken=tf.zeros_like(has_divergence, tf.int32) + trajectory.num_steps,
        energy=per_chain(select(is_accepted, energy(trajectory.end), energy(trajectory.start))),
        is_capped=step.is_capped,
        counts=Counts(
            previous.counts.divergences + tf.cast(has_divergence & ~step.was_adapting, tf.int32),
            previous.counts.rescues + tf.cast(per_chain(step.is_rescued), tf.int32),
            step.adaptation.workings.skipped,
        ),
        adaptation=step.adaptation,
    )
