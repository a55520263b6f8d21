"""Setting a run up and seeing it through. If a rewrite of the model fails its check, the run begins again without."""

import contextlib
import dataclasses
import warnings

import numpy as np
import tensorflow as tf

from entropy_hmc import _seeds as seeds
from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._machine import check_run_size, has_room_to_compile
from entropy_hmc._model.model import Model
from entropy_hmc._model.rewrites import Misread, warn_of_fallback
from entropy_hmc._model.starts import find_start, start_from_learning
from entropy_hmc._model.traced import index_fault, traced_once
from entropy_hmc._nests import flatten_named
from entropy_hmc._results.record import check_labels
from entropy_hmc._run.checkpoints.folder import Checkpoint
from entropy_hmc._run.checkpoints.identity import describe
from entropy_hmc._run.checkpoints.lock import claim_folder
from entropy_hmc._run.kept import KeptDraws
from entropy_hmc._run.loop import Run, Snapshot
from entropy_hmc._run.program import Programs, make_kernel
from entropy_hmc._run.progress import ProgressBar
from entropy_hmc._run.replicas import SingleReplica, make_replicas
from entropy_hmc._run.request import Request
from entropy_hmc._run.stages import Stages
from entropy_hmc._run.verify import verify_batching, verify_draws, verify_start, verify_stored
from entropy_hmc._storage.archive import refusal

_NO_ROOM = (
    "This process has compiled as many programs as it can hold, since XLA never frees one. Fits go on as plain graphs, "
    "which is slower. A new process compiles again."
)


def launch(model: Model, request: Request) -> Run:
    """Returns the run, finished or interrupted."""
    if request.jit_compile is not False and not has_room_to_compile():
        warnings.warn(_NO_ROOM, RuntimeWarning, stacklevel=3)
        request = dataclasses.replace(request, jit_compile=False)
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
    replicas = make_replicas(request.strategy)
    if model.num_chains % replicas.count:
        raise ValueError(
            f"{model.num_chains} chains cannot be dealt evenly to the strategy's {replicas.count} replicas. Make "
            f"num_chains a multiple of {replicas.count}."
        )
    traced = traced_once(model, replicas.count)
    kept = KeptDraws(traced.value_shapes, request.var_names, request.num_draws, request.thin)
    observed_shapes = {name: x.shape for name, x in flatten_named(model.observed).items()}
    labels = check_labels(request.coords, request.dims, traced.value_shapes | observed_shapes)
    sizes = kept.shapes.values(), model.size, model.dtype.size
    check_run_size(model.num_chains, request.num_steps, request.num_draws, *sizes)
    options = model.flat_options(request.options)
    programs = Programs(model, replicas.count, options, kept.shapes, request.jit_compile)
    quick = programs.for_starts()
    verify_batching(model, quick)

    checkpoint = stored_seed = None
    is_folder_free = True
    if request.folder is not None:
        settings = {"num_chains": model.num_chains, "num_replicas": replicas.count, **kept.settings, **request.options}
        settings["reparameterize"] = request.reparameterize
        checkpoint = Checkpoint(request.folder, model, traced, describe(settings).entries)
        is_folder_free = not replicas.is_chief or locks.enter_context(claim_folder(request.folder))
        stored_seed = checkpoint.stored_seed(request.seed)
    high, low = replicas.agree(list(stored_seed or request.seed or seeds.fresh_seed()))[0]
    seed, request = (int(high), int(low)), dataclasses.replace(request, options=options)

    stages = Stages(model, traced, request, replicas)
    if stored_seed is None:
        locks.enter_context(programs.compiling(stages.first_sites()))
    kernel = make_kernel(lambda x: quick.log_prob(x, quick.inputs), request.options)

    def bootstrapped(state: tf.Tensor) -> list[Position]:
        return [Position(shard, kernel.bootstrap_results(shard)) for shard in tf.split(state, replicas.count)]

    rng = seeds.start_generator(seed)
    if request.last_state is not None:
        state = model.written(request.last_state, stages.earlier_sites)
    elif request.options["warm_start"] is None or model.has_initial_state:
        state = find_start(model, quick, model.propose_start(rng, 0), rng, is_learnt=False)
    else:
        shards, structure = bootstrapped(model.propose_start(rng, 0)), request.options["preconditioner"]
        state = tf.concat([start_from_learning(x.state, x.learning, structure, rng) for x in shards], 0)
        state = find_start(model, quick, model.written(state, stages.earlier_sites), rng, is_learnt=True)
    snapshot = _first_snapshot(bootstrapped(state), request, stages, checkpoint, replicas)
    run = Run(request, model, traced, labels, replicas, seed, checkpoint, snapshot, kept, stages, programs)
    if checkpoint is not None:
        run.extremes, run.rescues = checkpoint.extremes, checkpoint.rescues
        verify_stored(run, checkpoint)
    if snapshot.step < request.num_steps:
        if request.folder and not replicas.agree([is_folder_free]).all():  # Reading a finished run back needs no lock.
            raise refusal(
                request.folder, "is in use by another run", "Wait for it to end, or use another checkpoint_dir"
            )
        bar = ProgressBar(request.num_warmup_steps, request.num_steps, request.progress and replicas.is_chief)
        with contextlib.closing(bar):
            program = run.program()
            if not request.is_verified:
                verify_start(run, program)
            if checkpoint is not None and stored_seed is None and replicas.is_chief:
                checkpoint.begin(state, seed, request.revision)
            run.finish(program, bar)
        if not request.is_verified:
            verify_draws(run)
    return run


def _first_snapshot(
    positions: list[Position], request: Request, stages: Stages, checkpoint: Checkpoint | None, replicas: SingleReplica
) -> Snapshot:
    stored = None if checkpoint is None else checkpoint.load(positions, request.options)
    # This is a barrier too: the chief writes nothing until every worker has read.
    if np.ptp(replicas.agree([-1 if stored is None else stored[0]])):
        raise ValueError(
            "The workers see different checkpoints. `checkpoint_dir` must be a folder that they all share."
        )
    if stored is not None:
        return Snapshot(stored[0], replicas.place(stored[1]), tuple(stored[2]))
    if request.last_state is not None:
        return Snapshot(0, stages.continued(positions[0], request.last_state), ())
    placed = replicas.place(stages.first(positions))
    return Snapshot(0, replicas.pool(placed) if replicas.pools(request.options) else placed, ())
