"""Maps from unconstrained reals onto supports, and the ways in which TFP's wrappers combine them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import bijectors as tfb

from entropy_hmc._model.families import Unwrapped, is_open, move_axis
from entropy_hmc._nests import Shape

# A direction is sampled as a point near the unit sphere, whose log radius has this standard deviation. A thinner shell
# curves too sharply for a vague direction, and a thicker one makes a funnel of a precise one.
_LOG_RADIUS_SCALE = 0.2


class Image(NamedTuple):
    """What some coordinates stand for.

    Attributes:
      value: That of the part.
      log_det: What the part's `log_prob` must gain to be the density of the coordinates, in the same shape.
      auxiliary: Standard normal variables, for the degrees of freedom that the coordinates have and the value lacks.
        They are in the coordinates' shape, with zeros elsewhere. `log_det` includes their density.
    """

    value: Any
    log_det: tf.Tensor | None = None
    auxiliary: tf.Tensor | None = None


class Support(NamedTuple):
    """Any axes in front of the part's own are a batch."""

    forward: Callable[[Any], Image]
    inverse: Callable[[Any], Any]
    rank: Any  # of the coordinates of one event
    shape: Callable[[Shape], Shape] = lambda shape: shape  # of the coordinates, from that of the value
    name: str = ""  # if it has no parameters, and so is the same for every part that has it


def real(rank: int) -> Support:
    return Support(Image, lambda y: y, rank, name="Identity")


def through(bijector: tfb.Bijector, inner: Support, value_rank: Any, name: str = "") -> Support:
    """`inner`, whose events have this rank, and then the bijector."""

    def forward(x: Any) -> Image:
        before = inner.forward(x)
        log_det = bijector.forward_log_det_jacobian(before.value, value_rank)
        if not tf.nest.is_nested(x):
            log_det = _log_det(before, x, inner.rank) + tf.cast(log_det, x.dtype)
        elif before.log_det is not None:
            log_det += before.log_det
        return Image(bijector.forward(before.value), log_det, before.auxiliary)

    def shape(of_value: Shape) -> Shape:
        if tf.executing_eagerly():  # A user's bijector may say this for tensors alone.
            return inner.shape(tuple(np.asarray(bijector.inverse_event_shape_tensor(_sizes(of_value))).tolist()))
        return inner.shape(tuple(bijector.inverse_event_shape(tf.TensorShape(of_value))))

    return Support(forward, lambda y: inner.inverse(bijector.inverse(y)), inner.rank, shape, name)


def onto(bijector: tfb.Bijector, event_rank: Any, name: str = "") -> Support:
    """For a bijector from all the reals onto events of this rank."""
    rank = bijector.inverse_event_ndims(event_rank)
    rank = tf.nest.map_structure(lambda x: int(tf.get_static_value(x)), rank)
    return through(bijector, real(rank), rank, name)


def sigmoid(low: Any, high: Any) -> Support:
    """Without bounds it is onto (0, 1).

    TFP's own Jacobian has a custom gradient, for which TensorFlow keeps each fit's graphs until the process ends.
    """
    bijector = tfb.Sigmoid(low, high)

    def forward(x: tf.Tensor) -> Image:
        log_width = 0.0 if low is None else tf.math.log(high - low)
        return Image(bijector.forward(x), log_width - tf.math.softplus(x) - tf.math.softplus(-x))

    return Support(forward, bijector.inverse, 0, name="Sigmoid" if low is None else "")


def interval(low: tf.Tensor, high: tf.Tensor) -> Support:
    """A sigmoid between two bounds, an exponential from one, and the identity without any, element by element."""
    has_low, has_high = ~is_open(low), ~is_open(high)
    has_both, has_any = has_low & has_high, has_low | has_high
    bounded = sigmoid(tf.where(has_both, low, 0), tf.where(has_both, high, 1))
    bound = tf.where(has_low, low, tf.where(has_high, high, 0))
    sign = tf.where(has_low, tf.ones_like(bound), -1)

    def choose(closed: tf.Tensor, half_open: tf.Tensor, unbounded: tf.Tensor) -> tf.Tensor:
        return tf.where(has_both, closed, tf.where(has_any, half_open, unbounded))

    def forward(x: tf.Tensor) -> Image:
        within = bounded.forward(x)
        value = choose(within.value, bound + sign * tf.exp(tf.where(has_low ^ has_high, sign * x, 0)), x)
        return Image(value, choose(within.log_det, sign * x, tf.zeros_like(x)))

    return Support(forward, lambda y: choose(bounded.inverse(y), sign * tf.math.log(sign * (y - bound)), y), 0)


def direction() -> Support:
    """From vectors to the unit sphere, which has no chart without a seam. The radius is auxiliary."""
    return Support(lambda x: _with_radius(x / tf.norm(x, axis=-1, keepdims=True), x), tf.identity, 1, name="direction")


def angle() -> Support:
    """From points of the plane to their angles in (−π, π], so that a chain can pass from one end to the other."""
    return Support(
        lambda x: _with_radius(tf.atan2(x[..., 1], x[..., 0]), x),
        lambda y: tf.stack([tf.cos(y), tf.sin(y)], -1),
        1,
        lambda shape: (*shape, 2),
        "angle",
    )


def _with_radius(value: tf.Tensor, x: tf.Tensor) -> Image:
    log_radius = 0.5 * tf.math.log(tf.reduce_sum(x * x, -1))
    standard = log_radius / _LOG_RADIUS_SCALE
    log_det = standard_normal(standard) - math.log(_LOG_RADIUS_SCALE) - x.shape[-1] * log_radius
    return Image(value, log_det, standard[..., None] * tf.one_hot(0, x.shape[-1], dtype=x.dtype))


def gram_matrix(factors: Support, is_correlation: bool, stays_factor: bool) -> Support:
    """L to L Lᵀ. With `input_output_cholesky` the value stays L, but `log_prob` is still the density of L Lᵀ."""

    def forward(x: tf.Tensor) -> Image:
        factor, log_det, _ = factors.forward(x)
        powers = tf.cast(tf.range(factor.shape[-1], 0, -1) - int(is_correlation), factor.dtype)
        log_det += tf.reduce_sum(powers * tf.math.log(tf.linalg.diag_part(factor)), -1)
        if stays_factor:
            return Image(factor, log_det)
        matrix = tf.matmul(factor, factor, transpose_b=True)
        return Image(tf.clip_by_value(matrix, -1, 1) if is_correlation else matrix, log_det)

    return factors._replace(
        forward=forward, inverse=lambda y: factors.inverse(y if stays_factor else tf.linalg.cholesky(y))
    )


def summed(inner: Support, count: int) -> Support:
    """The last `count` axes of the batch join the event."""

    def forward(x: tf.Tensor) -> Image:
        image = inner.forward(x)
        if image.log_det is None or not count:
            return image
        return image._replace(log_det=tf.reduce_sum(image.log_det, list(range(-count, 0))))

    return inner._replace(forward=forward, rank=inner.rank + count)


def repeated(inner: Support, count: int, value_rank: int) -> Support:
    """`count` axes stand between the batch and the event. Moved to the front, they broadcast with the parameters."""
    free, value, terms = (Unwrapped(None, ((count, rank),)) for rank in (inner.rank, value_rank, 0))

    def forward(x: tf.Tensor) -> Image:
        image = inner.forward(free.to_core(x))
        return Image(
            *(y if y is None else axes.from_core(y) for axes, y in zip((value, terms, free), image, strict=True))
        )

    moved = inner._replace(forward=forward, inverse=lambda y: free.from_core(inner.inverse(value.to_core(y))))
    return summed(moved, count)


def reshaped(inner: Support, own_batch: Shape, batch: Shape, value_rank: int) -> Support:
    """For a part whose batch has been given another shape. Its axes of size one go in front, where they broadcast."""
    kept = tuple(size for size in batch if size != 1)

    def change(x: tf.Tensor, rank: int, old: Shape, new: Shape) -> tf.Tensor:
        end = x.shape.rank - rank
        return tf.reshape(x, tf.concat([tf.shape(x)[: end - len(old)], _sizes(new), tf.shape(x)[end:]], 0))

    def order(x: tf.Tensor, rank: int) -> np.ndarray:
        places = [0] * (x.shape.rank - rank - len(batch)) + [size != 1 for size in batch] + [1] * rank
        return np.argsort(places, kind="stable")

    def to_own(x: tf.Tensor, rank: int) -> tf.Tensor:
        return change(tf.transpose(x, order(x, rank)), rank, kept, own_batch)

    def from_own(x: tf.Tensor, rank: int) -> tf.Tensor:
        x = change(x, rank, own_batch, kept)
        return tf.transpose(x, np.argsort(order(x, rank)))

    def forward(x: tf.Tensor) -> Image:
        pairs = zip(inner.forward(to_own(x, inner.rank)), (value_rank, 0, inner.rank), strict=True)
        return Image(*(y if y is None else from_own(y, rank) for y, rank in pairs))

    def shape(of_value: Shape) -> Shape:
        end = len(of_value) - value_rank
        return of_value[:end] + inner.shape(own_batch + of_value[end:])[len(own_batch) :]

    return Support(forward, lambda y: from_own(inner.inverse(to_own(y, value_rank)), inner.rank), inner.rank, shape)


def masked(inner: Support, is_valid: tf.Tensor, value_rank: int, filler: tf.Tensor | None) -> Support:
    """The coordinates of an event that is masked out are auxiliary. Its value is the filler, or that of zeros."""

    def where_valid(rank: int, valid: Any, other: Any) -> tf.Tensor:
        return tf.where(is_valid[(..., *[None] * rank)], valid, other)

    def forward(x: tf.Tensor) -> Image:
        image = inner.forward(where_valid(inner.rank, x, tf.zeros_like(x)))
        unused = tf.reduce_sum(standard_normal(x), list(range(-inner.rank, 0)))
        return Image(
            image.value if filler is None else where_valid(value_rank, image.value, filler),
            where_valid(0, _log_det(image, x, inner.rank), unused),
            where_valid(inner.rank, _auxiliary(image, x), x),
        )

    def inverse(y: tf.Tensor) -> tf.Tensor:
        x = inner.inverse(y)
        return where_valid(inner.rank, x, tf.zeros_like(x))

    return Support(forward, inverse, inner.rank, inner.shape)


def path(first: Support | tf.Tensor, steps_for: Callable[[int], Support], value_rank: int) -> Support:
    """Onto the paths of a Markov chain. `first` maps its first state, or is that state if it is fixed.

    `steps_for(n)` maps all the later states at once, with time as their first axis, and then a batch of rank n.
    """
    skip, rank = int(isinstance(first, Support)), steps_for(0).rank

    def time_first(x: tf.Tensor, rank: int) -> tf.Tensor:
        return move_axis(x, x.shape.rank - 1 - rank, 0)

    def join(heads: list[tf.Tensor], tail: tf.Tensor, rank: int) -> tf.Tensor:
        x = tf.concat([*(tf.broadcast_to(head, tf.shape(tail)[1:])[None] for head in heads), tail], 0)
        return move_axis(x, 0, x.shape.rank - 1 - rank)

    def forward(x: tf.Tensor) -> Image:
        x, steps = time_first(x, rank), steps_for(x.shape.rank - 1 - rank)
        head, tail = first.forward(x[0]) if skip else Image(first), steps.forward(x[skip:])
        log_det = tf.reduce_sum(_log_det(tail, x[skip:], rank), 0) + _log_det(head, x[0], rank)
        auxiliary = None
        if head.auxiliary is not None or tail.auxiliary is not None:
            auxiliary = join([_auxiliary(head, x[0])] * skip, _auxiliary(tail, x[skip:]), rank)
        return Image(join([head.value], tail.value, value_rank), log_det, auxiliary)

    def inverse(y: tf.Tensor) -> tf.Tensor:
        y, steps = time_first(y, value_rank), steps_for(y.shape.rank - 1 - value_rank)
        return join([first.inverse(y[0])] if skip else [], steps.inverse(y[1:]), rank)

    def shape(of_value: Shape) -> Shape:
        axis = len(of_value) - 1 - value_rank
        count, *state = steps_for(0).shape((of_value[axis] - 1, *of_value[:axis], *of_value[axis + 1 :]))
        return (*state[:axis], count + skip, *state[axis:])

    return Support(forward, inverse, rank + 1, shape)


def _log_det(image: Image, x: tf.Tensor, rank: int) -> tf.Tensor:
    if image.log_det is not None:
        return image.log_det
    return tf.zeros(tf.shape(x)[: x.shape.rank - rank], x.dtype)


def _auxiliary(image: Image, x: tf.Tensor) -> tf.Tensor:
    return tf.zeros_like(x) if image.auxiliary is None else image.auxiliary


def standard_normal(z: tf.Tensor) -> tf.Tensor:
    return -0.5 * tf.square(z) - 0.5 * math.log(2 * math.pi)


def _sizes(shape: Shape) -> tf.Tensor:
    return tf.constant(shape, tf.int32)
