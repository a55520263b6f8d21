"""Loops that run until a float reaches a goal, as an ODE's solver does. At a wild proposal they may never end."""

from typing import Any

import tensorflow as tf

from entropy_hmc._graph.operations import CALL, all_nodes, called_by, nodes_of, rebuilt
from entropy_hmc._graph.tracing import Function

# A solver takes tens of steps from one observation to the next. This many take a fraction of a second when compiled.
MAX_ROUNDS = 20_000


def has_open_loop(graph: tf.Graph) -> bool:
    kinds = {op.type.removeprefix("Stateless").removeprefix("Stateful") for op in graph.get_operations()}
    return bool(kinds & {CALL, "Case", "If", "While"} and _open_loops(graph.as_graph_def()))


def with_bounded_loops(function: Function) -> Function:
    """The same function, but that an open loop ends after `MAX_ROUNDS`, and every float that is returned is then NaN.

    A sampler rejects that. No result from half way escapes, though the loop's own integers cannot be NaN.
    """
    if not has_open_loop(function.graph):
        return function
    definition = function.graph.as_graph_def(add_shapes=True)
    for condition, body in _open_loops(definition):
        _bound(condition, body)
    return rebuilt(function, definition, [f"{node}:{index}" for node, index in _Cuts(definition).among(definition)])


def _open_loops(definition: Any) -> list[tuple[Any, Any]]:
    """The condition and the body of each."""
    library = {entry.signature.name: entry for entry in definition.library.function}
    loops = {(x.attr["cond"].func.name, x.attr["body"].func.name) for x in all_nodes(definition) if "cond" in x.attr}
    return [(library[condition], library[body]) for condition, body in sorted(loops) if _is_open(library[condition])]


def _is_open(condition: Any) -> bool:
    return any(tf.as_dtype(x.attr["T"].type).is_floating for x in condition.node_def if "T" in x.attr)


class _Cuts:
    """Gives each function that holds an open loop one more result: whether that was cut short."""

    def __init__(self, definition: Any) -> None:
        self._library = {entry.signature.name: entry for entry in definition.library.function}
        self._reports: set[str] = set()
        self._carries: set[str] = set()

    def among(self, owner: Any) -> list[tuple[str, int]]:
        """The node and the index of each such result in a graph or a function."""
        found = []
        for node in [node for node in nodes_of(owner) if self._holds_loop(node)]:
            callees = [self._library[x.name] for x in called_by(node)]
            if "cond" in node.attr:
                condition, body = (self._library[node.attr[key].func.name] for key in ("cond", "body"))
                self._carry(condition, body)
                start = _constant(owner, False, tf.bool)
                node.input.insert(len(node.attr["T"].list.type), start)
            else:
                for callee in callees:
                    self._report(callee, [])
            types = node.attr["T" if "cond" in node.attr else "Tout"].list.type
            found.append((node.name, len(types)))
            types.append(tf.bool.as_datatype_enum)
            for key in ("output_shapes", "_output_shapes"):
                if key in node.attr and node.attr[key].list.shape:
                    node.attr[key].list.shape.add()
        return found

    def _holds_loop(self, node: Any) -> bool:
        callees = [self._library[x.name] for x in called_by(node)]
        is_open = "cond" in node.attr and _is_open(self._library[node.attr["cond"].func.name])
        return is_open or any(self._holds_loop(inner) for callee in callees for inner in callee.node_def)

    def _carry(self, condition: Any, body: Any) -> None:
        """A loop hands the answer on from round to round."""
        for function in (condition, body):
            if function.signature.name not in self._carries:
                self._carries.add(function.signature.name)
                function.signature.input_arg.add(name="was_cut", type=tf.bool.as_datatype_enum)
                if "_input_shapes" in function.attr:
                    function.attr["_input_shapes"].list.shape.add()
        is_late = [_added(body, "LogicalNot", [_is_before(body, MAX_ROUNDS)]) + ":y:0"] * _is_open(condition)
        self._report(body, ["was_cut", *is_late])

    def _report(self, function: Any, causes: list[str]) -> None:
        if function.signature.name not in self._reports:
            self._reports.add(function.signature.name)
            is_cut = _constant(function, False, tf.bool)
            for cause in [*causes, *(f"{node}:output:{index}" for node, index in self.among(function))]:
                is_cut = _added(function, "LogicalOr", [is_cut, cause]) + ":z:0"
            function.signature.output_arg.add(name="is_cut", type=tf.bool.as_datatype_enum)
            function.ret["is_cut"] = is_cut


def _bound(condition: Any, body: Any) -> None:
    """The last round that the condition allows makes NaN of every float that changes, so later loops end at once."""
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


def _constant(owner: Any, value: float, dtype: tf.DType) -> str:
    attributes = {"dtype": {"type": dtype.as_datatype_enum}, "value": {"tensor": tf.make_tensor_proto(value, dtype)}}
    return _added(owner, "Const", [], **attributes) + ":output:0" * hasattr(owner, "signature")


def _added(owner: Any, kind: str, inputs: list[str], **attributes: Any) -> str:
    """The name of a new operation in a graph or a function."""
    attr = {key: tf.compat.v1.AttrValue(**fields) for key, fields in attributes.items()}
    return nodes_of(owner).add(name=f"bound_{len(nodes_of(owner))}", op=kind, input=inputs, attr=attr).name
