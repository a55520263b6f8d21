"""The log density of a part: TFP's, except where its gradient can be had for less."""

import contextlib
import math

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.families import event_rank, family, unwrap


def log_prob_terms(part: tfd.Distribution, value: tf.Tensor, may_sum: bool) -> tf.Tensor:
    """Returns terms that add up to the part's log density. Unless it `may_sum`, their leading axes are its batch."""
    axes = unwrap(part)
    core, kind = axes.core, family(axes.core)
    if kind not in _OWN or part.validate_args or core.validate_args:
        return part.log_prob(value)
    if core is not part and not _covers(value.shape, part.batch_shape.concatenate(part.event_shape)):
        return part.log_prob(value)
    if kind == "Normal" and may_sum and core.scale.shape.rank == 0 and value.shape.rank:
        return _normals_of_one_scale(core, axes.to_core(value))
    return axes.from_core(_OWN[kind](core, axes.to_core(value)))


def log_prob_terms_around(gaps: np.ndarray | tf.Tensor, part: tfd.Distribution, value: tf.Tensor) -> tf.Tensor:
    """As `log_prob_terms`, without the events of the unwrapped part that `gaps` marks."""
    axes = unwrap(part)
    is_gap = tf.reduce_any(axes.to_core(tf.convert_to_tensor(gaps)), list(range(-event_rank(axes.core), 0)))
    return tf.where(~is_gap, log_prob_terms(_held_at(is_gap, axes.core), axes.to_core(value), may_sum=False), 0)


def _held_at(is_gap: tf.Tensor, part: tfd.Distribution) -> tfd.Distribution:
    """No gradient reaches the parameters from a gap. Its stand-in may lie outside a support that moves with them."""
    held = {}
    with contextlib.suppress(NotImplementedError):
        for name, properties in type(part).parameter_properties().items():
            x = part.parameters.get(name)
            if tf.is_symbolic_tensor(x) and x.dtype.is_floating and isinstance(properties.event_ndims, int):
                held[name] = tf.where(is_gap[(..., *[None] * properties.event_ndims)], tf.stop_gradient(x), x)
    return part.copy(**held) if held and family(part) else part


def _covers(shape: tf.TensorShape, needed: tf.TensorShape) -> bool:
    """If not, the wrappers broadcast the value."""
    return needed.is_fully_defined() and shape.rank >= needed.rank and shape[shape.rank - needed.rank :] == needed


def _normal(part: tfd.Normal, value: tf.Tensor) -> tf.Tensor:
    """TFP divides the value and the location apart."""
    scale = tf.convert_to_tensor(part.scale)
    return -0.5 * tf.square((value - part.loc) / scale) - (tf.math.log(scale) + 0.5 * math.log(2 * math.pi))


def _normals_of_one_scale(part: tfd.Normal, value: tf.Tensor) -> tf.Tensor:
    """The scale's gradient comes from the sum of squares. The residuals are still scaled first, lest that overflow."""
    scale = tf.convert_to_tensor(part.scale)
    unit = tf.stop_gradient(scale)
    squares = tf.square((value - part.loc) * (1 / unit))
    log_norm = tf.cast(tf.size(squares), scale.dtype) * (tf.math.log(scale) + 0.5 * math.log(2 * math.pi))
    return -0.5 * tf.reduce_sum(squares) * tf.square(unit / scale) - log_norm


def _bernoulli(part: tfd.Bernoulli, value: tf.Tensor) -> tf.Tensor:
    if part.logits is None:
        return part.log_prob(value)
    return _trials(tf.convert_to_tensor(part.logits), tf.cast(value, part.logits.dtype), 1.0)


def _binomial(part: tfd.Binomial, value: tf.Tensor) -> tf.Tensor:
    if part.logits is None:
        return part.log_prob(value)
    count = tf.convert_to_tensor(part.total_count)
    log_choices = -tfp.math.lbeta(1 + value, 1 + count - value) - tf.math.log(1 + count)
    return _trials(tf.convert_to_tensor(part.logits), value, count) + log_choices


def _trials(logits: tf.Tensor, successes: tf.Tensor, count: tf.Tensor | float) -> tf.Tensor:
    """One exponential serves both outcomes and the gradient, where TFP takes four. Infinite logits stay exact."""
    is_likely = logits > 0
    against = tf.where(is_likely, -logits, logits)
    surprises = tf.where(is_likely, count - successes, successes)
    return tf.math.multiply_no_nan(against, surprises) - count * tf.math.log1p(tf.exp(against))


_OWN = {"Normal": _normal, "Bernoulli": _bernoulli, "Binomial": _binomial}
