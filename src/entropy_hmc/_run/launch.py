"""Setting a run up and seeing it through. If a rewrite of the model fails its check, the run begins again without."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc import _seeds as seeds
from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._memory import check_run_size
from entropy_hmc._model.check.comparison import GRADIENT
from entropy_hmc._model.earlier import was_sampled_wrongly
from entropy_hmc._model.evaluation import as_rows
from entropy_hmc._model.model import Model
from entropy_hmc._model.names import flatten_named
from entropy_hmc._model.rewrites import Misread, WrongDensity, warn_of_fallback
from entropy_hmc._model.starts import find_start, start_from_learning
from entropy_hmc._model.traced import TracedModel, index_fault, split_chains
from entropy_hmc._results.labels import check_labels
from entropy_hmc._run.checkpoints.folder import Checkpoint
from entropy_hmc._run.checkpoints.identity import describe
from entropy_hmc._run.checkpoints.lock import claim_folder
from entropy_hmc._run.engines import EngineChoice
from entropy_hmc._run.kept import KeptDraws
from entropy_hmc._run.loop import Run, Snapshot
from entropy_hmc._run.program import make_kernel
from entropy_hmc._run.progress import ProgressBar
from entropy_hmc._run.replicas import SingleReplica, make_replicas
from entropy_hmc._run.request import Request
from entropy_hmc._run.stages import Stages
from entropy_hmc._run.verify import fault_of_draws, verify_draws, verify_start
from entropy_hmc._seeds import Seed
from entropy_hmc._storage.archive import refusal

_CURES = {
    "automatic batching": "Write the log density for a batch of chains",
    "automatic centring": "Pass reparameterize=False",
    "XLA": "Pass jit_compile=False",
}


def launch(model: Model, request: Request) -> Run:
    """Returns the run, finished or interrupted."""
    earlier_warnings, given_up = model.warnings, {}
    while True:
        try:
            with contextlib.ExitStack() as locks:
                run = _attempt(model, request, locks)
            break
        except Misread as error:
            rewrite, fault = error.args
            if rewrite in given_up:
                raise
            given_up[rewrite], model.warnings = fault, earlier_warnings
            if rewrite == "XLA":
                request = dataclasses.replace(request, jit_compile=False)
            else:
                model.give_up(rewrite)
        except tf.errors.InvalidArgumentError as error:
            if cause := index_fault(error):
                raise ValueError(cause) from None
            raise
    for rewrite, fault in given_up.items():
        warn_of_fallback(rewrite, fault)
    return run


def _attempt(model: Model, request: Request, locks: contextlib.ExitStack) -> Run:
    replicas, options = make_replicas(request.strategy), request.options
    if model.num_chains % replicas.count:
        raise ValueError(
            f"{model.num_chains} chains cannot be dealt evenly to the strategy's {replicas.count} replicas. Make "
            f"num_chains a multiple of {replicas.count}."
        )
    template = model.propose_start(np.random.default_rng(0), 0)
    traced = TracedModel(model, template, replicas.count)
    kept = KeptDraws(traced.value_shapes, request.var_names, request.num_draws, request.thin)
    observed_shapes = {name: x.shape for name, x in flatten_named(model.observed).items()}
    labels = check_labels(request.coords, request.dims, traced.value_shapes | observed_shapes)
    sizes = kept.shapes.values(), as_rows(template).shape[1], tf.nest.flatten(template)[0].dtype.size
    check_run_size(model.num_chains, request.num_steps, request.num_draws, *sizes)
    _try_batching(model, traced, template)

    checkpoint = stored_seed = None
    is_folder_free = True
    if request.folder is not None:
        settings = {"num_chains": model.num_chains, "num_replicas": replicas.count, **kept.settings, **options}
        settings["reparameterize"] = request.reparameterize
        checkpoint = Checkpoint(request.folder, model, traced, describe(settings).entries)
        is_folder_free = not replicas.is_chief or locks.enter_context(claim_folder(request.folder))
        stored_seed = checkpoint.stored_seed(template, request.seed)
    high, low = replicas.agree(list(stored_seed or request.seed or seeds.fresh_seed()))[0]
    seed = (int(high), int(low))

    stages = Stages(model, traced, request, replicas)
    state = _start(model, traced, request, seed, replicas, stages)
    positions = [_bootstrap(traced, options, shard) for shard in split_chains(state, replicas.count)]
    snapshot = _first_snapshot(positions, request, stages, checkpoint, replicas)
    engines = EngineChoice(request.jit_compile, positions[0].state, request.num_warmup_steps, traced.function.graph)
    run = Run(request, model, traced, labels, replicas, seed, checkpoint, snapshot, kept, stages, engines)
    if checkpoint is not None:
        run.extremes = checkpoint.extremes
        _verify_stored(run, checkpoint)
    if snapshot.step < request.num_steps:
        if request.folder and not replicas.agree([is_folder_free]).all():  # Reading a finished run back needs no lock.
            raise refusal(
                request.folder, "is in use by another run", "Wait for it to end, or use another checkpoint_dir"
            )
        bar = ProgressBar(request.num_warmup_steps, request.num_steps, request.progress and replicas.is_chief)
        with contextlib.closing(bar):
            program = run.program()
            verify_start(run)
            if checkpoint is not None and stored_seed is None and replicas.is_chief:
                checkpoint.begin(state, seed)
            run.finish(program, bar)
        _verify_draws(run)
    return run


def _start(
    model: Model, traced: TracedModel, request: Request, seed: Seed, replicas: SingleReplica, stages: Stages
) -> Any:
    """The state of all chains, in the written coordinates."""
    options, rng = request.options, seeds.start_generator(seed)
    if request.last_step is not None:
        return stages.written(request.last_step[0], stages.earlier_sites)
    state = model.propose_start(rng, 0)
    is_learnt = options["warm_start"] is not None and not model.has_initial_state
    if is_learnt:
        shards = [_bootstrap(traced, options, x) for x in split_chains(state, replicas.count)]
        state = tf.concat([start_from_learning(*x, options["preconditioner"], rng) for x in shards], 0)
        state = stages.written(state, stages.earlier_sites)
    return find_start(model, traced, state, rng, is_learnt)


def _bootstrap(traced: TracedModel, options: dict[str, Any], shard: Any) -> Position:
    return Position(shard, make_kernel(traced.tangent(shard), shard, {}, options).bootstrap_results(shard))


def _first_snapshot(
    positions: list[Position], request: Request, stages: Stages, checkpoint: Checkpoint | None, replicas: SingleReplica
) -> Snapshot:
    stored = None if checkpoint is None else checkpoint.load(positions, request.options, stages.is_as_recorded)
    # This is a barrier too: the chief writes nothing until every worker has read.
    if np.ptp(replicas.agree([-1 if stored is None else stored[0]])):
        raise ValueError(
            "The workers see different checkpoints. `checkpoint_dir` must be a folder that they all share."
        )
    if stored is not None:
        return Snapshot(stored[0], replicas.place(stored[1]), tuple(stored[2]))
    if request.last_step is not None:
        return Snapshot(0, stages.continued(positions[0], *request.last_step), ())
    placed = replicas.place(stages.first(positions))
    return Snapshot(0, replicas.pool(placed) if replicas.pools(request.options) else placed, ())


def _try_batching(model: Model, traced: TracedModel, state: Any) -> None:
    """A batched model that cannot run, or is nowhere finite, would never get as far as the check."""
    if model.vectorised is None or not model.vectorised.is_trusted:
        return
    try:
        if np.isfinite(traced(state).log_prob).any():
            return
        fault = "it was nowhere finite"
    except tf.errors.OpError as error:
        fault = f"it raised {type(error).__name__}"
    with model.vectorised.unbatched():  # If the fault is the model's own, this raises it.
        is_finite = np.isfinite(TracedModel(model, state, 1)(state).log_prob).any()
    if is_finite or "raised" in fault:
        raise Misread("automatic batching", fault)


def _verify_draws(run: Run) -> None:
    """Only a verdict against the draws may cost them. Whatever else ends the check leaves them marked as unchecked."""
    try:
        verify_draws(run)
    except Misread as error:
        if run.request.folder is None:
            raise
        rewrite, fault = error.args
        cause = f"holds draws that cannot be trusted, since {rewrite} misread the model: {fault}"
        raise refusal(run.request.folder, cause, f"{_CURES[rewrite]}, and use another folder") from None
    except (KeyboardInterrupt, Exception) as error:
        if isinstance(error, WrongDensity) or index_fault(error):
            raise
        run.unchecked = error


def _verify_stored(run: Run, checkpoint: Checkpoint) -> None:
    """A run under another density than the model's can be read back, and no more."""
    if checkpoint.misread or (run.snapshot.step and fault_of_draws(run)[1] not in (None, GRADIENT)):
        cause = was_sampled_wrongly(checkpoint.misread)
        if run.snapshot.step < run.num_steps:
            held = (run.snapshot.step - run.num_warmup_steps) // run.kept.thin
            reading = f" To read what it holds, pass num_draws={held}" if held > 0 else ""
            cure = f"Fit the model again, in another folder.{reading}".removesuffix(".")
            raise refusal(checkpoint.directory, f"cannot be continued, since {cause}", cure)
        run.wrong_density = cause
