"""The one compiled function of a fit, which runs a chunk of steps of warm-up or sampling, and the cache of them."""

import warnings
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import is_finite
from entropy_hmc._graph.fingerprint import Reused
from entropy_hmc._graph.gradients import differentiable, value_and_gradients
from entropy_hmc._graph.tracing import fresh_function, whole_loop
from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._kernel.results import trace_stats
from entropy_hmc._model.evaluation import side_by_side
from entropy_hmc._model.model import Model
from entropy_hmc._model.names import Data
from entropy_hmc._run.checkpoints.identity import describe
from entropy_hmc._run.engines import Engine
from entropy_hmc._run.kept import Records
from entropy_hmc._storage.learning import layout_of

# Every chunk returns buffers of full length. This many steps make the cost of a call negligible on the smallest model,
MAX_CHUNK_STEPS = 250
# and this many numbers keep the buffers of a large model within some tens of megabytes.
MAX_CHUNK_NUMBERS = 2**22
# Enough to go back and forth between a few models, while the constants that the programs hold stay bounded.
CACHE_SIZE = 8

_XLA_ERRORS = (
    tf.errors.InvalidArgumentError,
    tf.errors.UnimplementedError,
    tf.errors.InternalError,
    tf.errors.NotFoundError,  # From a plug-in device that has no XLA at all.
)


class Program(NamedTuple):
    """`advance(position, observed, seeds [capacity, 2], count)` takes `count` steps and returns (position, records).

    The count is a run-time value and each step has its own seed, so draws cannot depend on where chunks are cut. Among
    the statistics are each step's "state" and "gradient", as rows.
    """

    advance: tf.types.experimental.ConcreteFunction
    capacity: int
    engine: Engine


_programs = Reused(CACHE_SIZE)


def step_stats(position: Position) -> dict[str, tf.Tensor]:
    """Returns what is recorded of every step besides the draw."""
    return {**trace_stats(*position), "rescues": position.results.counts.rescues}


def nan_stand_in(dtype: Any) -> np.floating:
    """For an entry of the gradient that is not finite. It moves a chain as little as zero does, and can be counted."""
    return 3 * np.finfo(tf.as_dtype(dtype).as_numpy_dtype).tiny


def make_kernel(log_prob: Callable[[Any, Any], tf.Tensor], template: Any, observed: Any, options: Data) -> Any:
    """Returns the kernel for states with the structure of `template`."""

    def target_log_prob_fn(*parts: Any, **named_parts: Any) -> tf.Tensor:
        return log_prob(tf.nest.pack_sequence_as(template, tf.nest.flatten(named_parts or parts)), observed)

    earlier = options["warm_start"]
    # The density is already that of the sited coordinates.
    unsited = {} if earlier is None else {"warm_start": earlier._replace(sites=())}
    return EntropyAdaptiveHMC(target_log_prob_fn, **{**options, **unsited})


class Programs:
    """Those of one run, which share one trace of the model. Only the variables of `kept_shapes` leave them."""

    def __init__(self, model: Model, options: Mapping[str, Any], kept_shapes: Mapping[str, list[int]]) -> None:
        self._model, self._options, self._kept_shapes = model, options, kept_shapes
        self._functions: dict[bool, _Functions] = {}
        # The values of a warm start are in the position.
        earlier = options["warm_start"]
        self._description = describe({**options, "warm_start": earlier and repr(layout_of(earlier))})

    def get(self, position: Position, engine: Engine, dry_run: Callable[[Program], None]) -> Program:
        """Returns a compiled program: an earlier fit's, if only the values of the model's arrays have changed.

        `dry_run` makes XLA compile it.
        """
        try:
            return self._built(position, engine, dry_run)
        except _XLA_ERRORS as error:
            program = self._built(position, Engine.PLAIN, dry_run)
            warnings.warn(
                "XLA cannot compile this model, so it runs as a plain TensorFlow graph, which is slower. Pass "
                f"jit_compile=False to skip the attempt. XLA said: {_first_line(error)}",
                RuntimeWarning,
                stacklevel=6,
            )
            return program

    def _built(self, position: Position, engine: Engine, dry_run: Callable[[Program], None]) -> Program:
        part, observed = tf.nest.flatten(position.state)[0], self._model.observed
        numbers = part.shape[0] * sum(np.prod(shape) for shape in self._kept_shapes.values())
        numbers += 2 * sum(x.shape.num_elements() for x in tf.nest.flatten(position.state))
        capacity = int(np.clip(MAX_CHUNK_NUMBERS // max(numbers, 1), 1, MAX_CHUNK_STEPS))
        signature = tf.nest.map_structure(tf.TensorSpec.from_tensor, (position, observed))
        if (is_plain := engine is Engine.PLAIN) not in self._functions:
            coordinates = self._model.centring if position.learning.sites else self._model
            specs = signature[0].state, _inputs(*signature)
            self._functions[is_plain] = _Functions(coordinates, self._kept_shapes, engine, *specs)
        functions = self._functions[is_plain]

        def compile_density() -> None:
            with tf.device(part.device):
                functions.both(position.state, _inputs(position, observed))

        def make() -> Any:
            # XLA works without Python's lock, so it compiles the density while the sampler is traced around it.
            # The dry run waits for that, and raises the same error if there is one.
            with ThreadPoolExecutor(1) as background:
                if engine is Engine.DENSITY:
                    background.submit(compile_density)
                advance = _trace(functions, self._options, capacity, signature, engine)
                if not is_plain:
                    dry_run(Program(advance, capacity, engine))
            return advance

        key = self._description.digest(), repr(signature), part.device, engine
        advance = _programs.get(key, functions.both, make) if self._description.is_complete else make()
        return Program(advance, capacity, engine)


class _Functions:
    """All that a program holds of the model."""

    def __init__(self, coordinates: Any, kept: Collection[str], engine: Engine, *specs: Any) -> None:
        def density(state: Any, inputs: tuple[Any, ...]) -> Any:
            log_prob, gradients = value_and_gradients(lambda x: coordinates.log_prob(x, *inputs), state)
            return log_prob, {i: tf.where(is_finite(x), x, nan_stand_in(x.dtype)) for i, x in gradients.items()}

        def kept_values(state: Any, inputs: tuple[Any, ...]) -> dict[str, tf.Tensor]:
            return {name: x for name, x in coordinates.constrain(state, *inputs).items() if name in kept}

        self.evaluate = fresh_function(density, jit_compile=engine is not Engine.PLAIN or None)
        self.constrain = fresh_function(kept_values)
        self.both = fresh_function(lambda *x: (self.evaluate(*x), self.constrain(*x))).get_concrete_function(*specs)

    def log_prob(self, state: Any, inputs: tuple[Any, ...]) -> tf.Tensor:
        return differentiable(lambda x: self.evaluate(x, inputs), state)


def _inputs(position: Position, observed: Data) -> tuple[Any, ...]:
    return (observed, position.learning.sites) if position.learning.sites else (observed,)


def _trace(functions: _Functions, options: Data, capacity: int, signature: Any, engine: Engine) -> Any:
    options = {**options, "num_adaptation_steps": 0} if engine is Engine.FROZEN else options

    def record(position: Position, observed: Data) -> Records:
        chain_shape = tf.nest.flatten(position.state)[0].shape[:1]
        stats = {name: tf.broadcast_to(value, chain_shape) for name, value in step_stats(position).items()}
        stats["state"] = side_by_side(position.state)
        stats["gradient"] = side_by_side(position.results.accepted_results.grads_target_log_prob)
        return Records(functions.constrain(position.state, _inputs(position, observed)), stats)

    def step(index: tf.Tensor, position: Position, buffers: Records, observed: Data, seeds: tf.Tensor) -> Any:
        kernel = make_kernel(functions.log_prob, position.state, _inputs(position, observed), options)
        position = Position(*kernel.one_step(*position, seed=seeds[index]))
        buffers = tf.nest.map_structure(lambda buffer, x: buffer.write(index, x), buffers, record(position, observed))
        # TensorFlow takes a loop invariant that feeds a differentiated function or loop for a compile-time constant,
        # and would compile again for each new value. Passed through an operation, it is no invariant.
        return index + 1, position, buffers, *tf.nest.map_structure(tf.stop_gradient, (observed, seeds))

    def advance(position: Position, observed: Data, seeds: tf.Tensor, count: tf.Tensor) -> tuple[Position, Records]:
        first = record(position, observed)
        buffers = tf.nest.map_structure(lambda x: tf.TensorArray(x.dtype, capacity, element_shape=x.shape), first)
        start = (0, position, buffers, observed, seeds)
        _, position, buffers, _, _ = whole_loop(lambda index, *_: index < count, step, start)
        return position, tf.nest.map_structure(lambda buffer: buffer.stack(), buffers)

    function = fresh_function(advance, jit_compile=engine in (Engine.WHOLE, Engine.FROZEN) or None)
    return function.get_concrete_function(
        *signature, tf.TensorSpec([capacity, 2], tf.int32), tf.TensorSpec([], tf.int32)
    )


def _first_line(error: tf.errors.OpError) -> str:
    lines = [line for line in error.message.splitlines() if line.strip()] or [type(error).__name__]
    return next((line for line in lines if "unsupported" in line.lower()), lines[0])[:300]
