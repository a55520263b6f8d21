"""Adam as a pure function. Keras keeps an optimiser's state in variables, which TFP's drivers rule out."""

from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import leading


class AdamState(NamedTuple):
    mean: Any
    mean_square: Any


def initial_adam(zero_step: Any) -> AdamState:
    return AdamState(zero_step, zero_step)


def adam_step(
    state: AdamState, gradient: Any, count: tf.Tensor, rate: tf.Tensor, beta_1: float, beta_2: float, epsilon: float
) -> tuple[Any, AdamState]:
    """The step along `gradient`, which is the `count`-th that this optimiser has seen, and the new state."""
    mean = tf.nest.map_structure(lambda m, g: beta_1 * m + (1 - beta_1) * g, state.mean, gradient)
    square = tf.nest.map_structure(lambda s, g: beta_2 * s + (1 - beta_2) * g * g, state.mean_square, gradient)
    rate, correction = rate / (1 - beta_1**count), 1 / (1 - beta_2**count)

    def step(m: tf.Tensor, s: tf.Tensor) -> tf.Tensor:
        return leading(rate, m) * m / (tf.sqrt(leading(correction, s) * s) + epsilon)

    return tf.nest.map_structure(step, mean, square), AdamState(mean, square)
