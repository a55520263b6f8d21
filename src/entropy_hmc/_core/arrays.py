"""Small operations on the arrays that the core passes around.

A batch of vectors is `[*groups, chains, d]`, a number per chain is `[*groups, chains]` and a number per group is
`[*groups]`. A group is a set of chains that share their learning; usually there is one, and no group axis.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

Nest = TypeVar("Nest")


def column(x: tf.Tensor) -> tf.Tensor:
    """`x[..., None]` for broadcasting, which takes less than half as long to trace."""
    return tf.expand_dims(x, -1) if x.shape.rank else x


def row(x: tf.Tensor) -> tf.Tensor:
    """Likewise `x[..., None, :]`: a vector for each group, to broadcast against its chains."""
    return tf.expand_dims(x, -2) if x.shape.rank > 1 else x


def dot(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x * y, -1)


def mean_square(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.square(x), -1)


def normalised(x: tf.Tensor) -> tf.Tensor:
    """Vectors scaled to unit length. Zero stays zero."""
    return x * column(tf.maximum(dot(x, x), 1e-30) ** -0.5)


def tanh(x: tf.Tensor) -> tf.Tensor:
    """`tf.tanh` registers a gradient of its own in float64, which keeps each fit's graphs until the process ends."""
    return tf.raw_ops.Tanh(x=x)


def custom_gradient(function: Callable[..., tuple[Any, Callable[..., Any]]]) -> Callable[..., Any]:
    """Like TensorFlow's, which would keep the backward function, and with it the graph, until the process ends."""

    def forward(*inputs: tf.Tensor) -> tuple[Any, Callable[..., Any]]:
        value, backward = function(*inputs)
        if tf.executing_eagerly():
            return value, backward
        tf.compat.v1.get_default_graph().add_to_collection("entropy_hmc_gradients", backward)
        borrowed = weakref.proxy(backward)
        return value, lambda *cotangents: borrowed(*cotangents)

    return tf.custom_gradient(forward)


def finite_or_zero(x: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_finite(x), x, tf.zeros((), x.dtype))


def clipped(x: tf.Tensor) -> tf.Tensor:
    """`x` with nothing in it that is not finite, or whose square would overflow float32."""
    return tf.clip_by_value(finite_or_zero(x), -1e15, 1e15)


def shrinkage(square: tf.Tensor, limit: float) -> tf.Tensor:
    """The factor, at most one, that brings a size within `limit`, given the square of that size."""
    return tf.maximum(square * limit**-2, 1.0) ** -0.5


def bounded(x: tf.Tensor, limit: float) -> tf.Tensor:
    """Vectors shrunk until their entries have a root mean square of at most `limit`, which may be infinite."""
    x = clipped(x)
    return x * column(shrinkage(mean_square(x), limit))


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """On the host. Taken with a diagonal of one, since vague priors put orders of magnitude between the rows."""
    scale = np.sqrt(np.abs(np.diag(matrix)) + 1)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return (vectors * np.maximum(values, 1e-12)) @ vectors.T * np.outer(scale, scale)


def row_count(vectors: tf.Tensor) -> tf.Tensor:
    known = vectors.shape[-2]
    return tf.constant(known, vectors.dtype) if known else tf.cast(tf.shape(vectors)[-2], vectors.dtype)


def blend(old: tf.Tensor, new: tf.Tensor, weight: tf.Tensor | float) -> tf.Tensor:
    """One step of a moving average."""
    return old + weight * (new - old)


def leading(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """`x` with axes of size one appended, so that it broadcasts against the leading axes of `like`."""
    for _ in range(like.shape.rank - x.shape.rank):
        x = column(x)
    return x


def select(condition: tf.Tensor, chosen: Nest, otherwise: Nest) -> Nest:
    """`tf.where` over two nests, with the condition aligned to the leading axes of every leaf."""
    aligned = {x.shape.rank: x for x in tf.nest.flatten(chosen)}
    aligned = {rank: leading(condition, x) for rank, x in aligned.items()}
    return tf.nest.map_structure(lambda a, b: a if a is b else tf.where(aligned[a.shape.rank], a, b), chosen, otherwise)


def all_finite(nest: Any, group_rank: int) -> tf.Tensor:
    """For each group, whether every number in the nest is finite."""
    by_shape: dict[tuple[int, ...], tf.Tensor] = {}  # each reduction is one more kernel to compile
    for x in tf.nest.flatten(nest):
        shape = tuple(x.shape)
        # Subtracted: on large states TensorFlow's graph optimiser rewrites a three-term sum into a leaking variable.
        by_shape[shape] = by_shape[shape] - x if shape in by_shape else x
    sums = [tf.reduce_sum(x, list(range(group_rank, x.shape.rank))) for x in by_shape.values()]
    return tf.math.is_finite(functools.reduce(tf.add, sums))


def shaped_like(nest: Nest, template: Nest) -> Nest:
    """Give back the static shapes that shape inference lost, as `tf.while_loop` demands of what it carries."""

    def restore(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return x if x.shape.is_subtype_of(like.shape) else tf.ensure_shape(x, like.shape)

    return tf.nest.map_structure(restore, nest, template)


def repeated(count: tf.Tensor | int, change: Callable[[tf.Tensor, Nest], Nest], state: Nest) -> Nest:
    """`state` after `change(round, state)` for so many rounds. A boolean count makes it a condition.

    Unlike `tf.cond`, a loop does not copy the state when it is skipped.
    """

    def body(index: tf.Tensor, leaves: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        changed = change(index, tf.nest.pack_sequence_as(state, leaves))
        return index + 1, shaped_like(tf.nest.flatten(changed), leaves)

    rounds = tf.cast(count, tf.int32)
    _, leaves = tf.while_loop(lambda index, _: index < rounds, body, (tf.constant(0), tf.nest.flatten(state)))
    # Without an operation in between, XLA parses the whole loop anew for each output that an enclosing loop carries.
    return tf.nest.pack_sequence_as(state, [tf.ensure_shape(x, x.shape) for x in leaves])
