"""A digest of what a traced function computes, equal for two traces only if they compute the same thing."""

import hashlib
from collections.abc import Iterable
from typing import Any

import tensorflow as tf

# These name a Python gradient and a captured tensor by counters. Their operations and values still count.
_IGNORED_ATTRIBUTES = ("_gradient_op_type", "_user_specified_name")


def fingerprint(function: tf.types.experimental.ConcreteFunction) -> str:
    """Covers the operations, their constants and the captured tensors.

    Variables count by identity, since a graph reads their values when it runs. Whoever keeps the digest must keep
    `function.captured_inputs` alive, or an identity could be used again.
    """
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

    total = hashlib.sha256(digest_nodes(graph.node, [], [output.name for output in function.outputs]).encode())
    for tensor in function.captured_inputs:
        is_opaque = tensor.dtype in (tf.resource, tf.variant)
        total.update(str(id(tensor)).encode() if is_opaque else tf.io.serialize_tensor(tensor).numpy())
    return total.hexdigest()
