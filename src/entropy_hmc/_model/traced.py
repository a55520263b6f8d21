"""A model traced into one graph that evaluates everything about a state."""

import contextlib
import copy
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.editing import in_float64
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.check.comparison import Recorded
from entropy_hmc._model.evaluation import Evaluation, as_rows, from_rows
from entropy_hmc._model.model import Model
from entropy_hmc._model.names import Data

# The part of TensorFlow's error that names an index out of range.
BAD_INDEX = r"indices\S* = .*? is not in \[.*?\)"


class TracedModel:
    """The density, its gradient and the constrained values for one replica's chains, as a plain graph.

    Each fit traces its model afresh, so that this graph always reflects the arrays that the model reads now.
    """

    def __init__(self, model: Model, state: Any, num_replicas: int) -> None:
        self._observed, self._state = model.observed, state
        self._num_replicas = num_replicas
        self._has_gradient: list[bool] = []
        self.value_shapes: dict[str, list[int]] = {}

        def evaluate(state: Any, observed: Data) -> tuple[tf.Tensor, ...]:
            parts = tf.nest.flatten(state)
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(parts)
                log_prob = model.log_prob(state, observed)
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

    def state_of(self, rows: np.ndarray) -> Any:
        return from_rows(rows, self._state)

    def at_rows(self, rows: np.ndarray, chains: np.ndarray) -> Recorded:
        """For any number of points, each in the place of its chain and beside the others."""
        count, pending = len(tf.nest.flatten(self._state)[0]), list(range(len(rows)))
        found: dict[int, list[np.ndarray]] = {}
        while pending:
            places = {chains[row]: row for row in pending}
            batch = [places.get(chain, chain % len(rows)) for chain in range(count)]
            evaluation = self(self.state_of(rows[batch]))
            found |= {row: [x[chain] for x in evaluation] for chain, row in places.items()}
            pending = [row for row in pending if row not in found]
        log_prob, gradient, values = map(np.array, zip(*(found[row] for row in range(len(rows))), strict=True))
        ends = np.cumsum([math.prod(shape) for shape in self.value_shapes.values()])
        pairs = zip(self.value_shapes.items(), np.split(values, ends[:-1], 1), strict=True)
        return Recorded(
            rows, log_prob, gradient, {name: x.reshape(len(x), *shape) for (name, shape), x in pairs}, chains
        )

    def in_float64(self) -> "TracedModel | None":
        """The same model with far less rounding error, if it has float32 and allows that."""
        exact = copy.copy(self)
        exact.function = in_float64(self.function)
        return None if exact.function is None else exact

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


def index_fault(error: BaseException) -> str | None:
    """What to tell the user, if the error is that of an index."""
    if found := re.search(r"(?:'Tindices' of|'indices' has DataType) (\w+)", str(error)):
        return (
            f"The model reads an index of type {found[1]}, which TensorFlow does not take. The codes of a pandas "
            "category are such: convert them with .to_numpy(int), and an array with .astype(int)."
        )
    found = re.search(rf"{BAD_INDEX}|indices\S* = .*? does not index into", str(error))
    return found and (
        f"The model reads an index that is out of range ({found[0]}), where XLA and GPUs read another entry without a "
        "word. Count groups from zero, and drop or recode the rows of a missing category, which pandas codes as -1. "
        "Keep an index that depends on the parameters within range, as with tf.clip_by_value."
    )


@contextlib.contextmanager
def explaining_trace_errors() -> Iterator[None]:
    """Adds the usual cures to the errors of a model that cannot run on symbolic tensors, or has a bad index."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError, AttributeError, tf.errors.InvalidArgumentError) as error:
        text = str(error).lower()
        if cause := index_fault(error):
            raise ValueError(cause) from None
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
