"""A function of one draw, compiled and run over many in chunks."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._graph.tracing import Reused, fresh_function
from entropy_hmc._machine import MAX_BUFFER, MAX_CHUNK, check_memory, has_room_to_compile, steady_rounding
from entropy_hmc._model.traced import explaining_trace_errors
from entropy_hmc._nests import Tensors

_compiled = Reused()


def map_draws(
    function: Callable[[Tensors, tf.Tensor], Tensors],
    rows: Mapping[str, np.ndarray],
    count: int,
    num_seeds: int,
    bits: np.random.BitGenerator,
    cure: str,
    columns: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Returns `function(row, seeds)` for `count` rows, stacked.

    The draws run in a loop, not as a batch: a model is written for one point, and a loop gives every draw its own
    noise whatever the sampler. The results do not depend on the chunks.

    Args:
      function: Takes one row of each array, and seeds [num_seeds, 2].
      rows: Arrays [count, ...].
      count: The number of draws.
      num_seeds: How many seeds one draw takes.
      bits: The source of the seeds.
      cure: What the user can do if the results would not fit in memory.
      columns: Of results that are vectors, the entries to keep. By default all.
    """
    row = {name: tf.TensorSpec(x.shape[1:], x.dtype) for name, x in rows.items()}
    order: list[str] = []  # A traced function sorts its keys.

    def ordered(row: Tensors, seeds: tf.Tensor) -> Tensors:
        results = function(row, seeds)
        order[:] = results
        return results

    with explaining_trace_errors():
        one = trace_model(ordered, row, tf.TensorSpec([num_seeds, 2], tf.int32))
    outputs = one.structured_outputs
    sizes = {name: x.shape.num_elements() or 1 for name, x in outputs.items()}
    kept = sum((sizes[k] if columns is None else len(columns)) * x.dtype.size for k, x in outputs.items())
    check_memory(f"{count:,} draws of {order}", count * kept, cure)
    numbers = sum(sizes.values()) + sum(x[0].size for x in rows.values())
    num_chunks = math.ceil(count / np.clip(MAX_BUFFER // numbers, 1, MAX_CHUNK))
    size = math.ceil(count / num_chunks)

    def loop(chunk: Tensors, seeds: tf.Tensor) -> Tensors:
        dtypes = {name: x.dtype for name, x in outputs.items()}
        return tf.map_fn(lambda pair: one(*pair), (chunk, seeds), fn_output_signature=dtypes)

    use_xla = _repays_xla(one.graph)
    specs = tf.nest.map_structure(
        lambda x: tf.TensorSpec([size, *x.shape], x.dtype), (row, tf.TensorSpec([num_seeds, 2], tf.int32))
    )

    def traced(jit_compile: bool) -> Any:
        return fresh_function(loop, jit_compile=jit_compile).get_concrete_function(*specs)

    run = _compiled.get(repr(specs), one, lambda: traced(True)) if use_xla else traced(False)
    results: dict[str, np.ndarray] = {}
    with steady_rounding():
        for first in range(0, count, size):
            # The last chunk is filled up with its last row, since another shape would be compiled again.
            chunk = {name: x[np.minimum(np.arange(first, first + size), count - 1)] for name, x in rows.items()}
            seeds = bits.random_raw((size, num_seeds)).view(np.int32).reshape(size, num_seeds, 2)
            chunk, seeds = tf.nest.map_structure(tf.constant, (chunk, seeds))
            try:
                values = run(chunk, seeds)
            except tf.errors.OpError:
                if first or not use_xla:
                    raise
                run = traced(False)  # XLA lacks one of the model's operations, or the device lacks XLA.
                values = run(chunk, seeds)
            for name in order:
                block = values[name].numpy()[: count - first]
                block = block if columns is None else block[:, columns]
                if not first:
                    results[name] = np.empty((count, *block.shape[1:]), block.dtype)
                results[name][first : first + size] = block
    return results


def _repays_xla(graph: tf.Graph) -> bool:
    """On a CPU, TensorFlow's own samplers are up to ten times faster than XLA's. XLA wins on loops of small steps."""
    has_loop = any(operation.type in ("While", "StatelessWhile") for operation in graph.get_operations())
    return (has_loop or bool(tf.config.get_visible_devices("GPU"))) and has_room_to_compile()
