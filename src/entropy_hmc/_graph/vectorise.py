"""From a function of one point to a function of many chains.

A plain graph is traced once and replayed. Any other goes to `tf.vectorized_map`, which fails on the gradients of many
loops, as XLA does on the rest. A model with a loop therefore runs as a batch if it was written for batches, and
otherwise one chain after another.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.batching.batcher import Batcher
from entropy_hmc._graph.batching.values import NotBatchable
from entropy_hmc._graph.operations import is_plain, operation_kinds
from entropy_hmc._graph.tracing import fresh_function

# What a model can say about a point, by name. Each is worked out when it is called.
Outputs = Mapping[str, Callable[[], Any]]

_LOOP_OPERATIONS = {"While", "StatelessWhile"}
# Well above the rounding of float32, and far below the effect of summing or broadcasting over the wrong axis.
_BATCH_TOLERANCE = 1e-5


class Vectorised:
    """`function(point, inputs, with_density)` runs a model at a point like `example`.

    Its first output shows whether it has a loop. Without the density it need give only the outputs that describe the
    point.

    Gradients are among the outputs, since vectorising drops every `tf.custom_gradient`, on which much of TFP relies for
    its numerical stability.
    """

    def __init__(self, function: Callable[[Any, Any, bool], Outputs], example: Any, inputs: Any) -> None:
        self._function = function
        self._tensors: dict[str, Any] = {}
        self._replays: dict[Any, Any] = {}

        def trace(point: Any, inputs: Any) -> Any:
            (name, first), *others = function(point, inputs, True).items()
            self._tensors[name] = first()
            if is_plain(tf.compat.v1.get_default_graph()):
                self._tensors.update({name: output() for name, output in others})
            return self._tensors[name]

        self._first = fresh_function(trace).get_concrete_function(*_specs((example, inputs)))
        self._replay = Batcher(self._first) if is_plain(self._first.graph) else None
        self.has_loop = self._replay is None and bool(operation_kinds(self._first.graph) & _LOOP_OPERATIONS)

    def __call__(self, names: tuple[str, ...], state: Any, inputs: Any, with_density: bool = False) -> list[Any]:
        """Returns these outputs for each chain of `state`."""
        state, inputs = tf.nest.map_structure(tf.convert_to_tensor, (state, inputs))
        if (replayed := self._replayed(names, state, inputs)) is not None:
            return replayed(state, inputs)

        def at(point: Any) -> list[Any]:
            outputs = self._function(point, inputs, with_density)
            return [outputs[name]() for name in names]

        return map_chains(at, state, self.has_loop)

    def log_prob(self, state: Any, inputs: Any) -> tf.Tensor:
        """Returns the output "log_prob", differentiably. The output "gradient" is as `gradient_of` gives it."""
        state = tf.nest.map_structure(tf.convert_to_tensor, state)
        value, gradients = self(("log_prob", "gradient"), state, inputs, with_density=True)
        value, parts, used = tf.stop_gradient(value), tf.nest.flatten(state), sorted(gradients)

        @tf.custom_gradient
        def attach(*_: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
            def backward(cotangent: tf.Tensor) -> list[tf.Tensor]:
                slopes = [gradients[index] for index in used]
                return [tf.reshape(tf.cast(cotangent, g.dtype), [-1] + [1] * (g.shape.rank - 1)) * g for g in slopes]

            return value, backward

        return attach(*(parts[index] for index in used)) if used else value

    def agrees_with(self, batch_fn: Callable[[tf.Tensor, Any], tf.Tensor], points: tf.Tensor, inputs: Any) -> bool:
        """Whether `batch_fn` gives the first output at each of `points`."""
        expected = np.array([self._first(point, inputs) for point in points])
        try:
            actual = fresh_function(batch_fn)(points, inputs).numpy()
        except Exception:  # A model that was not written for batches can fail on one in any way.
            return False
        return bool(np.isfinite(expected).all() and np.allclose(actual, expected, _BATCH_TOLERANCE, _BATCH_TOLERANCE))

    def _replayed(self, names: tuple[str, ...], state: Any, inputs: Any) -> Any:
        num_chains, replay = tf.nest.flatten(state)[0].shape[0], self._replay
        if replay is None or num_chains is None:
            return None
        if (names, num_chains) not in self._replays:
            outputs = [self._tensors[name] for name in names]
            function = fresh_function(lambda state, inputs: replay(outputs, state, inputs))
            try:
                with tf.init_scope():
                    self._replays[names, num_chains] = function.get_concrete_function(*_specs((state, inputs)))
            except NotBatchable:
                self._replays[names, num_chains] = None
        return self._replays[names, num_chains]


def gradient_of(value: tf.Tensor, tensors: list[tf.Tensor]) -> dict[int, tf.Tensor]:
    """Returns the gradients that there are, by position, while tracing."""
    pairs = enumerate(zip(tensors, tf.gradients(value, tensors), strict=True))
    return {index: tf.reshape(gradient, x.shape) for index, (x, gradient) in pairs if gradient is not None}


def map_chains(function: Callable[[Any], Any], state: Any, has_loop: bool) -> Any:
    """Applies `function` to each chain of `state`."""
    if not has_loop:
        return tf.vectorized_map(function, state, warn=False)
    point = tf.nest.map_structure(lambda part: tf.TensorSpec(part.shape[1:], part.dtype), state)
    traced = fresh_function(function).get_concrete_function(point)
    return tf.map_fn(
        traced, state, fn_output_signature=tf.nest.map_structure(lambda x: x.dtype, traced.structured_outputs)
    )


def _specs(structure: Any) -> Any:
    return tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), structure)
