"""A model traced into one graph that evaluates everything about a state."""

import contextlib
import copy
import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.target import no_gradient
from entropy_hmc._graph.gradients import differentiable, value_and_gradients
from entropy_hmc._graph.operations import in_float64
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.check.recorded import Recorded, differing_output
from entropy_hmc._model.model import Model
from entropy_hmc._nests import Data

# The part of TensorFlow's error that names an index out of range.
BAD_INDEX = r"indices\S* = .*? is not in \[.*?\)"


def nan_stand_in(dtype: Any) -> np.floating:
    """For an entry of the gradient that is not finite. It moves a chain as little as zero does, and can be counted."""
    return 3 * np.finfo(tf.as_dtype(dtype).as_numpy_dtype).tiny


def with_nan(gradients: np.ndarray, dtype: Any) -> np.ndarray:
    return np.where(gradients == nan_stand_in(dtype), np.nan, gradients)


class TracedModel:
    """The density, its gradient and the values at one replica's chains. It is all that a program holds of a model.

    Each fit traces its model afresh, so that the graph always reflects the arrays that the model reads now. `inputs`
    are the data and the sites, and only the variables in `kept` come out.
    """

    def __init__(
        self, model: Model, num_replicas: int = 1, sites: Any = (), kept: Any = None, jit_compile: bool = False
    ) -> None:
        self.inputs, self._model = (model.observed, sites), model
        self._shard = tf.TensorSpec([model.num_chains // num_replicas, model.size], model.dtype)
        self.value_shapes: dict[str, list[int]] = {}

        def density(state: tf.Tensor, inputs: tuple[Any, ...]) -> tuple[tf.Tensor, dict[int, tf.Tensor]]:
            log_prob, gradients = value_and_gradients(lambda x: model.log_prob(x, *inputs), state)
            return log_prob, {i: tf.where(tf.math.is_finite(x), x, nan_stand_in(x.dtype)) for i, x in gradients.items()}

        def values(state: tf.Tensor, inputs: tuple[Any, ...]) -> dict[str, tf.Tensor]:
            found = {name: x for name, x in model.constrain(state, *inputs).items() if kept is None or name in kept}
            self.value_shapes = {name: x.shape[1:].as_list() for name, x in found.items()}
            return found

        self.density, self.values = fresh_function(density, jit_compile=jit_compile or None), fresh_function(values)
        with explaining_trace_errors():
            both = fresh_function(lambda *x: (self.density(*x), self.values(*x)))
            self.function = both.get_concrete_function(self._shard, self.inputs)
        if not self.function.structured_outputs[0][1]:
            raise no_gradient("state")

    def __call__(self, rows: Any, chains: np.ndarray | None = None) -> Recorded:
        """On the host, for any number of points. Each takes the place of its chain, which may have its own target."""
        rows, count = np.asarray(rows), self._model.num_chains
        turns, places = np.divmod(np.arange(len(rows)), count)
        if chains is not None:
            turns, places = np.tril(chains[:, None] == chains, -1).sum(1), chains
        batches = np.resize(np.arange(len(rows)), (turns.max() + 1, count))
        batches[turns, places] = np.arange(len(rows))
        shards = rows[batches].astype(self._shard.dtype.as_numpy_dtype).reshape(-1, *self._shard.shape)
        results = [self.function(tf.constant(shard), self.inputs) for shard in shards]
        (log_prob, slopes), values = tf.nest.map_structure(
            lambda *x: np.concatenate(x)[turns * count + places], *results
        )
        gradient = with_nan(slopes[0], self._shard.dtype)
        return Recorded(rows, log_prob, gradient, {name: values[name] for name in self.value_shapes}, places)

    def is_as_recorded(self, state: Any, sites: Any, stored: Data, slack: float = 0.0) -> bool:
        """Whether the model has the outputs that a run stored, in the coordinates of its sites if it has any."""
        if sites and (self._model.centring is None or sites.precision.shape != [self._model.size]):
            return False
        evaluate = (
            functools.partial(self._model.centring.evaluate, sites=sites) if sites and self._model.centring else self
        )
        return not differing_output(evaluate, np.asarray(state), tf.nest.map_structure(np.asarray, stored), slack)

    def log_prob(self, state: tf.Tensor, inputs: tuple[Any, ...]) -> tf.Tensor:
        """For a kernel."""
        return differentiable(lambda x: self.density(x, inputs), state)

    def in_float64(self) -> "TracedModel | None":
        """The same model with far less rounding error, if it has float32 and allows that."""
        exact = copy.copy(self)
        exact.function = in_float64(self.function)
        return None if exact.function is None else exact


def traced_once(
    model: Model, num_replicas: int = 1, sites: Any = (), kept: Any = None, jit_compile: bool = False
) -> TracedModel:
    """A `TracedModel` that all runs of this model share, at these sites."""
    key = num_replicas, tuple(tuple(x.shape) for x in tf.nest.flatten(sites)), kept and tuple(kept), jit_compile
    if key not in model.traces:
        model.traces[key] = TracedModel(model, num_replicas, sites, kept, jit_compile)
    model.traces[key].inputs = model.observed, sites
    return model.traces[key]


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
