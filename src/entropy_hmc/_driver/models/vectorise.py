"""From a log density of one point to one of many chains."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf


def over_chains(log_prob_fn: Callable[[Any], tf.Tensor], state: Any) -> tf.Tensor:
    """Evaluates `log_prob_fn` at each chain of `state`, differentiably.

    `tf.vectorized_map` silently drops every `tf.custom_gradient`, on which much of TFP relies for its numerical
    stability. So the gradient is taken at a single point, and vectorised together with the value.
    """
    parts = tf.nest.flatten(state)
    used: list[int] = []

    def value_and_gradients(point: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(point)
            value = tf.reshape(log_prob_fn(tf.nest.pack_sequence_as(state, point)), [])
        gradients = tape.gradient(value, point)
        used[:] = [index for index, gradient in enumerate(gradients) if gradient is not None]
        return value, [tf.reshape(gradients[index], point[index].shape) for index in used]

    value, gradients = tf.vectorized_map(value_and_gradients, parts, warn=False)

    @tf.custom_gradient
    def attach(*_: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], list[tf.Tensor]]]:
        def backward(cotangent: tf.Tensor) -> list[tf.Tensor]:
            return [tf.reshape(tf.cast(cotangent, g.dtype), [-1] + [1] * (g.shape.rank - 1)) * g for g in gradients]

        return tf.stop_gradient(value), backward

    return attach(*(parts[index] for index in used)) if used else tf.stop_gradient(value)
