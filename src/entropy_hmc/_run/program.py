"""The compiled function of a fit, which runs a chunk of steps, and how much of it XLA compiles.

The cost is reckoned from what warm-up learnt, and never read from a clock, so a seed gives the same draws.
"""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.operations import largest_matrix, operation_kinds
from entropy_hmc._graph.tracing import Reused, fresh_function, whole_loop
from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._kernel.results import trace_stats
from entropy_hmc._machine import MAX_BUFFER, MAX_CHUNK
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel, traced_once
from entropy_hmc._nests import Data
from entropy_hmc._run.checkpoints.identity import describe
from entropy_hmc._run.kept import Records
from entropy_hmc._storage.learning import layout_of

# What a sampler in a plain graph loses against XLA, in seconds, on a step and on a gradient: so much at once, and so
# much for each number in the state.
_PER_STEP, _PER_GRADIENT = (7e-4, 1e-7), (5e-5, 1.5e-8)
# The hierarchical map multiplies the loss on a gradient by this. That counts after warm-up alone, since the map's
# learners take far longer to compile than they would save.
_HIERARCHY_COST = 10
# The seconds that compiling takes, with the learners and without.
_ADAPTING_SECONDS, _FROZEN_SECONDS = 8.0, 3.5
# Warm-up is taken to be followed by this many steps. The true number would make the first draws depend on the last.
_USUAL_STEPS = 1000
# From this size on, XLA factorises and solves on a CPU so slowly that a plain graph wins: thirty times at 85 rows.
_FACTORISATIONS, _LEAST_SLOW_SIZE = ("Cholesky", "MatrixTriangularSolve"), 32
# Those two give NaN for a singular matrix, which is a rejection. These raise an error, unless XLA compiles them.
_OPS_THAT_RAISE_ON_BAD_INPUT = {"Assert", "CheckNumerics", "Lu", "MatrixInverse", "MatrixSolve", "SelfAdjointEigV2"}

_XLA_ERRORS = (
    tf.errors.InvalidArgumentError,
    tf.errors.UnimplementedError,
    tf.errors.InternalError,
    tf.errors.NotFoundError,  # From a plug-in device that has no XLA at all.
)


def _suits_xla(graph: tf.Graph) -> bool:
    is_slow = "CPU" in tf.zeros(()).device and largest_matrix(graph, _FACTORISATIONS) >= _LEAST_SLOW_SIZE
    return not is_slow or bool(operation_kinds(graph) & _OPS_THAT_RAISE_ON_BAD_INPUT)


def _has_disk_cache() -> bool:
    return "tf_xla_persistent_cache_directory" in os.environ.get("TF_XLA_FLAGS", "")


def whole_from(jit_compile: bool | None, position: Position, num_warmup_steps: int, num_folds: int = 1) -> int:
    """The step from which XLA compiles the whole step. It is zero, or else after warm-up, and settled only then."""
    size, learning = position.state.shape.num_elements(), position.learning
    per_step, per_gradient = (fixed + size * each for fixed, each in (_PER_STEP, _PER_GRADIENT))
    is_long = num_folds * (num_warmup_steps + _USUAL_STEPS) * per_step > _ADAPTING_SECONDS
    if jit_compile or _has_disk_cache() or is_long or learning.flow or "CPU" not in position.state.device:
        return 0
    if learning.hierarchy and np.any(learning.hierarchy.is_used):
        per_gradient *= _HIERARCHY_COST
    num_gradients = np.nan_to_num(np.max(learning.trajectory_length / learning.step_size))
    repaid = _FROZEN_SECONDS / (per_step + per_gradient * np.ceil(num_gradients))
    return num_warmup_steps + math.ceil(repaid) * bool(repaid > _USUAL_STEPS)


class Program(NamedTuple):
    """`advance(position, observed, seeds [capacity, 2], count)` takes `count` steps and returns (position, records).

    The count is a run-time value and each step has its own seed, so draws cannot depend on where chunks are cut. Among
    the statistics are each step's "state" and "gradient".
    """

    advance: tf.types.experimental.ConcreteFunction
    capacity: int


# A sampler that TensorFlow has set up takes a hundred megabytes, so this keeps those of a few models in turn.
_programs = Reused(6 * 10**8, overhead=10**8)


def step_stats(position: Position) -> dict[str, tf.Tensor]:
    """Returns what is recorded of every step besides the draw."""
    return {**trace_stats(*position), "rescues": position.results.counts.rescues}


def make_kernel(log_prob: Callable[[tf.Tensor], tf.Tensor], options: Data) -> EntropyAdaptiveHMC:
    """The density is already in the coordinates of a warm start's sites."""
    earlier = options.get("warm_start")
    return EntropyAdaptiveHMC(log_prob, **{**options, "warm_start": earlier and earlier._replace(sites=())})


class Programs:
    """Those of one run, which share one trace of the model. Only the variables in `kept` leave them."""

    def __init__(
        self, model: Model, num_replicas: int, options: Data, kept: Collection[str], jit_compile: bool | None
    ) -> None:
        self._model, self._num_replicas, self._options, self._kept = model, num_replicas, options, kept
        self._plain = traced_once(model, num_replicas)
        self.uses_xla = _suits_xla(self._plain.function.graph) if jit_compile is None else bool(jit_compile)

    def compiling(self, sites: Any = ()) -> contextlib.AbstractContextManager[None]:
        """Compiles the density in the background. That would upset the count by which the disk cache knows it."""
        is_idle = not self.uses_xla or _has_disk_cache()
        return contextlib.nullcontext() if is_idle else self.traced(sites).compiling()

    def for_starts(self) -> TracedModel:
        """A plain graph need not wait for XLA, but its solver may take a minute at a wild start."""
        if self.uses_xla and self._model.vectorised is not None and self._model.vectorised.has_open_loop:
            with self.compiling():
                _ = self._model.reference
            with contextlib.suppress(*_XLA_ERRORS):  # `get` meets it again, and tells the user.
                self.traced(())(np.zeros((1, self._model.size)))
                return self.traced(())
        return self._plain

    def get(self, position: Position, is_whole: bool, is_frozen: bool, dry_run: Callable[[Program], Any]) -> Program:
        """Returns a compiled program: an earlier fit's, if only the values of the model's arrays have changed.

        XLA compiles the density, or the whole step, which if frozen has no learners. `dry_run` makes it do so.
        """
        options = {**self._options, "num_adaptation_steps": 0} if is_frozen else self._options
        try:
            return self._built(position, options, is_whole and self.uses_xla, dry_run)
        except _XLA_ERRORS as error:
            self.uses_xla = False
            program = self._built(position, options, False, dry_run)
            warnings.warn(
                "XLA cannot compile this model, so it runs as a plain TensorFlow graph, which is slower. Pass "
                f"jit_compile=False to skip the attempt. XLA said: {_first_line(error)}",
                RuntimeWarning,
                stacklevel=6,
            )
            return program

    def traced(self, sites: Any) -> TracedModel:
        """The model in the coordinates of these sites."""
        return traced_once(self._model, self._num_replicas, sites, self._kept, self.uses_xla)

    def _built(self, position: Position, options: Data, is_whole: bool, dry_run: Callable[[Program], Any]) -> Program:
        state, traced = position.state, self.traced(position.learning.sites)
        numbers = state.shape[0] * (2 * state.shape[1] + sum(map(math.prod, traced.value_shapes.values())))
        capacity = int(np.clip(MAX_BUFFER // numbers, 1, MAX_CHUNK))
        signature = tf.nest.map_structure(tf.TensorSpec.from_tensor, (position, self._model.observed))

        def make() -> Any:
            advance = _trace(traced, options, capacity, signature, is_whole)
            if self.uses_xla:
                dry_run(Program(advance, capacity))
            return advance

        # The values of a warm start are in the position.
        description = describe(
            {**options, "warm_start": options["warm_start"] and repr(layout_of(options["warm_start"]))}
        )
        key = description.digest(), repr(signature), state.device, self.uses_xla, is_whole
        return Program(_programs.get(key, traced.function, make) if description.is_complete else make(), capacity)


def _trace(traced: TracedModel, options: Data, capacity: int, signature: Any, is_whole: bool) -> Any:
    def record(position: Position) -> dict[str, tf.Tensor]:
        stats = {name: tf.broadcast_to(x, position.state.shape[:1]) for name, x in step_stats(position).items()}
        stats["state"], (stats["gradient"],) = position.state, position.results.accepted_results.grads_target_log_prob
        return stats

    def empty(like: Any) -> Any:
        return tf.nest.map_structure(lambda x: tf.TensorArray(x.dtype, capacity, element_shape=x.shape), like)

    def written(buffers: Any, index: tf.Tensor, rows: Any) -> Any:
        return tf.nest.map_structure(lambda buffer, x: buffer.write(index, x), buffers, rows)

    def step(index: tf.Tensor, position: Position, buffers: Any, observed: Data, seeds: tf.Tensor) -> Any:
        inputs = observed, position.learning.sites
        kernel = make_kernel(lambda state: traced.log_prob(state, inputs), options)
        position = Position(*kernel.one_step(*position, seed=seeds[index]))
        return index + 1, position, written(buffers, index, record(position)), *_passed_on(observed, seeds)

    def advance(position: Position, observed: Data, seeds: tf.Tensor, count: tf.Tensor) -> tuple[Position, Records]:
        num_draws = count * tf.cast(position.results.adaptation.step >= options["num_adaptation_steps"], tf.int32)
        start = (0, position, empty(record(position)), observed, seeds)
        _, position, stats, _, _ = whole_loop(lambda index, *_: index < count, step, start)
        stats = {name: buffer.stack() for name, buffer in stats.items()}

        def convert(index: tf.Tensor, draws: Any, inputs: Any) -> Any:
            return index + 1, written(draws, index, traced.values(stats["state"][index], inputs)), *_passed_on(inputs)

        # In a loop of their own the draws need not wait for one another, and warm-up skips them.
        blank = (0, empty(traced.function.structured_outputs[1]), (observed, position.learning.sites))
        draws = tf.while_loop(lambda index, *_: index < num_draws, convert, blank)[1]
        return position, Records({name: buffer.stack() for name, buffer in draws.items()}, stats)

    function = fresh_function(advance, jit_compile=is_whole or None)
    return function.get_concrete_function(
        *signature, tf.TensorSpec([capacity, 2], tf.int32), tf.TensorSpec([], tf.int32)
    )


def _passed_on(*invariants: Any) -> Any:
    """TensorFlow takes a loop invariant that feeds a differentiated function or loop for a compile-time constant, and
    would compile again for each new value. Passed through an operation, it is no invariant.
    """
    return tf.nest.map_structure(tf.stop_gradient, invariants)


def _first_line(error: tf.errors.OpError) -> str:
    lines = [line for line in error.message.splitlines() if line.strip()] or [type(error).__name__]
    return next((line for line in lines if "unsupported" in line.lower()), lines[0])[:300]
