"""Making a function anew from an edited copy of its graph."""

import math
import uuid
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from entropy_hmc._graph.fingerprint import Function
from entropy_hmc._graph.operations import all_nodes
from entropy_hmc._graph.tracing import fresh_function


def nodes_of(owner: Any) -> Any:
    """Those of a `GraphDef` or a `FunctionDef`."""
    return owner.node_def if hasattr(owner, "signature") else owner.node


def called_by(node: Any) -> list[Any]:
    return [callee for x in node.attr.values() for callee in ([x.func] if x.HasField("func") else x.list.func)]


def rebuilt(function: Function, definition: Any, voiding: Sequence[str] = ()) -> Function:
    """The function of the same arguments that runs `definition`.

    Its floats are NaN if one of the tensors named in `voiding` is true.
    """
    _rename_functions(definition)
    placeholders = {node.name: node for node in definition.node}
    dtypes = [tf.as_dtype(placeholders[x.op.name].attr["dtype"].type) for x in function.inputs]

    def imported(*flat: tf.Tensor) -> list[tf.Tensor]:
        inputs = {x.name: value for x, value in zip(function.inputs, flat, strict=True)}
        names = [x.name for x in function.outputs]
        found = tf.graph_util.import_graph_def(definition, inputs, [*names, *voiding])
        outputs, is_void = found[: len(names)], tf.reduce_any([False, *found[len(names) :]])
        return [tf.where(is_void, tf.constant(math.nan, x.dtype), x) if x.dtype.is_floating else x for x in outputs]

    specs = [tf.TensorSpec(x.shape, dtype) for x, dtype in zip(function.inputs, dtypes, strict=True)]
    edited = tf.compat.v1.wrap_function(imported, specs)

    def call(*arguments: Any) -> Any:
        inputs = zip([*tf.nest.flatten(arguments), *function.captured_inputs], dtypes, strict=True)
        outputs = edited(*(x if x.dtype == dtype else tf.cast(x, dtype) for x, dtype in inputs))
        return tf.nest.pack_sequence_as(function.structured_outputs, outputs)

    return fresh_function(call).get_concrete_function(*function.structured_input_signature[0])


def _rename_functions(definition: Any) -> None:
    """TensorFlow already knows the originals by these names."""
    suffix, names = uuid.uuid4().hex, {entry.signature.name for entry in definition.library.function}
    callees = [callee for node in all_nodes(definition) for callee in called_by(node)]
    for named in [*(entry.signature for entry in definition.library.function), *callees]:
        named.name += suffix
    for node in all_nodes(definition):
        if node.op in names:
            node.op += suffix


def in_float64(function: Function) -> Function | None:
    """The same arguments and operations, with float64 in place of float32. The difference is rounding error.

    It is None for a function that has no float32, or that keeps some in a variable or hands it to Python.
    """
    single, double = tf.float32.as_datatype_enum, tf.float64.as_datatype_enum
    definition = function.graph.as_graph_def(add_shapes=True)
    has_state = any(x.dtype == tf.resource for x in function.inputs) or "PyFunc" in " ".join(
        node.op for node in all_nodes(definition)
    )
    if has_state or not any(x.dtype == tf.float32 for x in function.inputs):
        return None
    for entry in definition.library.function:
        for argument in (*entry.signature.input_arg, *entry.signature.output_arg):
            argument.type = double if argument.type == single else argument.type
            argument.ClearField("handle_data")
        entry.ClearField("arg_attr")
    for node in all_nodes(definition):
        node.ClearField("experimental_type")
        node.attr.pop("_handle_dtypes", None)
        for attribute in node.attr.values():
            if attribute.type == single:
                attribute.type = double
            elif attribute.tensor.dtype == single:
                attribute.tensor.CopyFrom(tf.make_tensor_proto(tf.make_ndarray(attribute.tensor).astype(float)))
            elif single in attribute.list.type:
                attribute.list.type[:] = [double if kind == single else kind for kind in attribute.list.type]
    try:
        return rebuilt(function, definition)
    except ValueError:  # An operation has no form in float64.
        return None
