"""Loops that run until a float reaches a goal, as an ODE's solver does. At a wild proposal they may never end."""

import uuid
from collections.abc import Iterator
from typing import Any

import tensorflow as tf

from entropy_hmc._graph.fingerprint import Function
from entropy_hmc._graph.operations import CALL, all_nodes
from entropy_hmc._graph.tracing import fresh_function

# A solver takes tens of steps from one observation to the next. This many take a fraction of a second when compiled.
MAX_ROUNDS = 20_000


def has_open_loop(graph: tf.Graph) -> bool:
    may_have = {op.type for op in graph.get_operations()} & {CALL, "While", "StatelessWhile"}
    return bool(may_have and _open_loops(graph.as_graph_def()))


def bounded(function: Function) -> Function:
    """The same function, but that an open loop ends after `MAX_ROUNDS` and gives NaN, which a sampler rejects."""
    if not has_open_loop(function.graph):
        return function
    definition = function.graph.as_graph_def(add_shapes=True)
    for condition, body in _open_loops(definition):
        _bound(condition, body)
    _rename_functions(definition)

    def imported(*flat: tf.Tensor) -> list[tf.Tensor]:
        inputs = {x.name: value for x, value in zip(function.inputs, flat, strict=True)}
        return tf.graph_util.import_graph_def(definition, inputs, [x.name for x in function.outputs])

    edited = tf.compat.v1.wrap_function(imported, [tf.TensorSpec(x.shape, x.dtype) for x in function.inputs])

    def call(*arguments: Any) -> Any:
        outputs = edited(*tf.nest.flatten(arguments), *function.captured_inputs)
        return tf.nest.pack_sequence_as(function.structured_outputs, outputs)

    return fresh_function(call).get_concrete_function(*function.structured_input_signature[0])


def _open_loops(definition: Any) -> list[tuple[Any, Any]]:
    """The condition and the body of each."""
    library = {entry.signature.name: entry for entry in definition.library.function}
    loops = {(x.attr["cond"].func.name, x.attr["body"].func.name) for x in all_nodes(definition) if "cond" in x.attr}
    return [
        (library[condition], library[body])
        for condition, body in sorted(loops)
        if any(tf.as_dtype(x.attr["T"].type).is_floating for x in library[condition].node_def if "T" in x.attr)
    ]


def _bound(condition: Any, body: Any) -> None:
    """The last round that the condition allows makes NaN of every float that the body changes."""
    (result,) = condition.signature.output_arg
    inputs = [condition.ret[result.name], _is_before(condition, MAX_ROUNDS + 1)]
    condition.ret[result.name] = _added(condition, "LogicalAnd", inputs) + ":z:0"

    is_in_time = _is_before(body, MAX_ROUNDS)
    for given, result in zip(body.signature.input_arg, body.signature.output_arg, strict=True):
        if (dtype := tf.as_dtype(result.type)).is_floating and body.ret[result.name] != given.name:
            inputs = [is_in_time, body.ret[result.name], _constant(body, float("nan"), dtype)]
            body.ret[result.name] = _added(body, "SelectV2", inputs, T={"type": result.type}) + ":output:0"


def _is_before(function: Any, rounds: int) -> str:
    """A loop's first variable counts its rounds."""
    counter = function.signature.input_arg[0]
    inputs = [counter.name, _constant(function, rounds, tf.as_dtype(counter.type))]
    return _added(function, "Less", inputs, T={"type": counter.type}) + ":z:0"


def _constant(function: Any, value: float, dtype: tf.DType) -> str:
    attributes = {"dtype": {"type": dtype.as_datatype_enum}, "value": {"tensor": tf.make_tensor_proto(value, dtype)}}
    return _added(function, "Const", [], **attributes) + ":output:0"


def _added(function: Any, kind: str, inputs: list[str], **attributes: Any) -> str:
    """The name of a new operation."""
    attr = {key: tf.compat.v1.AttrValue(**fields) for key, fields in attributes.items()}
    return function.node_def.add(name=f"bound_{len(function.node_def)}", op=kind, input=inputs, attr=attr).name


def _rename_functions(definition: Any) -> None:
    """TensorFlow already knows the originals by these names."""
    suffix, names = uuid.uuid4().hex, {entry.signature.name for entry in definition.library.function}
    for named in [*(entry.signature for entry in definition.library.function), *_callees(definition)]:
        named.name += suffix
    for node in all_nodes(definition):
        if node.op in names:
            node.op += suffix


def _callees(definition: Any) -> Iterator[Any]:
    for node in all_nodes(definition):
        for attribute in node.attr.values():
            yield from [attribute.func] if attribute.HasField("func") else attribute.list.func
