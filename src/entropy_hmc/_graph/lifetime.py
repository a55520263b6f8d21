"""Tracing a model's Python so that its graph can be freed.

Two things would keep that graph until the process ends. TFP caches the values of bijectors, so the graph is taken apart
once its function is gone. And TensorFlow registers every custom gradient for good, of which TFP's densities, samplers
and solvers have many, and each holds tensors. It has no call to undo that, so `tf.RegisterGradient` is wrapped
while a model is traced.
"""

import contextlib
import gc
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import tensorflow as tf

from entropy_hmc._graph.tracing import Function, fresh_function

# By thread, the custom gradients of the model that it is tracing.
_gradients: dict[int, list[Any]] = {}
_lock = threading.Lock()
_register_for_good = tf.RegisterGradient.__call__


def trace_model(function: Callable[..., Any], *arguments: Any, **options: Any) -> Function:
    """A concrete function that runs a model's Python. Keep it for as long as its graph is read or differentiated."""
    with _registering_weakly() as gradients:
        traced = fresh_function(function, **options).get_concrete_function(*arguments)
    traced.graph.entropy_hmc_gradients = gradients
    weakref.finalize(traced, _dismantle, traced.graph).atexit = False
    return traced


def _dismantle(graph: tf.Graph) -> None:
    """With the bodies of its loops and branches. Its attributes hold tensors too."""
    held = [x for op in graph.get_operations() for attributes in _attributes(op) for x in attributes.values()]
    for inner in {x for x in held if isinstance(x, tf.Graph) and x is not graph}:
        _dismantle(inner)
    graph.Dismantle()
    for attributes in _attributes(graph):
        attributes.clear()


def _attributes(owner: tf.Graph | tf.Operation) -> list[dict[str, Any]]:
    """`vars` does not take these types."""
    return [x for x in gc.get_referents(owner) if isinstance(x, dict)]


@contextlib.contextmanager
def _registering_weakly() -> Iterator[list[Any]]:
    """Gives the list that holds the gradients instead. The last thread to finish takes the wrapper off."""
    thread = threading.get_ident()
    with _lock:
        outer, _gradients[thread] = _gradients.get(thread), []
        tf.RegisterGradient.__call__ = _register
    try:
        yield _gradients[thread]
    finally:
        with _lock:
            del _gradients[thread]
            if outer is not None:
                _gradients[thread] = outer
            if not _gradients:
                tf.RegisterGradient.__call__ = _register_for_good


def _register(registration: tf.RegisterGradient, gradient: Callable[..., Any]) -> Any:
    """The graph of the operation holds its gradient too, since that of a model's own `tf.function` lives on."""
    gradients = _gradients.get(threading.get_ident())
    if gradients is None or getattr(gradient, "__module__", None) != tf.custom_gradient.__module__:
        return _register_for_good(registration, gradient)
    gradients.append(gradient)
    graph = tf.compat.v1.get_default_graph()  # Its collections would be copied into the graphs within it.
    graph.entropy_hmc_gradients = [*getattr(graph, "entropy_hmc_gradients", ()), gradient]
    _register_for_good(registration, weakref.proxy(gradient))
    return gradient
