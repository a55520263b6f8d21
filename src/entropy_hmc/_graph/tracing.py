"""How the driver makes a `tf.function`."""

import functools
from collections.abc import Callable
from typing import Any

import tensorflow as tf


def fresh_function(function: Callable[..., Any], **options: Any) -> Any:
    """Returns a `tf.function` that is meant to be traced anew in each fit.

    TensorFlow counts traces by code object, and would scold the user about retracing from the fifth fit on. A partial
    has no code object, so each is counted alone.
    """
    return tf.function(functools.partial(function), autograph=False, **options)
