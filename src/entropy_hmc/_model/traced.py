"""A model traced into one graph that evaluates everything about a state."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.dependencies import has_moving_index
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.evaluation import Evaluation, as_rows
from entropy_hmc._model.model import Model
from entropy_hmc._model.names import Data

# The part of TensorFlow's error that names an index out of range.
BAD_INDEX = r"indices\S* = .*? is not in \[.*?\)"


class TracedModel:
    """The density, its gradient and the constrained values for one replica's chains, as a plain graph.

    Each fit traces its model afresh, so that this graph always reflects the arrays that the model reads now.
    """

    def __init__(self, model: Model, state: Any, num_replicas: int) -> None:
        self._observed = model.observed
        self._num_replicas = num_replicas
        self._has_gradient: list[bool] = []
        self.value_shapes: dict[str, list[int]] = {}

        def evaluate(state: Any, observed: Data) -> tuple[tf.Tensor, ...]:
            parts = tf.nest.flatten(state)
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(parts)
                log_prob = model.log_prob(state, observed)
            graph = tf.compat.v1.get_default_graph()
            self.has_moving_index = (
                model.vectorised.has_moving_index if model.vectorised else has_moving_index(graph, parts)
            )
            gradients = tape.gradient(log_prob, parts)
            self._has_gradient = [gradient is not None for gradient in gradients]
            gradients = [tf.zeros_like(x) if g is None else g for x, g in zip(parts, gradients, strict=True)]
            values = model.constrain(state, observed)
            self.value_shapes = {name: value.shape[1:].as_list() for name, value in values.items()}
            return log_prob, as_rows(gradients), as_rows(list(values.values()))

        shard = split_chains(state, num_replicas)[0]
        with explaining_trace_errors():
            self.function = fresh_function(evaluate).get_concrete_function(shard, model.observed)

    def __call__(self, state: Any) -> Evaluation:
        shards = [self.function(shard, self._observed) for shard in split_chains(state, self._num_replicas)]
        return Evaluation(*(np.concatenate(field) for field in zip(*shards, strict=True)))

    def tangent(self, shard: Any) -> Callable[[Any, Data], tf.Tensor]:
        """Returns a density with the model's value and gradient at `shard`, which is all that the kernel's bootstrap
        reads. It spares the model a run in eager mode, where vectorising it costs as much as tracing."""
        anchors = tf.nest.flatten(shard)
        value, gradient, _ = self.function(shard, self._observed)
        slopes = tf.split(gradient, [anchor.shape[1:].num_elements() for anchor in anchors], 1)

        def log_prob(state: Any, observed: Data) -> tf.Tensor:
            terms = zip(tf.nest.flatten(state), anchors, slopes, self._has_gradient, strict=True)
            rises = [tf.reduce_sum(slope * as_rows([x - anchor]), 1) for x, anchor, slope, used in terms if used]
            return tf.cast(tf.cast(value, tf.float64) + sum(rises), anchors[0].dtype)

        return log_prob


def split_chains(state: Any, num_replicas: int) -> list[Any]:
    """Deals consecutive chains to each replica."""
    pieces = [tf.split(part, num_replicas) for part in tf.nest.flatten(state)]
    return [tf.nest.pack_sequence_as(state, list(parts)) for parts in zip(*pieces, strict=True)]


def index_out_of_range(error: tf.errors.InvalidArgumentError) -> str | None:
    """What to tell the user, if that is the error."""
    found = re.search(rf"{BAD_INDEX}|indices\S* = .*? does not index into", error.message)
    return found and (
        f"The model reads an index that is out of range at some points ({found[0]}). XLA and GPUs read another entry "
        "instead, without a word. Keep the index within range, as with tf.clip_by_value."
    )


@contextlib.contextmanager
def explaining_trace_errors() -> Iterator[None]:
    """Adds the usual cures to the errors of a model that cannot run on symbolic tensors."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError, AttributeError) as error:
        text = str(error).lower()
        if "symbolic" in text or "cannot interpret 'tf." in text:
            error.add_note(
                "sample() traces the model with tf.function, so its variables are symbolic tensors. Convert pandas "
                "columns with .to_numpy() or put the tensor first in a product, use tf.where or tf.cond in place of "
                "`if`, and wrap NumPy code in tf.numpy_function with a tf.custom_gradient."
            )
        elif ("float64" in text and "float32" in text) or "double tensor" in text:
            error.add_note(
                "The model mixes float32 and float64. TFP reads Python numbers as float32, while NumPy and pandas hold "
                "float64: write np.float64(0) in the priors, or cast the arrays that the model reads to float32."
            )
        raise
