"""How a run makes its functions and its loop, and reuses one that computes the same of the arrays that it captures."""

import collections
import copy
import functools
import hashlib
import threading
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf

# These name a Python gradient and a captured tensor by counters. Their operations and values still count.
_IGNORED_ATTRIBUTES = ("_gradient_op_type", "_user_specified_name")
# Besides its arrays, a function takes about this many times the bytes of its model's serialised graph.
_SWELLING = 32


Function: TypeAlias = tf.types.experimental.ConcreteFunction


def fresh_function(function: Callable[..., Any], **options: Any) -> Any:
    """Returns a `tf.function` that is meant to be traced anew in each fit.

    TensorFlow counts traces by code object, and would scold the user about retracing from the fifth fit on. A partial
    has no code object, so each is counted alone.
    """
    return tf.function(functools.partial(function), autograph=False, **options)


def whole_loop(condition: Callable[..., Any], body: Callable[..., Any], start: Any) -> Any:
    """A `tf.while_loop` that stays one operation in a plain graph, where it would become five for each variable.

    Tracing it for the single-threaded executor is the public way to ask for that. The calls in its body must not be
    left to that executor, under which each holds a thread while it waits for the next, until none is left.
    """

    def usual_body(*carried: Any) -> Any:
        with tf.experimental.function_executor_type(None):
            return body(*carried)

    with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
        return tf.while_loop(condition, usual_body, start, parallel_iterations=1)


def in_blocks(function: Callable[..., Any], size: int, dtype: tf.DType, *rows: Any) -> Any:
    """Applies a function of `size` rows to nests of arrays with any number of them, in NumPy's float64."""
    count = len(tf.nest.flatten(rows)[0])
    arrays = tf.nest.map_structure(lambda x: np.asarray(x, dtype.as_numpy_dtype), rows)
    picks = np.resize(np.arange(count), (-(-count // size), size))
    results = [function(*tf.nest.map_structure(lambda x, pick=pick: x[pick], arrays)) for pick in picks]
    return tf.nest.map_structure(lambda *x: np.concatenate(x, dtype=float)[:count], *results)


def fingerprint(function: Function) -> str:
    """Covers the operations and their constants, and of the captured tensors only the shapes."""
    graph = function.graph.as_graph_def()
    library = {entry.signature.name: entry for entry in graph.library.function}
    digests: dict[str, str] = {}

    def digest_function(name: str) -> str:
        """Nested functions are named by a counter too, so they are known by their content instead."""
        if name in library and name not in digests:
            entry = library[name]
            inputs = [argument.name for argument in entry.signature.input_arg]
            outputs = [entry.ret[argument.name] for argument in entry.signature.output_arg]
            digests[name] = digest_nodes(entry.node_def, inputs, outputs)
        return digests.get(name, name)

    def digest_nodes(nodes: Iterable[Any], inputs: list[str], outputs: list[str]) -> str:
        positions = {name: index for index, name in enumerate([*inputs, *(node.name for node in nodes)])}

        def edge(reference: str) -> tuple[bool, int, str]:
            name, _, port = reference.removeprefix("^").partition(":")
            return reference.startswith("^"), positions[name], port

        digest = hashlib.sha256(repr([edge(output) for output in outputs]).encode())
        for node in nodes:
            edges = [edge(reference) for reference in node.input]
            ordered = [e for e in edges if not e[0]] + sorted(e for e in edges if e[0])
            digest.update(repr((digest_function(node.op), node.device, ordered)).encode())
            for key in sorted(set(node.attr).difference(_IGNORED_ATTRIBUTES)):
                attribute = node.attr[key]
                called = [attribute.func] if attribute.HasField("func") else attribute.list.func
                digest.update(repr((key, [digest_function(callee.name) for callee in called])).encode())
                if not called:
                    digest.update(attribute.SerializeToString(deterministic=True))
        return digest.hexdigest()

    outputs = repr(tf.nest.map_structure(lambda _: None, function.structured_outputs))
    return digest_nodes(graph.node, [], [output.name for output in function.outputs]) + outputs


def _size_of(inner: Function) -> int:
    arrays = sum(x.shape.num_elements() * x.dtype.size for x in inner.captured_inputs if x.dtype != tf.resource)
    return _SWELLING * inner.graph.as_graph_def().ByteSize() + arrays


class Reused:
    """The functions that were made last. Tracing and compiling are slow, and XLA never frees a program's code."""

    def __init__(self, num_bytes: int = 2**28, overhead: int = 2**23) -> None:
        """Each takes `overhead` bytes besides those of its model. The last one is kept whatever its size."""
        self._num_bytes, self._overhead, self._lock = num_bytes, overhead, threading.Lock()
        self._kept: collections.OrderedDict[Any, tuple[Function, list[tf.Tensor], int]] = collections.OrderedDict()

    def get(self, key: Any, inner: Function, make: Callable[[], Function]) -> Function:
        """`make()` gives a function that calls `inner`. An earlier one serves instead, on the arrays of `inner`."""
        key = key, fingerprint(inner), repr(inner.structured_input_signature)
        with self._lock:
            kept = self._kept.get(key)
        function, captures, size = kept or (make(), inner.captured_inputs, self._overhead + _size_of(inner))
        with self._lock:
            self._kept[key] = function, captures, size
            self._kept.move_to_end(key)
            while len(self._kept) > 1 and sum(size for *_, size in self._kept.values()) > self._num_bytes:
                self._kept.popitem(last=False)
        if kept is None:
            return function
        new, twin = dict(zip(map(id, captures), inner.captured_inputs, strict=True)), copy.copy(function)
        twin.set_external_captures([new.get(id(x), x) for x in function.captured_inputs])
        return twin
