"""Replaying the part of a traced graph that some outputs need, with its constants worked out beforehand."""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.batching.rules import (
    BROADCASTING,
    NotBatchable,
    Value,
    chains_first,
    chains_last,
    run,
    run_batched,
)
from entropy_hmc._graph.dependencies import OF_SHAPES, operations_between, reads_known_shapes
from entropy_hmc._graph.operations import CALL, Body, read_body

# Fewer operations than this are left as they are: XLA fuses them well, and quickly.
MIN_MERGED = 8
# Arrays larger than this are worth an operation each, and stacking them would copy them.
_MAX_SIZE = 4096
# A recurrence that was unrolled in Python looks alike at every depth, but its steps cannot run side by side.
_MAX_DEPTH = 24

_ALIASES = ("EnsureShape", "Identity", "IdentityN", "PreventGradient", "Snapshot")
_ARITHMETIC = ("AddV2", "Mul", "MulNoNan", "RealDiv", "SelectV2", "Sub")
# The number that leaves the other input as it is, and at which positions. TFP's standard priors are full of these.
_NEUTRAL = {"AddV2": (0, (0, 1)), "Sub": (0, (1,)), "Mul": (1, (0, 1)), "RealDiv": (1, (1,))}
# A constant is written into the graph, where XLA can use its value, if it repeats one number up to so many times, or
# is a few integers such as a shape. Any other is taken for data and captured, so that other data compile nothing.
_MAX_INLINED, _MAX_INTEGERS = 128, 8


class Merger:
    """Turns many like operations on small tensors into one on their stack. What it replaces stays there, unused.

    A model with hundreds of scalar parts repeats a few operations for each, and XLA takes far longer to compile those
    than anything else. Wherever their results are stacked or summed, the stack is moved up, towards the split of the
    state. One of these serves one graph.
    """

    def __init__(self) -> None:
        self._stacks: dict[tuple[str, ...], tf.Tensor] = {}

    def stack(self, tensors: Sequence[tf.Tensor], depth: int = 0) -> tf.Tensor:
        """Returns what `tf.stack` does."""
        is_small = tensors[0].shape.num_elements() <= _MAX_SIZE and all(map(tf.is_symbolic_tensor, tensors))
        if len(tensors) < MIN_MERGED or depth > _MAX_DEPTH or not is_small:
            return tf.stack(tensors)
        if (key := tuple(tensor.name for tensor in tensors)) not in self._stacks:
            self._stacks[key] = self._by_kind(tensors, depth)
        return self._stacks[key]

    def _by_kind(self, tensors: Sequence[tf.Tensor], depth: int) -> tf.Tensor:
        kinds = collections.defaultdict(list)
        for index, tensor in enumerate(tensors):
            kinds[_kind(tensor.op)].append(index)
        groups = [indices for kind, indices in kinds.items() if kind is not None and len(indices) >= MIN_MERGED]
        pieces = [self._alike([tensors[index] for index in indices], depth + 1) for indices in groups]
        if others := sorted(set(range(len(tensors))).difference(*groups)):
            groups.append(others)
            pieces.append(tf.stack([tensors[index] for index in others]))
        return _rows(tf.concat(pieces, 0) if len(pieces) > 1 else pieces[0], np.argsort(np.concatenate(groups)))

    def _alike(self, tensors: list[tf.Tensor], depth: int) -> tf.Tensor:
        op, shape = tensors[0].op, [len(tensors), *tensors[0].shape]
        if op.type == "Const":
            return tf.constant(np.stack([tf.get_static_value(tensor) for tensor in tensors]))
        if op.type == "Unpack":
            return _rows(op.inputs[0], [tensor.value_index for tensor in tensors])
        if op.type == "SplitV":
            starts = np.cumsum([0] + [output.shape[0] for output in op.outputs])
            rows = starts[[tensor.value_index for tensor in tensors], None] + np.arange(shape[1])
            return tf.reshape(_rows(op.inputs[0], rows.ravel()), shape)
        columns = list(zip(*(tensor.op.inputs for tensor in tensors), strict=True))
        if op.type in ("ExpandDims", "Reshape"):
            return tf.reshape(self.stack(columns[0], depth), shape)

        def aligned(column: Sequence[tf.Tensor]) -> tf.Tensor:
            if all(x is column[0] for x in column):
                return column[0]
            padding = [1] * (len(shape) - 1 - column[0].shape.rank)
            return tf.reshape(self.stack(column, depth), [len(column), *padding, *column[0].shape])

        inputs = [aligned(column) for column in columns[: 1 if op.type == "BroadcastTo" else None]]
        if op.type in ("AddN", "BroadcastTo"):
            return tf.broadcast_to(sum(inputs[1:], inputs[0]), shape)
        return tf.broadcast_to(run(op, inputs)[0], shape)


def _kind(op: tf.Operation) -> Any:
    """Equal for operations that can be merged, and None for one that cannot."""
    if op.type == "Const":
        return op.type
    if op.type == "Unpack" and op.get_attr("axis") == 0:
        return op.name
    if op.type == "SplitV" and tf.get_static_value(op.inputs[2]) == 0:
        return op.name
    if op.type in ("AddN", "BroadcastTo", "ExpandDims", "Reshape") or op.type in BROADCASTING:
        return (op.type, *((x.dtype, tuple(x.shape)) for x in op.inputs))
    return None


def _rows(tensor: tf.Tensor, indices: Any) -> tf.Tensor:
    first, stop = int(indices[0]), int(indices[0]) + len(indices)
    return tensor[first:stop] if np.array_equal(indices, np.arange(first, stop)) else tf.gather(tensor, indices)


class Batcher:
    """A plain function of `(point, inputs)`. Each use repeats only its graph, and never its Python.

    Operations with the same settings and inputs are made once.
    """

    def __init__(self, function: tf.types.experimental.ConcreteFunction) -> None:
        self._function = function
        self._constants: dict[Any, list[Value]] = {}
        self._bodies: dict[Any, Body] = {}
        self._shared: dict[Any, list[Value]] = {}
        self._merger = Merger()
        self._num_chains = 0

    def __call__(self, outputs: Any, state: Any, inputs: Any) -> Any:
        """Returns a nest of the graph's tensors for each chain of `state`. It must be called while tracing."""
        points = [Value(chains_last(part), True) for part in tf.nest.flatten(state)]
        self._shared, self._merger, self._num_chains = {}, Merger(), points[0].tensor.shape[-1]
        fed = [*points, *map(Value, tf.nest.flatten(inputs)), *map(Value.known, self._function.captured_inputs)]
        results = self._run(Body(self._function.graph, self._function.inputs, tf.nest.flatten(outputs)), fed)
        return tf.nest.pack_sequence_as(
            outputs, [chains_first(self._in_graph(x).spread(self._num_chains)) for x in results]
        )

    def _run(self, body: Body, fed: list[Value]) -> list[Value]:
        values = {tensor.name: value for tensor, value in zip(body.inputs, fed, strict=True)}
        for op in operations_between(set(values), body.outputs):
            if op.type in OF_SHAPES:
                is_known = reads_known_shapes(op)
                shapes = [tuple(x.shape if is_known else values[x.name].shape) for x in op.inputs]
                results = [self._of_shape(op.type, x, y.dtype) for x, y in zip(shapes, op.outputs, strict=True)]
            else:
                results = self._step(op, [values[tensor.name] for tensor in op.inputs])
            values.update(zip((tensor.name for tensor in op.outputs), results, strict=True))
        return [values[tensor.name] for tensor in body.outputs]

    def _step(self, op: tf.Operation, inputs: list[Value]) -> list[Value]:
        if op.type in _ALIASES:
            return inputs
        if op.type == CALL:
            return self._run(self._body(op.get_attr("f").name, inputs), inputs)
        is_constant = all(x.is_constant for x in inputs)
        if op.type in _ARITHMETIC and not is_constant:
            inputs = self._without_repeats(inputs)
            if (unchanged := _left_unchanged(op.type, inputs)) is not None:
                return [unchanged]
        settings = [x.SerializeToString(deterministic=True) for k, x in sorted(op.node_def.attr.items()) if k[0] != "_"]
        key = (op.type, *settings, *(id(x.tensor) for x in inputs))
        known = self._constants if is_constant else self._shared
        if key not in known:
            known[key] = _fold(op, inputs) if is_constant else self._repeat(op, inputs)
        return known[key]

    def _repeat(self, op: tf.Operation, inputs: list[Value]) -> list[Value]:
        varies, inputs = any(x.varies for x in inputs), list(map(self._in_graph, inputs))
        if varies:
            results = self._merged(op, inputs) or run_batched(op, inputs, self._num_chains)
        else:
            results = run(op, [x.tensor for x in inputs])
        for original, result in zip(op.outputs, results, strict=True):
            result.set_shape(original.shape.concatenate([self._num_chains] * varies))
            if not result.shape.is_fully_defined():
                raise NotBatchable
        return [Value(result, varies) for result in results]

    def _merged(self, op: tf.Operation, inputs: list[Value]) -> list[tf.Tensor] | None:
        """Handles an operation that joins many numbers."""
        if op.type not in ("AddN", "ConcatV2", "Pack") or len(inputs) <= MIN_MERGED:
            return None
        pieces = inputs[:-1] if op.type == "ConcatV2" else inputs
        if any(len(x.shape) != (op.type == "ConcatV2") for x in pieces):
            return None
        groups = [list(group) for _, group in itertools.groupby(pieces, lambda x: x.shape)]
        stacks = [self._merger.stack([x.spread(self._num_chains) for x in group]) for group in groups]
        rows = tf.concat([tf.reshape(stack, [-1, self._num_chains]) for stack in stacks], 0)
        return [tf.reduce_sum(rows, 0) if op.type == "AddN" else rows]

    def _in_graph(self, x: Value) -> Value:
        if x.constant is None or x.tensor is not x.constant or x.tensor.shape.num_elements() > _MAX_INLINED:
            return x
        if (key := id(x.tensor)) not in self._shared:
            array = np.asarray(x.constant)
            tensor = tf.constant(array, x.tensor.dtype) if _is_literal(array) else self._captured(x.constant)
            self._shared[key] = [x._replace(tensor=tensor)]
        return self._shared[key][0]

    def _captured(self, small: tf.Tensor) -> tf.Tensor:
        """TensorFlow would write a small array into the graph, so a longer one is captured and cut."""
        if (key := ("padded", id(small))) not in self._constants:
            with tf.init_scope():
                self._constants[key] = [Value.known(tf.constant(np.resize(small, _MAX_INLINED + 1), small.dtype))]
        return tf.reshape(tf.slice(self._constants[key][0].tensor, [0], [small.shape.num_elements()]), small.shape)

    def _without_repeats(self, inputs: list[Value]) -> list[Value]:
        """Makes one number of an array that repeats it, where the other inputs give the shape anyway."""
        shape = np.broadcast_shapes(*(x.shape for x in inputs if not x.is_constant))

        def shrink(x: Value) -> Value:
            if not (x.is_constant and x.shape and np.broadcast_shapes(x.shape, shape) == shape):
                return x
            array = x.tensor.numpy()
            if not array.size or (array != array.flat[0]).any():
                return x
            if (key := (array.dtype, array.flat[0].tobytes())) not in self._constants:
                with tf.init_scope():
                    self._constants[key] = [Value.known(tf.constant(array.flat[0]))]
            return self._constants[key][0]

        return list(map(shrink, inputs))

    def _of_shape(self, kind: str, shape: tuple[int, ...], dtype: tf.DType) -> Value:
        if (key := (kind, shape, dtype)) not in self._constants:
            with tf.init_scope():
                if kind in ("OnesLike", "ZerosLike"):
                    tensor = (tf.ones if kind == "OnesLike" else tf.zeros)(shape, dtype)
                else:
                    tensor = tf.constant({"Rank": len(shape), "Size": math.prod(shape)}.get(kind, shape), dtype)
            self._constants[key] = [Value.known(tensor)]
        return self._constants[key][0]

    def _body(self, name: str, inputs: list[Value]) -> Body:
        if (key := (name, *(tuple(x.shape) for x in inputs))) not in self._bodies:
            self._bodies[key] = read_body(name, self._library, [x.shape for x in inputs])
        return self._bodies[key]

    @functools.cached_property
    def _library(self) -> Any:
        return self._function.graph.as_graph_def().library


def _fold(op: tf.Operation, inputs: list[Value]) -> list[Value]:
    with tf.init_scope():
        if op.type == "Const":
            return [Value.known(tf.constant(tf.get_static_value(op.outputs[0]), op.outputs[0].dtype))]
        return [Value.known(result) for result in run(op, [x.tensor for x in inputs])]


def _left_unchanged(kind: str, inputs: list[Value]) -> Value | None:
    number, positions = _NEUTRAL.get(kind, (None, ()))
    for position in positions:
        if (x := inputs[position]).is_constant and not x.shape and x.numbers() == number:
            return inputs[1 - position]
    return None


def _is_literal(array: np.ndarray) -> bool:
    return (array.size <= _MAX_INTEGERS and array.dtype.kind == "i") or len(np.unique(array)) <= 1
