"""Looking inside the functions that a graph calls, as TFP's beta function and Gaussian processes make it do."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

CALL = "PartitionedCall"


class Body(NamedTuple):
    graph: tf.Graph
    inputs: list[tf.Tensor]
    outputs: list[tf.Tensor]


def is_plain(graph: tf.Graph) -> bool:
    """Whether the graph has no state, no side effects, no loops and no branches."""
    kinds = {op.type for op in graph.get_operations()}
    if CALL in kinds:
        kinds = operation_kinds(graph) - {CALL}
    return all(is_plain_operation(kind, graph) for kind in kinds)


def is_plain_operation(kind: str, graph: tf.Graph) -> bool:
    if not hasattr(tf.raw_ops, kind):
        return False
    definition = graph.op_def_for_type(kind)
    return not definition.is_stateful and not any("func" in attribute.type for attribute in definition.attr)


def operation_kinds(graph: tf.Graph) -> set[str]:
    """Those of its inner functions too."""
    return {node.op for node in _nodes(graph)}


def largest_matrix(graph: tf.Graph, kinds: Container[str]) -> int:
    """The most rows that a result of one of these operations has, in the graph or its inner functions."""
    shapes = (x for node in _nodes(graph) if node.op in kinds for x in node.attr["_output_shapes"].list.shape)
    return max((shape.dim[-2].size for shape in shapes if len(shape.dim) > 1), default=0)


def _nodes(graph: tf.Graph) -> list[Any]:
    return all_nodes(graph.as_graph_def(add_shapes=True))


def all_nodes(definition: Any) -> list[Any]:
    """Those of a `GraphDef`, and of its inner functions."""
    return [*definition.node, *(node for function in definition.library.function for node in function.node_def)]


def read_body(name: str, library: Any, shapes: Sequence[list[int]]) -> Body:
    """Builds the graph of a function in a `FunctionDefLibrary`, for inputs of these shapes."""
    function = next(entry for entry in library.function if entry.signature.name == name)
    graph, definition = tf.Graph(), tf.compat.v1.GraphDef(versions={"producer": tf.version.GRAPH_DEF_VERSION})
    nodes = {node.name: node for node in function.node_def}
    if any(node.op == CALL for node in nodes.values()):
        definition.library.CopyFrom(library)
    for argument, shape in zip(function.signature.input_arg, shapes, strict=True):
        placeholder = definition.node.add(name=argument.name, op="Placeholder")
        placeholder.attr["dtype"].type = argument.type
        placeholder.attr["shape"].shape.CopyFrom(tf.TensorShape(shape).as_proto())
    for node in nodes.values():
        edges = [_tensor_name(edge, nodes, graph) for edge in node.input if not edge.startswith("^")]
        attributes = {key: value for key, value in node.attr.items() if not key.startswith("_")}
        definition.node.add(name=node.name, op=node.op, input=edges, attr=attributes)
    with graph.as_default():
        tf.graph_util.import_graph_def(definition, name="")
    inputs = [argument.name for argument in function.signature.input_arg]
    outputs = [function.ret[argument.name] for argument in function.signature.output_arg]
    tensors = ([graph.get_tensor_by_name(_tensor_name(x, nodes, graph)) for x in xs] for xs in (inputs, outputs))
    return Body(graph, *tensors)


def _tensor_name(edge: str, nodes: Mapping[str, Any], graph: tf.Graph) -> str:
    """A function says "node:output:index" where a graph numbers all of a node's outputs in a row."""
    if ":" not in edge:
        return f"{edge}:0"
    node, output, index = edge.split(":")
    outputs = [argument.name for argument in graph.op_def_for_type(nodes[node].op).output_arg]
    return f"{node}:{outputs.index(output) + int(index)}"
