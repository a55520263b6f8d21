"""The user's log density as a potential on flat arrays: its value, its gradient and Hessian-vector products."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import column, finite_or_zero, shaped_like
from entropy_hmc._core.layout import StateLayout, part_names, state_parts

# The step of a finite difference, in posterior standard deviations. float32 needs more to rise above rounding.
DIFFERENCE_STEP = {tf.float32: 0.1, tf.float64: 0.02}


class Point(NamedTuple):
    position: tf.Tensor
    potential: tf.Tensor  # U = -log density; +inf wherever the density is not a finite number
    gradient: tf.Tensor  # of U, with zeros for entries that are not finite


def call_density(log_prob_fn: Callable[..., Any], state: Any) -> Any:
    if isinstance(state, Mapping):
        return log_prob_fn(**state)
    return log_prob_fn(*state) if isinstance(state, Sequence) else log_prob_fn(state)


def no_gradient(name: str) -> ValueError:
    return ValueError(
        f"The log density has no gradient in `{name}`. Either it ignores that part, or reaches it only through a cast "
        "to an integer, a variable's `assign`, `tf.stop_gradient` or NumPy code. Drop the part from the state, or use "
        "it in differentiable TensorFlow operations."
    )


def log_prob_and_gradients(
    log_prob_fn: Callable[..., Any], structure: Any, parts: Sequence[tf.Tensor]
) -> tuple[tf.Tensor, list[tf.Tensor]]:
    """The log density and its gradient in each part, in the user's shapes."""
    # Fresh tensors miss the cache of TFP's bijectors, which would skip the operations that the tape must see.
    parts = [tf.identity(part) for part in parts]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(parts)
        log_prob = call_density(log_prob_fn, tf.nest.pack_sequence_as(structure, parts))
        if not tf.is_tensor(log_prob) or not log_prob.dtype.is_floating:
            raise TypeError(
                f"`target_log_prob_fn` returned {log_prob!r:.80}, not a float tensor. Compute it with TensorFlow "
                "operations, or give NumPy code a gradient with `tf.custom_gradient`."
            )
        log_prob = tf.cast(log_prob, parts[0].dtype)
    gradients = []
    for name, part, gradient in zip(part_names(structure), parts, tape.gradient(log_prob, parts), strict=True):
        if gradient is None and part.shape.num_elements() != 0:
            raise no_gradient(name)
        gradient = tf.zeros_like(part) if gradient is None else tf.convert_to_tensor(gradient)
        gradients.append(tf.ensure_shape(gradient, part.shape))
    return log_prob, gradients


def density_shape(log_prob_fn: Callable[..., Any], state: Any, log_prob: tf.Tensor) -> tf.TensorShape:
    """The static shape of the log density. If tracing lost it, as `tf.numpy_function` does, an eager call finds it."""
    if log_prob.shape.rank is not None:
        return log_prob.shape
    parts = state_parts(state)
    try:
        with tf.init_scope():
            trial = [tf.fill([size or 2 for size in part.shape], tf.constant(0.5, part.dtype)) for part in parts]
            return tf.TensorShape([None] * call_density(log_prob_fn, tf.nest.pack_sequence_as(state, trial)).shape.rank)
    except Exception as error:
        raise ValueError(
            "The log density has an unknown rank when traced, so the chain axes cannot be told from the others. "
            "Pass its value through `tf.ensure_shape`."
        ) from error


class Target:
    """A log density and the layout of its state."""

    def __init__(
        self, log_prob_fn: Callable[..., Any], layout: StateLayout, products: str | Callable[..., Any]
    ) -> None:
        self._log_prob_fn = log_prob_fn
        self._products = products
        self._traced: Callable[[tf.Tensor], Any] | None = None
        self.layout = layout

    def point(self, position: tf.Tensor, log_prob: tf.Tensor, gradients: Sequence[tf.Tensor]) -> Point:
        """A point from a log density and gradients in the user's shapes.

        This is the one place that handles NaN. A zeroed gradient is still a function of the position alone, so the
        integrator stays reversible and preserves volume.
        """
        potential = -self.layout.group(log_prob)
        potential = tf.where(tf.math.is_finite(potential), potential, tf.constant(float("inf"), potential.dtype))
        # Negated last, so that the results' own negation cancels it and costs no pass over the state.
        return Point(position, potential, -finite_or_zero(self.layout.join(gradients)))

    def _evaluate(self, position: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        parts = self.layout.split(position)
        log_prob, gradients = log_prob_and_gradients(self._log_prob_fn, self.layout.pack(parts), parts)
        return tf.ensure_shape(log_prob, self.layout.chain_shape), gradients

    def _potential_and_gradient(self, position: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.point(position, *self._evaluate(position))[1:]

    def at(self, position: tf.Tensor, needs_potential: tf.Tensor | None = None) -> Point:
        """The point at a position. The density is traced once, however many places in a step ask for it.

        Where the potential is not needed it may be zero: for a logistic likelihood it costs several gradients.
        """
        if tf.executing_eagerly():
            return Point(position, *self._potential_and_gradient(position))
        spec = tf.TensorSpec([*self.layout.groups, self.layout.num_chains, self.layout.dim], position.dtype)
        if self._traced is None:
            self._traced = tf.function(self._potential_and_gradient, autograph=False).get_concrete_function(spec)
        both = functools.partial(self._traced, shaped_like(position, spec))

        def gradient_alone() -> tuple[tf.Tensor, tf.Tensor]:
            potential, gradient = both()
            return tf.zeros_like(potential), gradient

        return Point(position, *(both() if needs_potential is None else tf.cond(needs_potential, both, gradient_alone)))

    def hessian_product(self, position: tf.Tensor, gradient: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
        """The Hessian of U times a vector about one posterior standard deviation long in each coordinate."""
        if callable(self._products):
            state, direction = (self.layout.pack(self.layout.split(x)) for x in (position, vector))
            product = tf.nest.flatten(self._products(state, direction))
            if len(product) != len(self.layout.parts):
                raise ValueError("`hessian_vector_product` must return one tensor for each part of the state.")
            return -self.layout.join([tf.cast(part, vector.dtype) for part in product])
        if self._products == "autodiff":
            return self._autodiff_product(position, vector)
        step = DIFFERENCE_STEP[position.dtype]
        moved = self.at(position + step * vector)
        # Beyond a wall the gradient is no guide to the curvature. NaN makes the learner drop the probe.
        unknown = tf.constant(float("nan"), vector.dtype)
        return tf.where(column(tf.math.is_finite(moved.potential)), (moved.gradient - gradient) / step, unknown)

    def _autodiff_product(self, position: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
        try:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(position)
                gradient = -self.layout.join(self._evaluate(position)[1])
            return tape.gradient(gradient, position, vector, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        except LookupError as error:
            raise ValueError(
                "The log density has no second derivative in TensorFlow. "
                'Leave `hessian_vector_product` at "finite_difference", which needs only the first.'
            ) from error
