"""Drawing from a part in a graph.

Many of TFP's samplers register a gradient, which keeps the graph that calls them until the process ends. So each kind
of part is traced in a small graph of its own, which all fits share.
"""

import contextlib
import functools
from typing import Any

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.tracing import Function, fresh_function
from entropy_hmc._model.families import family, within
from entropy_hmc._nests import Shape

# A series runs a loop, which has to be seen to be compiled.
_OF_SERIES = {"num_steps", "num_timesteps"}


def sample_of(part: tfd.Distribution, seed: tf.Tensor, shape: Shape = ()) -> Any:
    if all(map(_is_plain, within(part))):
        with contextlib.suppress(Exception):  # TFP cannot take every part apart into tensors.
            return _sampler(tf.type_spec_from_value(part), shape)(part, seed)
    return part.sample(shape, seed=seed)


def _is_plain(part: tfd.Distribution) -> bool:
    """A function, or a user's own class, may read more than its parameters."""
    parameters = part.parameters
    return bool(family(part)) and _OF_SERIES.isdisjoint(parameters) and not any(map(callable, parameters.values()))


@functools.lru_cache(256)
def _sampler(kind: tf.TypeSpec, shape: Shape) -> Function:
    function = fresh_function(lambda part, seed: part.sample(shape, seed=seed))
    return function.get_concrete_function(kind, tf.TensorSpec([2], tf.int32))
