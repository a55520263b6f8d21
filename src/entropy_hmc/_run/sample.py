"""The entry point, which puts the driver's parts together."""

import contextlib
import functools
import inspect
import os
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc import _seeds as seeds
from entropy_hmc._checks import check_count, did_you_mean
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._memory import check_run_size
from entropy_hmc._model.build import build_model
from entropy_hmc._model.model import Model, flatten_named
from entropy_hmc._model.starts import find_start, start_from_learning
from entropy_hmc._model.traced import TracedModel, explaining_trace_errors, split_chains
from entropy_hmc._results.fit import Fit
from entropy_hmc._results.labels import check_labels
from entropy_hmc._run.assemble import assemble_fit, issue_warnings
from entropy_hmc._run.checkpoints.folder import Checkpoint, stored_size
from entropy_hmc._run.checkpoints.lock import claim_folder
from entropy_hmc._run.compiling import Compiling
from entropy_hmc._run.course import Course
from entropy_hmc._run.kept import KeptDraws
from entropy_hmc._run.loop import Run, Snapshot
from entropy_hmc._run.necks import has_neck
from entropy_hmc._run.options import describe
from entropy_hmc._run.precision import full_precision
from entropy_hmc._run.program import Position, Program, get_program, make_kernel
from entropy_hmc._run.progress import ProgressBar
from entropy_hmc._run.replicas import SingleReplica, make_replicas
from entropy_hmc._storage.archive import refusal
from entropy_hmc._storage.learning import learning_of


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
      jit_compile: Whether to compile with XLA. By default a small model is compiled only once its run proves long, so
        pass True to fit one many times. A model that XLA cannot compile runs as a plain graph, with a warning.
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
    if not tf.executing_eagerly():
        raise RuntimeError("sample() compiles its own program. Inside a tf.function, use EntropyAdaptiveHMC instead.")
    num_draws, thin = _as_count("num_draws", num_draws), _as_count("thin", thin)
    num_chains = None if num_chains is None else _as_count("num_chains", num_chains)
    if not isinstance(reparameterize, bool | np.bool_):
        raise ValueError(f"`reparameterize` must be True or False, not {reparameterize!r}.")
    seed = seeds.as_seed(seed)
    options = _complete_options(kernel_options)
    num_warmup_steps = int(options["num_adaptation_steps"])
    num_steps = num_warmup_steps + thin * num_draws
    check_run_size(num_chains or 1, num_steps, num_draws)
    replicas = make_replicas(strategy)
    pools_learning = replicas.count > 1 and not np.size(options["separate_chain_axes"])

    with full_precision(), contextlib.ExitStack() as locks:
        written_model = model
        size = _earlier_size(options["warm_start"], checkpoint_dir)
        with explaining_trace_errors():
            model = build_model(written_model, observed, initial_state, num_chains, missing, size)
        if model.num_chains % replicas.count:
            raise ValueError(
                f"{model.num_chains} chains cannot be dealt evenly to the strategy's {replicas.count} replicas. Make "
                f"num_chains a multiple of {replicas.count}."
            )
        template = model.propose_start(np.random.default_rng(0), 0)
        traced = TracedModel(model, template, replicas.count)
        kept = KeptDraws(traced.value_shapes, var_names, num_draws, thin)
        observed_shapes = {name: x.shape for name, x in flatten_named(model.observed).items()}
        labels = check_labels(coords, dims, traced.value_shapes | observed_shapes)
        parts = tf.nest.flatten(template)
        state_size = sum(part.shape[1:].num_elements() for part in parts)
        check_run_size(model.num_chains, num_steps, num_draws, kept.shapes.values(), state_size, parts[0].dtype.size)

        checkpoint = stored_seed = None
        is_folder_free = True
        if checkpoint_dir is not None:
            folder = pathlib.Path(checkpoint_dir).expanduser()
            settings = {"num_chains": model.num_chains, "num_replicas": replicas.count, **kept.settings, **options}
            settings["reparameterize"] = reparameterize
            checkpoint = Checkpoint(folder, traced, model.observed, describe(settings).entries)
            is_folder_free = not replicas.is_chief or locks.enter_context(claim_folder(folder))
            stored_seed = checkpoint.stored_seed(template, seed)
        high, low = replicas.agree(list(stored_seed or seed or seeds.fresh_seed()))[0]
        seed = (int(high), int(low))

        course = Course(model, options, reparameterize, replicas)
        state, positions = _bootstrap(model, traced, options, seed, replicas, course)
        first = functools.partial(course.first, has_neck=lambda: has_neck(traced, state, model.spans))
        snapshot = _first_snapshot(positions, options, first, checkpoint, replicas, pools_learning)
        spans = num_warmup_steps, num_steps
        compiling = Compiling(jit_compile, traced.function.graph, state, is_alone=strategy is None)
        run = Run(replicas, model.observed, seed, *spans, pools_learning, checkpoint, snapshot, kept, course, compiling)

        def next_program() -> Program:
            placed = run.snapshot.placed
            dry_run = functools.partial(replicas.dry_run, placed=placed, observed=model.observed)
            return get_program(model, traced, replicas.local(placed), options, run.uses_xla(), dry_run, kept.shapes)

        if snapshot.step < num_steps:
            if not replicas.agree([is_folder_free]).all():  # Reading a finished run back needs no lock.
                raise refusal(folder, "is in use by another run", "Wait for it to end, or use another checkpoint_dir")
            with contextlib.closing(ProgressBar(num_warmup_steps, num_steps, progress and replicas.is_chief)) as bar:
                program = next_program()
                if checkpoint is not None and stored_seed is None and replicas.is_chief:
                    checkpoint.begin(state, seed)
                run.finish(program, next_program, bar)
        fit = assemble_fit(run, written_model, model, traced, options, labels, reparameterize)
    return issue_warnings(fit)


def _as_count(name: str, value: Any) -> int:
    """A count that is too large is left to the check of memory, which says more."""
    check_count(name, min(value, 2**31 - 1) if isinstance(value, int | np.integer) else value, 1)
    return int(value)


def _earlier_size(warm_start: Any, checkpoint_dir: str | os.PathLike[str] | None) -> int | None:
    """How many coordinates the run must have, to go on from what is stored."""
    if warm_start is not None:
        return warm_start.centre.shape[-1]
    return None if checkpoint_dir is None else stored_size(pathlib.Path(checkpoint_dir).expanduser())


def _complete_options(given: dict[str, Any]) -> dict[str, Any]:
    """Has the kernel check its options before any slow work, and fills in its defaults."""
    kernel_names = list(EntropyAdaptiveHMC(tf.identity).parameters)
    kernel_names.remove("target_log_prob_fn")
    names = [*list(inspect.signature(sample).parameters)[1:-1], *kernel_names]
    for name in given.keys() - kernel_names:
        guess = did_you_mean(name, names)
        raise TypeError(f"sample() has no option `{name}`.{guess} The options are: {', '.join(names)}.")
    if given.get("warm_start") is not None:
        given = {**given, "warm_start": learning_of(given["warm_start"])}
    parameters = make_kernel(tf.identity, None, None, {"warm_start": None, **given}).parameters
    return {name: given.get(name, parameters[name]) for name in kernel_names}


def _bootstrap(
    model: Model,
    traced: TracedModel,
    options: dict[str, Any],
    seed: seeds.Seed,
    replicas: SingleReplica,
    course: Course,
) -> tuple[Any, list[Position]]:
    """Returns the starting state of all chains, and each replica's position there."""

    def bootstrap(shard: Any) -> Position:
        return Position(shard, make_kernel(traced.tangent(shard), shard, {}, options).bootstrap_results(shard))

    rng = seeds.start_generator(seed)
    state = model.propose_start(rng, 0)
    is_learnt = options["warm_start"] is not None and not model.has_initial_state
    if is_learnt:
        shards = [bootstrap(x) for x in split_chains(state, replicas.count)]
        state = tf.concat([start_from_learning(*x, options["preconditioner"], rng) for x in shards], 0)
        state = course.recentring.written(state, course.earlier_sites) if course.earlier_sites else state
    state = find_start(model, traced, state, rng, is_learnt)
    return state, [bootstrap(shard) for shard in split_chains(state, replicas.count)]


def _first_snapshot(
    positions: list[Position],
    options: dict[str, Any],
    first: Callable[[list[Position]], list[Position]],
    checkpoint: Checkpoint | None,
    replicas: SingleReplica,
    pools_learning: bool,
) -> Snapshot:
    stored = None if checkpoint is None else checkpoint.load(positions, options)
    # This is a barrier too: the chief writes nothing until every worker has read.
    steps = replicas.agree([-1 if stored is None else stored[0]])
    if np.ptp(steps):
        raise ValueError(
            "The workers see different checkpoints. `checkpoint_dir` must be a folder that they all share."
        )
    if stored is not None:
        return Snapshot(stored[0], replicas.place(stored[1]), tuple(stored[2]))
    placed = replicas.place(first(positions))
    return Snapshot(0, replicas.pool(placed) if pools_learning else placed, ())
