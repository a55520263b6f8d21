"""How a run makes its functions and its loop."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf


def fresh_function(function: Callable[..., Any], **options: Any) -> Any:
    """Returns a `tf.function` that is meant to be traced anew in each fit.

    TensorFlow counts traces by code object, and would scold the user about retracing from the fifth fit on. A partial
    has no code object, so each is counted alone.
    """
    return tf.function(functools.partial(function), autograph=False, **options)


def whole_loop(condition: Callable[..., Any], body: Callable[..., Any], start: Any) -> Any:
    """A `tf.while_loop` that stays one operation in a plain graph, where it would become five for each variable.

    Tracing it for the single-threaded executor is the public way to ask for that. The calls in its body must not be
    left to that executor, under which each holds a thread while it waits for the next, until none is left.
    """

    def usual_body(*carried: Any) -> Any:
        with tf.experimental.function_executor_type(None):
            return body(*carried)

    with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
        return tf.while_loop(condition, usual_body, start, parallel_iterations=1)


def in_blocks(function: Callable[..., Any], size: int, dtype: tf.DType, *rows: Any) -> Any:
    """Applies a function of `size` rows to nests of arrays with any number of them, in NumPy's float64."""
    count = len(tf.nest.flatten(rows)[0])
    arrays = tf.nest.map_structure(lambda x: np.asarray(x, dtype.as_numpy_dtype), rows)
    picks = np.resize(np.arange(count), (-(-count // size), size))
    results = [function(*tf.nest.map_structure(lambda x, pick=pick: x[pick], arrays)) for pick in picks]
    return tf.nest.map_structure(lambda *x: np.concatenate(x, dtype=float)[:count], *results)
