"""The objectives' gradients in the weights of a flow.

Positions are held fixed while the weights move. Only the flow is differentiated, and the target is seen through its
gradient and Hessian-vector products alone, so it needs no higher derivatives than for a linear map.
"""

from typing import Any

import tensorflow as tf

from entropy_hmc._core.arrays import dot, finite_or_zero, mean_square
from entropy_hmc._core.learners.entropy import CURVATURE_WEIGHT, Product, Series
from entropy_hmc._core.learners.objectives import PathWeights
from entropy_hmc._core.learners.path_gradient import adjoint_sweep
from entropy_hmc._core.maps.flow import FlowTransform
from entropy_hmc._core.target import Point, Target
from entropy_hmc._core.transitions.dynamics import Phase, Trajectory, Waypoint

# The step of a finite difference through the flow alone, which is smooth and cheap to round well.
_FLOW_STEP = {tf.float32: 1e-2, tf.float64: 1e-5}
_ZERO = tf.UnconnectedGradients.ZERO


def _dense(gradients: Any) -> Any:
    return tf.nest.map_structure(tf.convert_to_tensor, gradients)


def _curvature(target: Target, transform: FlowTransform, point: Point | Waypoint, x: tf.Tensor) -> tf.Tensor:
    """CᵀHCx, for a vector of any size."""
    product = target.hessian_product(point.position, point.gradient, transform.factor.apply(x))
    return transform.factor.apply_transpose(product)


def latent_product(target: Target, transform: FlowTransform, point: Waypoint) -> Product:
    """For a vector x: the Hessian of the pulled-back potential times x, and CᵀHC·F'x, which its gradient needs."""
    step = _FLOW_STEP[point.shift.dtype]
    z, gradient = transform.origin + point.shift, transform.factor.apply_transpose(point.gradient)
    unmoved, image, _ = transform.flow.pull_back(transform.weights, z, gradient)

    def product(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        tangent = (transform.flow.forward(transform.weights, z + step * x)[0] - image) / step
        curved = _curvature(target, transform, point, tangent)
        force, _, _ = transform.flow.pull_back(transform.weights, z + step * x, gradient + step * curved)
        return (force - unmoved) / step, curved

    return product


def local_gradient(
    transform: FlowTransform,
    point: Waypoint,
    probe: tf.Tensor,
    series: Series,
    entropy_weight: tf.Tensor,
    eigenvalue_weight: tf.Tensor | None = None,
    fisher_weight: tf.Tensor | None = None,
) -> Any:
    """The gradient of a weighted sum over chains: of the entropy, the eigenvalue μ and -|z - g̃|²/2."""
    step, flow = _FLOW_STEP[probe.dtype], transform.flow
    image, gradient = transform.whiten(point.position), transform.factor.apply_transpose(point.gradient)
    series = tf.nest.map_structure(finite_or_zero, series)
    # Each entry stands for weight·uᵀÃv, with the target's share of Ãu and Ãv.
    forms = [(entropy_weight, series.resolvent, series.of_resolvent[1], probe, series.of_probe[1])]
    if eigenvalue_weight is not None:
        direction = (series.direction, series.of_direction[1])
        forms.append((eigenvalue_weight / probe.shape[-1], *direction, *direction))
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(transform.weights)
        z = flow.inverse(transform.weights, image)
        points = tf.concat([z, *(z + step * v for *_, v, _ in forms)], -2)
        gradients = tf.concat([gradient, *(gradient + step * curved_v for *_, curved_v in forms)], -2)
        forces, images, log_jacobian = flow.pull_back(transform.weights, points, gradients)
        forces, images = tf.split(forces, len(forms) + 1, -2), tf.split(images, len(forms) + 1, -2)
        objective = entropy_weight * tf.split(log_jacobian, len(forms) + 1, -1)[0]
        for (weight, u, curved_u, _, _), force, moved in zip(forms, forces[1:], images[1:], strict=True):
            objective -= (
                weight * CURVATURE_WEIGHT / step * (dot(u, force - forces[0]) + dot(curved_u, moved - images[0]))
            )
        if fisher_weight is not None:
            objective -= fisher_weight * dot(forces[0] - z, forces[0] - z) / 2
    return _dense(tape.gradient(objective, transform.weights, unconnected_gradients=_ZERO))


class FlowSensitivity:
    def __init__(self, target: Target, transform: FlowTransform, is_exact: bool) -> None:
        self._target, self._transform, self._is_exact = target, transform, is_exact

    def of_end(self, end: Phase, position: tf.Tensor, log_jacobian: tf.Tensor) -> tuple[tf.Tensor, Any]:
        return self._of_image(end, self._transform.factor.apply_transpose(position), log_jacobian)

    def _of_image(self, phase: Phase, image: tf.Tensor, log_jacobian: tf.Tensor) -> tuple[tf.Tensor, Any]:
        transform = self._transform
        inputs = (transform.origin + phase.shift, transform.weights)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(inputs)
            x, own_log_jacobian = transform.flow.forward(transform.weights, inputs[0])
            objective = dot(image, x) + log_jacobian * own_log_jacobian
        return _dense(tape.gradient(objective, inputs, unconnected_gradients=_ZERO))

    def of_force(self, phase: Phase, force: tf.Tensor) -> tuple[tf.Tensor, Any]:
        transform = self._transform
        inputs = (
            transform.origin + phase.shift,
            transform.weights,
            transform.factor.apply_transpose(phase.point.gradient),
        )
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(inputs)
            objective = dot(force, transform.flow.pull_back(transform.weights, inputs[0], inputs[2])[0])
        *fast, tangent = _dense(tape.gradient(objective, inputs, unconnected_gradients=_ZERO))
        if not self._is_exact:
            return fast[0], fast[1]
        size = tf.sqrt(mean_square(force))[..., None]
        curved = size * _curvature(self._target, transform, phase.point, tf.math.divide_no_nan(tangent, size))
        through_target = self._of_image(phase, finite_or_zero(curved), tf.zeros_like(size[..., 0]))
        return tf.nest.map_structure(tf.add, tuple(fast), through_target)


def path_gradient(
    target: Target, transform: FlowTransform, trajectory: Trajectory, weights: PathWeights, is_exact: bool
) -> Any:
    """The gradient of a function of Δ and the jump. Unless exact, it holds ∇U fixed along the way."""
    origin_bar, gradient = adjoint_sweep(
        target, transform, FlowSensitivity(target, transform, is_exact), trajectory, weights
    )
    # The start is a fixed position, so its latent coordinates and its log-Jacobian move with the weights.
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(transform.weights)
        origin = transform.flow.inverse(transform.weights, transform.image)
        objective = (
            dot(origin_bar, origin) + weights.energy_error * transform.flow.forward(transform.weights, origin)[1]
        )
    at_start = _dense(tape.gradient(objective, transform.weights, unconnected_gradients=_ZERO))
    return tf.nest.map_structure(tf.add, gradient, at_start)
