"""From a function of one point to a function of many chains, by the quickest route that works.

A graph without state is traced once and replayed. Any other goes to `tf.vectorized_map`, which fails on the gradients
of many loops, as XLA does on the rest, and gives all chains one chain's length of a masked array. The last route takes
one chain after another.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import tensorflow as tf

from entropy_hmc._graph.batching.control import ControlBatcher
from entropy_hmc._graph.dependencies import has_moving_shape, operations_between
from entropy_hmc._graph.gradients import differentiable, safe_roots
from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._graph.loops import has_open_loop, with_bounded_loops
from entropy_hmc._graph.operations import BRANCHES, LOOPS, is_plain_operation, is_pure, operation_kinds
from entropy_hmc._graph.tracing import Function, fresh_function

# What a model can say about a point, by name. Each is worked out when it is called.
Outputs = Mapping[str, Callable[[], Any]]

# `tf.vectorized_map` parts the chains by the branch that each takes, as in `tf.cond` and in any assertion. The sizes of
# the groups are constants to XLA, which would compile anew for every state.
_PARTITION = "DynamicPartition"


class Vectorised:
    """`function(point, inputs, with_density)` runs a model at a point like `example`.

    Without the density it need give only the outputs that describe the point. Gradients are among the outputs, since
    vectorising drops every `tf.custom_gradient`, on which much of TFP relies for its numerical stability.
    """

    def __init__(self, function: Callable[[Any, Any, bool], Outputs], example: Any, inputs: Any) -> None:
        self._function = function
        self._tensors: dict[str, Any] = {}
        self._traced: dict[Any, Any] = {}
        self._in_turn: dict[Any, list[Function]] = {}
        self.is_trusted = True

        def trace(point: Any, inputs: Any, is_for_xla: bool = False) -> Any:
            graph = tf.compat.v1.get_default_graph()
            with safe_roots():
                outputs = function(point, inputs, True)
                if not is_for_xla and not operation_kinds(graph).isdisjoint(LOOPS + BRANCHES):
                    return None
                self._tensors = {name: output() for name, output in outputs.items()}
            self.has_moving_shape = has_moving_shape(graph, tf.nest.flatten(point))
            return self._tensors

        specs = _specs((example, inputs))
        self._at_point = trace_model(trace, *specs)
        if not self._tensors:  # Only for XLA do the gradients of loops and branches keep their shapes constant.
            self._at_point = trace_model(trace, *specs, True, jit_compile=True)
        self.graph = self._at_point.graph
        self._batcher, self._is_pure = ControlBatcher(self._at_point), is_pure(self.graph)
        self.has_loop = not operation_kinds(self.graph).isdisjoint(LOOPS)
        self.has_open_loop = self.has_loop and has_open_loop(self.graph)

    def __call__(self, names: tuple[str, ...], state: Any, inputs: Any, with_density: bool = False) -> list[Any]:
        """Returns these outputs for each chain of `state`."""
        state, inputs = tf.nest.map_structure(tf.convert_to_tensor, (state, inputs))
        key = names, tf.nest.flatten(state)[0].shape[0], self.is_trusted
        if key not in self._traced or (key in self._in_turn and self.has_loop and not tf.executing_eagerly()):
            # The gradient of a loop takes another form when it is traced for XLA, so each calling graph gets its own.
            self._traced[key] = self._trace(key, with_density, _specs((state, inputs)))
        return self._traced[key](state, inputs)

    def log_prob(self, state: Any, inputs: Any) -> tf.Tensor:
        """Returns the output "log_prob", differentiably. The output "gradient" is as `gradient_of` gives it."""
        state = tf.nest.map_structure(tf.convert_to_tensor, state)
        return differentiable(lambda x: tuple(self(("log_prob", "gradient"), x, inputs, with_density=True)), state)

    @contextlib.contextmanager
    def unbatched(self) -> Iterator[None]:
        """What is traced within takes one chain after another."""
        was_trusted, self.is_trusted = self.is_trusted, False
        try:
            yield
        finally:
            self.is_trusted = was_trusted

    def _may_replay(self, names: tuple[str, ...]) -> bool:
        """A model's state often lies in its likelihood, where the values of its latent parts do not need it."""
        if self._is_pure or "log_prob" in names:
            return self._is_pure
        outputs = tf.nest.flatten([self._tensors[name] for name in names])
        needed = operations_between({x.name for x in self._at_point.inputs}, outputs)
        return all(is_plain_operation(kind, self.graph) for kind in {op.type for op in needed})

    def _trace(self, key: Any, with_density: bool, specs: Any) -> Any:
        names = key[0]

        def at(point: Any, inputs: Any) -> list[Any]:
            with safe_roots():
                outputs = self._function(point, inputs, with_density)
                return [outputs[name]() for name in names]

        def replayed(state: Any, inputs: Any) -> Any:
            return self._batcher([self._tensors[name] for name in names], state, inputs)

        def mapped(state: Any, inputs: Any) -> Any:
            return tf.vectorized_map(lambda point: at(point, inputs), state, warn=False)

        def in_turn(state: Any, inputs: Any) -> Any:
            point = tf.nest.map_structure(lambda part: tf.TensorSpec(part.shape[1:], part.dtype), state)
            self._in_turn.setdefault(key, []).append(trace_model(lambda point: at(point, inputs), point))
            one = with_bounded_loops(self._in_turn[key][-1])
            return tf.map_fn(
                one, state, fn_output_signature=tf.nest.map_structure(lambda x: x.dtype, one.structured_outputs)
            )

        may_map = not (self.has_loop or self.has_moving_shape)
        for route, is_open in ((replayed, self._may_replay(names)), (mapped, may_map)):
            if is_open and self.is_trusted:
                with contextlib.suppress(Exception):  # The model itself has run, so the fault is the route's.
                    function = trace_model(route, *specs)
                    if route is replayed or _PARTITION not in operation_kinds(function.graph):
                        return function
        return fresh_function(in_turn).get_concrete_function(*specs)


def _specs(structure: Any) -> Any:
    return tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), structure)
