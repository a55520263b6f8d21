"""The one compiled function of a fit, which runs a chunk of steps of warm-up or sampling, and the cache of them."""

import collections
import threading
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.fingerprint import fingerprint
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._kernel.kernel import EntropyAdaptiveHMC
from entropy_hmc._kernel.results import trace_stats
from entropy_hmc._model.model import Data, Model
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._run.options import describe
from entropy_hmc._run.records import Chunk, Records, pack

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


class Position(NamedTuple):
    """All that one replica needs to take its next step."""

    state: Any
    results: Any


class Program(NamedTuple):
    """`advance(position, observed, seeds [capacity, 2], count)` takes `count` steps and returns (position, chunk).

    The count is a run-time value and each step has its own seed, so draws cannot depend on where chunks are cut.
    """

    advance: tf.types.experimental.ConcreteFunction
    capacity: int
    captures: list[tf.Tensor]


_cache: collections.OrderedDict[Any, Program] = collections.OrderedDict()
_cache_lock = threading.Lock()


def step_stats(position: Position) -> dict[str, tf.Tensor]:
    """Returns what is recorded of every step besides the draw."""
    return {**trace_stats(*position), "rescues": position.results.counts.rescues}


def make_kernel(log_prob: Callable[[Any, Any], tf.Tensor], template: Any, observed: Any, options: Data) -> Any:
    """Returns the kernel for states with the structure of `template`."""

    def target_log_prob_fn(*parts: Any, **named_parts: Any) -> tf.Tensor:
        return log_prob(tf.nest.pack_sequence_as(template, tf.nest.flatten(named_parts or parts)), observed)

    earlier = options["warm_start"]
    # The density is already that of the sited coordinates.
    unsited = {} if earlier is None else {"warm_start": earlier._replace(sites=())}
    return EntropyAdaptiveHMC(target_log_prob_fn, **{**options, **unsited})


def get_program(
    model: Model,
    traced: TracedModel,
    position: Position,
    options: Mapping[str, Any],
    jit_compile: bool,
    dry_run: Callable[[Program], None],
    kept_shapes: Mapping[str, list[int]],
) -> Program:
    """Returns a compiled program, from the cache if the model's graph and the options are those of an earlier fit.

    `dry_run` makes XLA compile it. Only the variables of `kept_shapes` leave the program.
    """
    description = describe(options)
    signature = tf.nest.map_structure(tf.TensorSpec.from_tensor, (position, model.observed))
    device = tf.nest.flatten(position)[0].device
    key = (
        fingerprint(traced.function),
        description.digest(),
        repr((signature, traced.value_shapes, list(kept_shapes))),
        jit_compile,
        device,
    )
    with _cache_lock:
        if description.is_complete and key in _cache:
            _cache.move_to_end(key)
            return _cache[key]

    numbers = tf.nest.flatten(position.state)[0].shape[0] * sum(np.prod(s) for s in kept_shapes.values())
    capacity = int(np.clip(MAX_CHUNK_NUMBERS // max(numbers, 1), 1, MAX_CHUNK_STEPS))

    def build(use_xla: bool) -> Program:
        advance = _trace(model, options, capacity, signature, use_xla, kept_shapes)
        program = Program(advance, capacity, traced.function.captured_inputs)
        dry_run(program)
        return program

    try:
        program = build(jit_compile)
    except _XLA_ERRORS as error:
        if not jit_compile:
            raise
        program = build(False)
        warnings.warn(
            "XLA cannot compile this model, so it runs as a plain TensorFlow graph, which is slower. Pass "
            f"jit_compile=False to skip the attempt. XLA said: {_first_line(error)}",
            RuntimeWarning,
            stacklevel=3,
        )
    if description.is_complete:
        with _cache_lock:
            _cache[key] = program
            while len(_cache) > CACHE_SIZE:
                _cache.popitem(last=False)
    return program


def _trace(
    model: Model, options: Data, capacity: int, signature: Any, jit_compile: bool, kept: Collection[str] | None = None
) -> Callable[..., Any]:
    def advance(position: Position, observed: Data, seeds: tf.Tensor, count: tf.Tensor) -> tuple[Position, Chunk]:
        is_sited = bool(position.results.adaptation.learning.sites)
        coordinates: Any = model.centring if is_sited else model

        def inputs(position: Position, observed: Data) -> tuple[Any, ...]:
            return (observed, position.results.adaptation.learning.sites) if is_sited else (observed,)

        def kept_values(state: Any, inputs: tuple[Any, ...]) -> dict[str, tf.Tensor]:
            return {
                name: x for name, x in coordinates.constrain(state, *inputs).items() if kept is None or name in kept
            }

        # The kernel calls the density in several places. As functions, the model's Python runs once for all of them.
        log_prob = fresh_function(lambda state, inputs: coordinates.log_prob(state, *inputs))
        constrain = fresh_function(kept_values)

        def record(position: Position, observed: Data) -> Records:
            chain_shape = tf.nest.flatten(position.state)[0].shape[:1]
            stats = {name: tf.broadcast_to(value, chain_shape) for name, value in step_stats(position).items()}
            return Records(constrain(position.state, inputs(position, observed)), stats)

        def step(index: tf.Tensor, position: Position, buffers: Records, observed: Data, seeds: tf.Tensor) -> Any:
            kernel = make_kernel(log_prob, position.state, inputs(position, observed), options)
            position = Position(*kernel.one_step(*position, seed=seeds[index]))
            buffers = tf.nest.map_structure(
                lambda buffer, x: buffer.write(index, x), buffers, pack(record(position, observed))
            )
            # TensorFlow takes a loop invariant that feeds a differentiated function or loop for a compile-time
            # constant, and would compile again for each new value. Passed through an operation, it is no invariant.
            return index + 1, position, buffers, *tf.nest.map_structure(tf.stop_gradient, (observed, seeds))

        first = record(position, observed)
        template = tf.nest.map_structure(lambda x: tf.zeros([0, *x.shape], x.dtype), first)
        buffers = tf.nest.map_structure(lambda x: tf.TensorArray(x.dtype, capacity, element_shape=x.shape), pack(first))
        start = (0, position, buffers, observed, seeds)
        _, position, buffers, _, _ = tf.while_loop(lambda index, *_: index < count, step, start)
        return position, Chunk(tf.nest.map_structure(lambda buffer: buffer.stack(), buffers), template)

    function = fresh_function(advance, jit_compile=jit_compile)
    return function.get_concrete_function(
        *signature, tf.TensorSpec([capacity, 2], tf.int32), tf.TensorSpec([], tf.int32)
    )


def _first_line(error: tf.errors.OpError) -> str:
    lines = [line for line in error.message.splitlines() if line.strip()] or [type(error).__name__]
    return next((line for line in lines if "unsupported" in line.lower()), lines[0])[:300]
