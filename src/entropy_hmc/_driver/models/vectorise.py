"""From a function of one point to a function of many chains.

`tf.vectorized_map` is the fast way, but it fails on the gradients of many loops, and XLA on the rest. A model with a
loop therefore runs as a batch if it was written for batches, and otherwise one chain after another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._driver.models.model import Data
from entropy_hmc._driver.tracing import fresh_function

_LOOP_OPERATIONS = ("While", "StatelessWhile")
# Well above the rounding of float32, and far below the effect of summing or broadcasting over the wrong axis.
_BATCH_TOLERANCE = 1e-5


class PointDensity:
    """A log density, or its terms, at one point that has the structure, shapes and dtypes of `example`."""

    def __init__(self, log_prob_fn: Callable[[Any, Data], tf.Tensor], example: Any, observed: Data) -> None:
        function = fresh_function(lambda point, observed: log_prob_fn(point, observed))
        self._function = function.get_concrete_function(example, observed)
        graph = self._function.graph.as_graph_def()
        bodies = [graph.node, *(function.node_def for function in graph.library.function)]
        self.has_loop = any(node.op in _LOOP_OPERATIONS for body in bodies for node in body)

    def agrees_with(self, batch_fn: Callable[[tf.Tensor, Data], tf.Tensor], points: tf.Tensor, observed: Data) -> bool:
        """Whether `batch_fn` gives this density at each of `points`."""
        expected = np.array([self._function(point, observed) for point in points])
        try:
            actual = fresh_function(batch_fn)(points, observed).numpy()
        except Exception:  # A model that was not written for batches can fail on one in any way.
            return False
        return bool(np.isfinite(expected).all() and np.allclose(actual, expected, _BATCH_TOLERANCE, _BATCH_TOLERANCE))


def map_chains(function: Callable[[Any], Any], state: Any, has_loop: bool) -> Any:
    """Applies `function` to each chain of `state`."""
    if not has_loop:
        return tf.vectorized_map(function, state, warn=False)
    point = tf.nest.map_structure(lambda part: tf.TensorSpec(part.shape[1:], part.dtype), state)
    traced = fresh_function(function).get_concrete_function(point)
    return tf.map_fn(
        traced, state, fn_output_signature=tf.nest.map_structure(lambda x: x.dtype, traced.structured_outputs)
    )


def log_prob_of_chains(log_prob_fn: Callable[[Any], tf.Tensor], state: Any, has_loop: bool) -> tf.Tensor:
    """Evaluates `log_prob_fn` at each chain of `state`, differentiably.

    `tf.vectorized_map` silently drops every `tf.custom_gradient`, on which much of TFP relies for its numerical
    stability. So the gradient is taken at a single point, and mapped together with the value.
    """
    parts = tf.nest.flatten(state)
    used: list[int] = []

    def value_and_gradients(point: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        value = tf.reshape(log_prob_fn(tf.nest.pack_sequence_as(state, point)), [])
        gradients = tf.gradients(value, point)
        used[:] = [index for index, gradient in enumerate(gradients) if gradient is not None]
        return value, [tf.reshape(gradients[index], point[index].shape) for index in used]

    value, gradients = map_chains(value_and_gradients, parts, has_loop)
    value = tf.stop_gradient(value)

    @tf.custom_gradient
    def attach(*_: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def backward(cotangent: tf.Tensor) -> list[tf.Tensor]:
            return [tf.reshape(tf.cast(cotangent, g.dtype), [-1] + [1] * (g.shape.rank - 1)) * g for g in gradients]

        return value, backward

    return attach(*(parts[index] for index in used)) if used else value
