"""Maps onto supports for which TFP has no bijector, or a wrong one."""

import math
from collections.abc import Callable

import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.families import Unwrapped, is_open, move_axis

# A direction is sampled as a point near the unit sphere, whose log radius has this standard deviation. A thinner shell
# curves too sharply for a vague direction, and a thicker one makes a funnel of a precise one.
_LOG_RADIUS_SCALE = 0.2


def interval(low: tf.Tensor, high: tf.Tensor) -> tfb.Bijector:
    """A sigmoid between two bounds, an exponential from one, and the identity without any, element by element."""
    has_low, has_high = ~is_open(low), ~is_open(high)
    has_both, has_any = has_low & has_high, has_low | has_high
    sigmoid = tfb.Sigmoid(tf.where(has_both, low, 0), tf.where(has_both, high, 1))
    bound = tf.where(has_low, low, tf.where(has_high, high, 0))
    sign = tf.where(has_low, tf.ones_like(bound), -1)

    def choose(closed: tf.Tensor, half_open: tf.Tensor, unbounded: tf.Tensor) -> tf.Tensor:
        return tf.where(has_both, closed, tf.where(has_any, half_open, unbounded))

    def forward(x: tf.Tensor) -> tf.Tensor:
        return choose(sigmoid.forward(x), bound + sign * tf.exp(tf.where(has_low ^ has_high, sign * x, 0)), x)

    return tfb.Inline(
        forward_fn=forward,
        inverse_fn=lambda y: choose(sigmoid.inverse(y), sign * tf.math.log(sign * (y - bound)), y),
        forward_log_det_jacobian_fn=lambda x: choose(sigmoid.forward_log_det_jacobian(x, 0), sign * x, 0 * x),
        forward_min_event_ndims=0,
    )


def direction() -> tfb.Bijector:
    """From vectors to the unit sphere, which has no chart without a seam.

    The radius is an extra variable, independent of the model. Its density stands where a Jacobian would.
    """
    return tfb.Inline(
        forward_fn=lambda x: x / tf.norm(x, axis=-1, keepdims=True),
        inverse_fn=tf.identity,
        forward_log_det_jacobian_fn=_radial_log_prob,
        forward_min_event_ndims=1,
    )


def angle() -> tfb.Bijector:
    """From points of the plane to their angles in (−π, π], so that a chain can pass from one end to the other."""
    return tfb.Inline(
        forward_fn=lambda x: tf.atan2(x[..., 1], x[..., 0]),
        inverse_fn=lambda y: tf.stack([tf.cos(y), tf.sin(y)], -1),
        forward_log_det_jacobian_fn=_radial_log_prob,
        inverse_event_shape_tensor_fn=lambda shape: tf.concat([shape, [2]], 0),
        forward_min_event_ndims=1,
        inverse_min_event_ndims=0,
    )


def _radial_log_prob(x: tf.Tensor) -> tf.Tensor:
    log_radius = 0.5 * tf.math.log(tf.reduce_sum(x * x, -1))
    log_norm = math.log(_LOG_RADIUS_SCALE * math.sqrt(2 * math.pi))
    return -0.5 * tf.square(log_radius / _LOG_RADIUS_SCALE) - log_norm - x.shape[-1] * log_radius


def gram_matrix(distribution: tfd.Distribution, is_correlation: bool) -> tfb.Bijector:
    """L to L Lᵀ. With `input_output_cholesky` the value stays L, but `log_prob` is still the density of L Lᵀ."""

    def forward(factor: tf.Tensor) -> tf.Tensor:
        if distribution.input_output_cholesky:
            return tf.identity(factor)
        matrix = tf.matmul(factor, factor, transpose_b=True)
        return tf.clip_by_value(matrix, -1, 1) if is_correlation else matrix

    def log_det_jacobian(factor: tf.Tensor) -> tf.Tensor:
        powers = tf.cast(tf.range(factor.shape[-1], 0, -1) - int(is_correlation), factor.dtype)
        return tf.reduce_sum(powers * tf.math.log(tf.linalg.diag_part(factor)), -1)

    return tfb.Inline(
        forward_fn=forward,
        inverse_fn=tf.identity if distribution.input_output_cholesky else tf.linalg.cholesky,
        forward_log_det_jacobian_fn=log_det_jacobian,
        forward_min_event_ndims=2,
    )


def on_moved_axes(bijector: tfb.Bijector, axes: Unwrapped) -> tfb.Bijector:
    """Applies the bijector of a batch of distributions to the values of the wrappers around it."""
    rank_in, rank_out = bijector.forward_min_event_ndims, bijector.inverse_min_event_ndims
    free, jacobian = axes.with_more_axes(rank_in - rank_out), axes.with_more_axes(-rank_out)

    def log_det_jacobian(x: tf.Tensor) -> tf.Tensor:
        x = free.to_core(x)
        terms = bijector.forward_log_det_jacobian(x, rank_in)
        return jacobian.from_core(tf.broadcast_to(terms, x.shape[: x.shape.rank - rank_in]))

    return tfb.Inline(
        forward_fn=lambda x: axes.from_core(bijector.forward(free.to_core(x))),
        inverse_fn=lambda y: free.from_core(bijector.inverse(axes.to_core(y))),
        forward_log_det_jacobian_fn=log_det_jacobian,
        inverse_event_shape_tensor_fn=bijector.inverse_event_shape_tensor,
        forward_min_event_ndims=rank_in,
        inverse_min_event_ndims=rank_out,
    )


def path(
    first: tfb.Bijector | tf.Tensor, rest: Callable[[tf.TensorShape], tfb.Bijector], state_rank: int
) -> tfb.Bijector:
    """Onto the paths of a Markov chain. `first` maps its first state, or is that state if it is fixed.

    `rest(shape)` maps the later states, which have that shape with time first.
    """
    skip = int(isinstance(first, tfb.Bijector))

    def time_first(x: tf.Tensor) -> tf.Tensor:
        return move_axis(x, x.shape.rank - 1 - state_rank, 0)

    def join(heads: list[tf.Tensor], tail: tf.Tensor) -> tf.Tensor:
        x = tf.concat([*(tf.broadcast_to(head, [1, *tail.shape[1:]]) for head in heads), tail], 0)
        return move_axis(x, 0, x.shape.rank - 1 - state_rank)

    def forward(x: tf.Tensor) -> tf.Tensor:
        x = time_first(x)
        return join([first.forward(x[0]) if skip else first], rest(x[skip:].shape).forward(x[skip:]))

    def inverse(y: tf.Tensor) -> tf.Tensor:
        y = time_first(y)
        return join([first.inverse(y[0])] if skip else [], rest(y[1:].shape).inverse(y[1:]))

    def log_det_jacobian(x: tf.Tensor) -> tf.Tensor:
        x = time_first(x)
        terms = rest(x[skip:].shape).forward_log_det_jacobian(x[skip:], state_rank)
        total = tf.reduce_sum(tf.broadcast_to(terms, x[skip:].shape[: x.shape.rank - state_rank]), 0)
        return total + first.forward_log_det_jacobian(x[0], state_rank) if skip else total

    return tfb.Inline(
        forward_fn=forward,
        inverse_fn=inverse,
        forward_log_det_jacobian_fn=log_det_jacobian,
        inverse_event_shape_tensor_fn=lambda shape: (
            shape - tf.one_hot(len(shape) - 1 - state_rank, len(shape), 1 - skip, 0, dtype=shape.dtype)
        ),
        forward_min_event_ndims=1 + state_rank,
    )
