"""The entry point."""

import inspect
import os
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import as_count
from entropy_hmc._fit import Fit, issued
from entropy_hmc._machine import check_process, check_run_size, steady_rounding
from entropy_hmc._run.assemble import assemble_fit
from entropy_hmc._run.launch import launch
from entropy_hmc._run.request import Request, complete_options
from entropy_hmc._seeds import as_seed


def sample(
    model: Any,
    observed: Any = None,
    *,
    num_draws: int = 1000,
    num_chains: int | None = None,
    seed: Any = None,
    initial_state: Any = None,
    progress: bool = True,
    checkpoint_dir: str | os.PathLike[str] | None = None,
    strategy: tf.distribute.Strategy | None = None,
    jit_compile: bool | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Any] | None = None,
    var_names: Sequence[str] | None = None,
    thin: int = 1,
    missing: str = "refuse",
    reparameterize: bool = True,
    **kernel_options: Any,
) -> Fit:
    """Draws from a model's posterior with `EntropyAdaptiveHMC`, and checks the draws.

    Ctrl-C returns what has been drawn so far, with `is_partial` set. Each of the fit's `warnings` is also issued as a
    `UserWarning`.

    Args:
      model: A TFP joint distribution of any flavour, pinned or not; any other TFP distribution; or a log density
        function on unconstrained reals, called as the kernel calls it.
      observed: The data by name, as tensors, arrays, lists or pandas columns. They are cast to the model's dtype.
      num_draws: Draws to keep per chain, after `num_adaptation_steps` of warm-up.
      num_chains: Chains over all replicas. By default as many as `initial_state` has, or else 10.
      seed: An integer or a pair of integers, either of which makes the run repeatable.
      initial_state: One point, or a point per chain. A log density function needs it. For a distribution it is
        optional, and holds constrained values by name for any of the latent variables.
      progress: Whether to show a progress bar.
      checkpoint_dir: A folder that keeps the run. The same call resumes it, and a larger `num_draws` extends it.
      strategy: Spreads the chains over its replicas, which pool what they learn.
      jit_compile: Whether to compile with XLA. By default the density is, and the whole step only once the run proves
        long, so pass True to fit a model many times. One that XLA cannot compile runs as a plain graph, with a warning.
      coords: Labels along each named axis, as in {"county": names}, for the summary, the warnings and ArviZ.
      dims: The names of each variable's axes, as in {"intercept": ["county"]}.
      var_names: The variables to keep, by default all. The others never leave the compiled program.
      thin: Keeps one draw in this many steps, so that `thin * num_draws` steps follow warm-up.
      missing: "refuse" makes a gap in `observed` an error. "impute" leaves it out of the likelihood, for
        `Fit.predict` to fill.
      reparameterize: Whether warm-up may choose how far to centre each effect of a hierarchy. The draws keep their
        names and meaning either way.
      **kernel_options: Any option of `EntropyAdaptiveHMC`. `warm_start` may also be an earlier `Fit`.

    Raises:
      ValueError: If the model, data or options are unusable, the run cannot fit in memory, or the checkpoint is
        damaged, in use or from another run.
    """
    check_process("sample()")
    num_chains = None if num_chains is None else as_count("num_chains", num_chains)
    if not isinstance(reparameterize, bool | np.bool_):
        raise ValueError(f"`reparameterize` must be True or False, not {reparameterize!r}.")
    request = Request(
        options=complete_options(kernel_options, list(inspect.signature(sample).parameters)[1:-1]),
        num_draws=as_count("num_draws", num_draws),
        seed=as_seed(seed),
        progress=progress,
        folder=None if checkpoint_dir is None else pathlib.Path(checkpoint_dir).expanduser(),
        strategy=strategy,
        jit_compile=jit_compile,
        coords=coords,
        dims=dims,
        var_names=var_names,
        thin=as_count("thin", thin),
        reparameterize=reparameterize,
    )
    check_run_size(num_chains, request.num_steps, request.num_draws)
    with steady_rounding():
        fit = assemble_fit(launch(*request.with_model(model, observed, initial_state, num_chains, missing)), model)
    return issued(fit)
