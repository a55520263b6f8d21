"""The drop-in for `tfp.experimental.mcmc.windowed_adaptive_nuts`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._checks import did_you_mean
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._model.check.comparison import Recorded
from entropy_hmc.drop_in._arguments import as_chain_shape, as_count_or_tensor
from entropy_hmc.drop_in._chains import (
    Outcome,
    State,
    at_least,
    check_start,
    random_start,
    run_compiled,
    void_impossible,
)
from entropy_hmc.drop_in._joint import JointPosterior
from entropy_hmc.drop_in._stock_results import SpreadResults, WithSpread, nuts_results, windowed_results
from entropy_hmc.drop_in._warmed import warmed

DEFAULT_NUM_CHAINS = 64
# A warm-up that suffices for NUTS, whose early steps take up to a thousand gradients each, can be too short for ours.
MIN_WARM_UP = 500
# After the warm-up of `sample()`, at least this many frozen steps measure the variances that the results report.
_SPREAD_STEPS = 100


def default_trace(state: State, bijector: Any, is_adapting: tf.Tensor, results: Any) -> dict[str, Any]:
    """The statistics that TFP's function keeps by default, under its names."""
    return {
        "accept_ratio": tf.exp(tf.minimum(results.log_accept_ratio, 0.0)),
        "diverging": results.has_divergence,
        "is_accepted": results.is_accepted,
        "n_steps": results.leapfrogs_taken,
        "step_size": results.step_size,
        "target_log_prob": results.target_log_prob,
        "tune": is_adapting,
        "variance_scaling": results.momentum_distribution.variance(),
    }


def windowed_adaptive_nuts(
    n_draws: Any,
    joint_dist: Any,
    *,
    n_chains: Any = DEFAULT_NUM_CHAINS,
    num_adaptation_steps: Any = 500,
    current_state: Any = None,
    init_step_size: Any = None,
    dual_averaging_kwargs: Mapping[str, Any] | None = None,
    max_tree_depth: Any = 10,
    max_energy_diff: Any = 500.0,
    unrolled_leapfrog_steps: Any = 1,
    parallel_iterations: int = 10,
    trace_fn: Callable[..., Any] | None = default_trace,
    return_final_kernel_results: bool = False,
    discard_tuning: bool = True,
    chain_axis_names: Any = None,
    seed: Any = None,
    **pins: Any,
) -> Any:
    """Samples a joint distribution with `EntropyAdaptiveHMC`, in place of TFP's function of this name.

    Called eagerly, it warms up as `entropy_hmc.sample` does, which re-centres a hierarchy, unless the model is a batch.
    It compiles the draws with XLA, or as a plain graph if the model has an operation that XLA lacks. It refuses a model
    with no finite starting point, checks the density of its draws as `sample` does, and warns if warm-up did not
    settle. Inside a `tf.function` it joins the caller's graph and can do none of this: a chain that never reaches a
    finite density gives draws of NaN.

    Args:
      n_draws: The draws of each chain after warm-up.
      joint_dist: A `tfd.JointDistribution`, pinned or not. Each member of a batch learns its own preconditioner.
      n_chains: The number of chains, or their shape.
      num_adaptation_steps: The length of warm-up. Below 500, steps that are never returned come first and make up the
        difference. Zero means no warm-up at all.
      current_state: The starting values, in the structure of the unpinned parts. Without chain axes, all chains share
        them. By default each unconstrained coordinate is uniform between -2 and 2.
      init_step_size: The step size if there is no warm-up. Otherwise warm-up finds the scales, and this only gives the
        traced step size its structure. A batch of models does not need it.
      dual_averaging_kwargs: Its `target_accept_prob` goes to the kernel, which otherwise chooses its own. There is no
        dual averaging, so the other entries are ignored.
      max_tree_depth: A trajectory takes at most `2**max_tree_depth * unrolled_leapfrog_steps` leapfrog steps.
      max_energy_diff: A trajectory whose energy error exceeds this, or 1000, is reported as diverging.
      unrolled_leapfrog_steps: See `max_tree_depth`. Nothing is unrolled.
      parallel_iterations: Passed to `tfp.mcmc.sample_chain`.
      trace_fn: None, or a function of `(state, bijector, is_adapting, results)`, which is traced into the graph. The
        state is a list of flat, unconstrained parts, which `bijector.inverse` turns into the model's values, and the
        results have the type of TFP's preconditioned NUTS. Their `step_size` is in whitened units. Their
        `momentum_distribution`, whose variance the default trace calls "variance_scaling", is for information: its
        precision is each coordinate's variance at the end of warm-up.
      return_final_kernel_results: Whether to return the last results too, nested as TFP nests them. The settings and
        sums of dual averaging in them are placeholders.
      discard_tuning: If false, `num_adaptation_steps` earlier steps, marked as tuning, come before the draws.
      chain_axis_names: The named axes over which chains are spread. Each device learns on its own. A model whose parts
        are sharded is refused.
      seed: As for `tfp.random.sanitize_seed`. A pair of integers reproduces a run.
      **pins: The observed values, by name.

    Returns:
      A `tfp.mcmc.CheckpointableStatesAndTrace` if the final results are asked for. Otherwise a
      `tfp.mcmc.StatesAndTrace`, or the draws alone if `trace_fn` is None. Draws are `[draw, *chains, *batch, *event]`.
    """
    n_draws = as_count_or_tensor("n_draws", n_draws, 1)
    num_tuning = as_count_or_tensor("num_adaptation_steps", num_adaptation_steps, 0)
    is_frozen = not tf.is_tensor(num_tuning) and num_tuning == 0
    warm_up = 0 if is_frozen else at_least(num_tuning, MIN_WARM_UP)
    num_shown = 0 if discard_tuning else num_tuning
    depth = as_count_or_tensor("max_tree_depth", max_tree_depth, 0)
    max_steps = 2**depth * as_count_or_tensor("unrolled_leapfrog_steps", unrolled_leapfrog_steps, 1)
    target_accept_prob = _target_accept_prob(dual_averaging_kwargs or {})
    chains = as_chain_shape("n_chains", n_chains)

    posterior = JointPosterior(joint_dist, pins)
    start = None if current_state is None else posterior.unconstrain(current_state, chains)
    if start is not None:
        chains = _agreed_chains(chains, start[0].shape.as_list()[: -1 - len(posterior.batch_shape)])
    num_separate = posterior.count_separate_axes(chains)
    step_size = _first_step_size(posterior, init_step_size)
    options = {"target_accept_prob": target_accept_prob, "max_leapfrog_steps": max_steps}
    kernel = EntropyAdaptiveHMC(
        posterior.log_prob,
        warm_up,
        step_size=step_size if is_frozen else None,
        separate_chain_axes=tuple(range(-num_separate, 0)),
        **options,
    ).experimental_with_shard_axes(posterior.model.experimental_shard_axis_names)
    start_seed, chain_seed = tfp.random.split_seed(tfp.random.sanitize_seed(seed))
    ready = None
    if tf.executing_eagerly() and not (is_frozen or num_separate or chain_axis_names):
        ready = warmed(posterior, chains, start, start_seed, num_adaptation_steps=warm_up, **options)
    if ready is None:
        if start is None:
            start = random_start(
                posterior.log_prob, posterior.specs(chains), chains + posterior.batch_shape, start_seed
            )
        check_start(posterior.log_prob, start, num_separate, "current_state")
        kernel = tfp.experimental.mcmc.Sharded(kernel, chain_axis_names) if chain_axis_names else kernel
    else:
        start, warm_up = ready.start, at_least(num_shown, _SPREAD_STEPS)
        kernel = EntropyAdaptiveHMC(ready.log_prob, 0, warm_start=ready.learning, **options)
    as_written: Any = (lambda *both: both) if ready is None else ready.as_written
    watched = WithSpread(kernel, as_written, (0 if ready else warm_up // 2, warm_up))
    reporting = (1.0 if step_size is None else step_size), max_energy_diff

    def seen(state: State, spread: SpreadResults) -> tuple[State, SpreadResults]:
        state, ours = as_written(state, spread.inner_results)
        return state, spread._replace(inner_results=ours)

    def trace(state: State, spread: SpreadResults) -> tuple[State, Any, tf.Tensor]:
        log_prob, is_adapting = spread.inner_results.target_log_prob, spread.inner_results.adaptation.step <= warm_up
        state, spread = seen(state, spread)
        traced = (
            ()
            if trace_fn is None
            else trace_fn(state, posterior.bijector, is_adapting, nuts_results(spread, *reporting))
        )
        return void_impossible(state, log_prob), traced, log_prob

    def run(start: State, seed: tf.Tensor) -> Outcome:
        own_states, (states, traced, log_prob), last = tfp.mcmc.sample_chain(
            n_draws + num_shown,
            start,
            kernel=watched,
            num_burnin_steps=warm_up - num_shown,
            trace_fn=trace,
            return_final_kernel_results=True,
            parallel_iterations=parallel_iterations,
            seed=seed,
        )
        value = draws = posterior.bijector.inverse(states)
        if return_final_kernel_results:
            final = seen([x[-1] for x in own_states], last)[1]
            value = tfp.mcmc.CheckpointableStatesAndTrace(draws, traced, windowed_results(final, *reporting))
        elif trace_fn is not None:
            value = tfp.mcmc.StatesAndTrace(draws, traced)
        values = dict(zip(posterior.bijector.names, tf.nest.flatten(draws), strict=True))
        checked = {key: values[key] for keys in posterior.bijector.latents.values() for key in keys}
        gradient = last.inner_results.accepted_results.grads_target_log_prob
        is_settled = ready.is_settled if ready else last.inner_results.adaptation.is_settled | is_frozen
        return Outcome(value, is_settled, Recorded(own_states, log_prob, gradient, values if ready else checked))

    comparison = ready.comparison if ready else functools.partial(posterior.comparison, chains)
    return run_compiled(
        run, start, chain_seed, comparison=comparison, rank=len(chains), warm_up_keyword="num_adaptation_steps"
    )


def _target_accept_prob(options: Mapping[str, Any]) -> Any:
    known = inspect.signature(tfp.mcmc.DualAveragingStepSizeAdaptation).parameters
    for name in options:
        if name not in known:
            raise TypeError(f"`dual_averaging_kwargs` has the unknown key '{name}'.{did_you_mean(name, known)}")
    return options.get("target_accept_prob")


def _agreed_chains(asked: list[int], given: list[int]) -> list[int]:
    if asked not in (given, [DEFAULT_NUM_CHAINS]):
        raise ValueError(f"`current_state` has chains of shape {given}, but `n_chains` is {asked}. Make them agree.")
    return given


def _first_step_size(posterior: JointPosterior, given: Any) -> Any:
    """None, one tensor, or a list with one for each part of the state."""
    if given is None:
        return None
    if tf.nest.is_nested(given):
        return [tf.convert_to_tensor(leaf) for leaf in posterior.flatten(given, "init_step_size")]
    return tf.convert_to_tensor(given)
