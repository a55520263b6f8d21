"""The gradient of a function of the energy error and the jump, through a leapfrog trajectory."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from entropy_hmc._core.arrays import finite_or_zero, mean_square, select, shaped_like
from entropy_hmc._core.dynamics import Phase, Trajectory, phase_at
from entropy_hmc._core.learners.objectives import PathWeights
from entropy_hmc._core.maps.base import Factor, LinearTransform, OuterProducts, outer
from entropy_hmc._core.target import Target


def end_cotangent(trajectory: Trajectory, weights: PathWeights) -> tf.Tensor:
    """The objective's gradient in the last position q_L."""
    jump = trajectory.end.point.position - trajectory.start.point.position
    return weights.energy_error[..., None] * trajectory.end.point.gradient + 2 * weights.squared_jump[..., None] * jump


def fast_path_gradient(factor: Factor, trajectory: Trajectory, weights: PathWeights) -> OuterProducts:
    """The paper's fast gradient for a linear map, which holds every ∇U along the way fixed, in closed form.

    With shift δ, first and last velocities v and w, and c = Cᵀ∂/∂q_L, it is cδᵀ - (Lhv - δ)cᵀ - (∂/∂Δ)(v - w)wᵀ. The
    paper's sums over the trajectory are Lhv - δ and v - w, so only its two ends are needed.
    """
    first, end = trajectory.start.velocity, trajectory.end
    # A diverged chain has no weight, but a band also reads the vectors' sizes, and these could overflow there.
    last, shift = select(trajectory.has_divergence, (first, trajectory.start.shift), (end.velocity, end.shift))
    time = (tf.cast(trajectory.num_steps, shift.dtype) * trajectory.step_size)[..., None]
    cotangent = factor.apply_transpose(end_cotangent(trajectory, weights))
    left = [cotangent, shift - time * first, weights.energy_error[..., None] * (last - first)]
    return outer(finite_or_zero(tf.concat(left, -2)), finite_or_zero(tf.concat([shift, cotangent, last], -2)))


def bound_influence(trajectory: Trajectory, weights: PathWeights, limit: float) -> PathWeights:
    """Weights shrunk for the chains whose terms would be large, and zero for those that diverged.

    A chain's terms nearly cancel, so they are scaled together rather than clipped one by one.
    """
    end = trajectory.end
    motion = (mean_square(end.force) + mean_square(end.shift) + mean_square(end.velocity)) / 3
    size = tf.abs(weights.energy_error) * motion + tf.abs(weights.squared_jump) * trajectory.squared_jump
    scale = tf.where(trajectory.has_divergence, tf.zeros((), size.dtype), 1 / tf.maximum(size / limit, 1.0))
    return PathWeights(*(finite_or_zero(scale * weight) for weight in weights))


def exact_path_gradient(
    target: Target,
    transform: LinearTransform,
    trajectory: Trajectory,
    weights: PathWeights,
    project: Callable[[OuterProducts], Any],
) -> Any:
    """Backpropagate through a leapfrog trajectory, and sum what `project` makes of each step's terms.

    Leapfrog is reversible, so the sweep retraces the trajectory instead of storing it: memory does not grow with L.
    """
    h, num_steps, factor = trajectory.step_size[..., None], trajectory.num_steps, transform.factor
    # A chain that counts for nothing may have ended anywhere. Its start is a safe place to sweep from.
    is_ignored = (weights.energy_error == 0) & (weights.squared_jump == 0)
    end = Phase(*select(is_ignored, trajectory.start[:-1], trajectory.end[:-1]), tf.zeros((), h.dtype))

    def step_back(count: tf.Tensor, phase: Phase, shift_bar: tf.Tensor, velocity_bar: tf.Tensor, total: Any) -> Any:
        kick = tf.where((count == 0) | (count == num_steps), h / 2, h)
        force_bar = -kick * velocity_bar
        size = tf.sqrt(mean_square(force_bar))[..., None]
        direction = factor.apply(tf.math.divide_no_nan(force_bar, size))
        product = target.hessian_product(phase.point.position, phase.point.gradient, direction)
        curved = finite_or_zero(size * factor.apply_transpose(product))
        left, right = tf.concat([phase.force, curved], -2), tf.concat([force_bar, phase.shift], -2)
        summed = tf.nest.map_structure(tf.add, total, project(outer(finite_or_zero(left), finite_or_zero(right))))
        velocity = phase.velocity + kick * phase.force
        shift = tf.where(is_ignored[..., None], phase.shift, phase.shift - h * velocity)
        earlier = phase_at(target, transform, shift, velocity)
        carried = earlier, shift_bar + curved, velocity_bar + h * (shift_bar + curved), summed
        return count - 1, *shaped_like(carried, (phase, shift_bar, velocity_bar, total))

    shift_bar = finite_or_zero(factor.apply_transpose(end_cotangent(trajectory._replace(end=end), weights)))
    total = project(outer(shift_bar, finite_or_zero(end.shift)))
    state = (num_steps, end, shift_bar, weights.energy_error[..., None] * end.velocity, total)
    return tf.while_loop(lambda count, *_: count >= 0, step_back, state)[-1]
