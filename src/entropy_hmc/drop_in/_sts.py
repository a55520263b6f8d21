"""The drop-in for `tfp.sts.fit_with_hmc`."""

from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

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
from entropy_hmc.drop_in._series import SeriesPosterior
from entropy_hmc.drop_in._stock_results import hmc_results

# TFP's 50 steps follow a variational fit. Here warm-up does that work too, often with a single chain.
MIN_WARM_UP = 500


def fit_with_hmc(
    model: Any,
    observed_time_series: Any,
    num_results: Any = 100,
    num_warmup_steps: Any = 50,
    num_leapfrog_steps: Any = 15,
    initial_state: Any = None,
    initial_step_size: Any = None,
    chain_batch_shape: Any = (),
    num_variational_steps: Any = 150,
    variational_optimizer: Any = None,
    variational_sample_size: Any = 5,
    seed: Any = None,
    name: str | None = None,
) -> tuple[list[tf.Tensor], Any]:
    """Samples a structural time series model with `EntropyAdaptiveHMC`, in place of `tfp.sts.fit_with_hmc`.

    There is no variational stage: the kernel's warm-up finds the posterior and its scales. The run is compiled,
    checked and warned about as that of `windowed_adaptive_nuts` is.

    Args:
      model: A `tfp.sts.StructuralTimeSeries`. Each member of a batch learns its own preconditioner.
      observed_time_series: An array `[*repeats, *batch, time]`, with or without a last axis of size one, a pandas
        object of fixed frequency, or a `tfp.sts.MaskedTimeSeries`. NaN is missing. Repeats share their parameters.
      num_results: The draws of each chain.
      num_warmup_steps: The length of warm-up, which is raised to 500 if it is less.
      num_leapfrog_steps: Ignored, since the trajectory length is learnt.
      initial_state: A list with the starting value of each parameter. By default each unconstrained coordinate is
        uniform between -2 and 2.
      initial_step_size: Only gives the step sizes in the results their structure, since warm-up finds the scales.
      chain_batch_shape: The number of chains, or their shape. By default there is one, and no axis for it.
      num_variational_steps: Ignored.
      variational_optimizer: Ignored.
      variational_sample_size: Ignored.
      seed: As for `tfp.random.sanitize_seed`. A pair of integers reproduces a run.
      name: The name scope of the operations.

    Returns:
      A list with the draws `[draw, *chains, *batch, *event]` of each of `model.parameters`, as `tfp.sts.forecast`
      takes them, and the kernel results of every draw in TFP's types, as in
      `results.inner_results.inner_results.is_accepted`. Their step size is in whitened units, the momenta and
      `log_acceptance_correction` are NaN, and the settings and sums of dual averaging are placeholders.
    """
    num_results = as_count_or_tensor("num_results", num_results, 1)
    warm_up = at_least(as_count_or_tensor("num_warmup_steps", num_warmup_steps, 0), MIN_WARM_UP)
    with tf.name_scope(name or "fit_with_hmc"):
        posterior = SeriesPosterior(model, observed_time_series, as_chain_shape("chain_batch_shape", chain_batch_shape))
        batch_rank = len(posterior.batch_shape)
        kernel = EntropyAdaptiveHMC(posterior.log_prob, warm_up, separate_chain_axes=tuple(range(-batch_rank, 0)))
        start_seed, chain_seed = tfp.random.split_seed(tfp.random.sanitize_seed(seed))
        if initial_state is None:
            start = random_start(posterior.log_prob, posterior.specs, posterior.chain_shape, start_seed)
        else:
            start = posterior.unconstrain(initial_state)
        check_start(posterior.log_prob, start, batch_rank, "initial_state")

        def trace(state: State, results: Any) -> tuple[tf.Tensor, Any]:
            step_size = state if initial_step_size is None else initial_step_size
            return results.target_log_prob, hmc_results(state, results, step_size)

        def run(start: State, seed: tf.Tensor) -> Outcome:
            states, (log_prob, traced), last = tfp.mcmc.sample_chain(
                num_results,
                start,
                kernel=kernel,
                num_burnin_steps=warm_up,
                trace_fn=trace,
                return_final_kernel_results=True,
                seed=seed,
            )
            draws, gradient = posterior.constrain(void_impossible(states, log_prob)), last.accepted_results[1]
            recorded = Recorded(states, log_prob, gradient, dict(zip(posterior.names, draws, strict=True)))
            return Outcome((draws, traced), last.adaptation.is_settled, recorded)

        rank = len(posterior.chain_shape) - batch_rank
        return run_compiled(
            run, start, chain_seed, comparison=posterior.comparison, rank=rank, warm_up_keyword="num_warmup_steps"
        )
