"""Hamiltonian dynamics with unit mass in the coordinates of a chart, and the Metropolis test."""

from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._arrays import dot, is_finite, leading, shaped_like
from entropy_hmc._preconditioners.base import Chart
from entropy_hmc._target import Point, Target

# An energy error above this is a divergence, as in TFP's NUTS, Stan and BlackJAX.
DIVERGENCE_THRESHOLD = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory. Shift, velocity and force are in the chart's whitened coordinates."""

    point: Point
    shift: tf.Tensor  # from the start of the trajectory
    velocity: tf.Tensor
    force: tf.Tensor  # the gradient of the potential in those coordinates: Cᵀ∇U for a linear map
    log_jacobian: tf.Tensor  # the part of the chart's log-determinant that varies from point to point


class Trajectory(NamedTuple):
    start: Phase
    middle: Phase | None  # after ⌊L/2⌋ steps, where that was asked for
    end: Phase
    step_size: tf.Tensor  # for each chain
    num_steps: tf.Tensor
    energy_error: tf.Tensor  # Δ, for each chain: +inf for an impossible end, -inf for a way out of an impossible start

    @property
    def accept_prob(self) -> tf.Tensor:
        return tf.exp(-tf.maximum(self.energy_error, 0.0))

    @property
    def squared_jump(self) -> tf.Tensor:
        return tf.reduce_sum(tf.square(self.end.point.position - self.start.point.position), -1)

    @property
    def has_divergence(self) -> tf.Tensor:
        return self.energy_error > DIVERGENCE_THRESHOLD


def phase_at(chart: Chart, point: Point, shift: tf.Tensor, velocity: tf.Tensor) -> Phase:
    return Phase(point, shift, velocity, *chart.pull_back(shift, point.gradient))


def energy(phase: Phase) -> tf.Tensor:
    return phase.point.potential - phase.log_jacobian + dot(phase.velocity, phase.velocity) / 2


def _energy_error(start: Phase, end: Phase) -> tf.Tensor:
    # Differences first: in float32 the two energies share most of their digits.
    kinetic = dot(end.velocity - start.velocity, end.velocity + start.velocity) / 2
    error = (end.point.potential - start.point.potential) - (end.log_jacobian - start.log_jacobian) + kinetic
    is_valid = ~tf.math.is_nan(error) & is_finite(tf.reduce_sum(end.point.position, -1))
    return tf.where(is_valid, error, tf.constant(float("inf"), error.dtype))


def integrate(
    target: Target,
    chart: Chart,
    point: Point,
    velocity: tf.Tensor,
    step_size: tf.Tensor,
    num_steps: tf.Tensor,
    frequency: tf.Tensor | None = None,
    keep_middle: tf.Tensor | None = None,
) -> Trajectory:
    """Take `num_steps` steps, at one gradient each.

    With a frequency ω, the motion under the potential ω²|z|²/2 is solved exactly, as a rotation, and the half kicks on
    either side use only the rest of the force (Shahbaba et al. 2014). ω = 0, or none, is leapfrog.

    `keep_middle` says at run time whether the middle is wanted. Where it is false, the start stands in for it.
    """
    h = step_size[..., None]
    if frequency is not None:
        omega = leading(frequency, velocity)
        origin = tf.where(omega > 0, chart.origin, tf.zeros((), h.dtype))
        cosine, sine = tf.cos(omega * h), tf.sin(omega * h)
        reach = tf.where(omega > 0, sine / tf.maximum(omega, 1e-10), h)

    def kick(phase: Phase) -> Phase:
        force = phase.force if frequency is None else phase.force - omega * omega * (origin + phase.shift)
        return phase._replace(velocity=phase.velocity - h / 2 * force)

    def drift(phase: Phase) -> tuple[tf.Tensor, tf.Tensor]:
        if frequency is None:
            return phase.shift + h * phase.velocity, phase.velocity
        z = origin + phase.shift
        # Not a sum of three terms: on large states, TensorFlow's graph optimiser rewrites that into a leaking variable.
        shift = phase.shift - ((1 - cosine) * z - reach * phase.velocity)
        return shift, cosine * phase.velocity - omega * sine * z

    def step(count: tf.Tensor, phase: Phase) -> tuple[tf.Tensor, Phase]:
        shift, velocity = drift(kick(phase))
        moved = kick(phase_at(chart, target.at(chart.position(shift)), shift, velocity))
        return count + 1, shaped_like(moved, phase)

    def advance(count: tf.Tensor, phase: Phase, stop: tf.Tensor) -> tuple[tf.Tensor, Phase]:
        return tf.while_loop(lambda count, _: count < stop, step, (count, phase))

    def leg(count: tf.Tensor, phase: Phase, _: Phase) -> tuple[tf.Tensor, Phase, Phase]:
        """Go as far as the middle, or from there to the end. As a loop, the two legs share one copy of the target."""
        stop = tf.where(keep_middle & (count < num_steps // 2), num_steps // 2, num_steps)
        return *advance(count, phase, stop), phase

    start, middle = phase_at(chart, point, tf.zeros_like(velocity), velocity), None
    if keep_middle is None:
        _, end = advance(tf.constant(0), start, num_steps)
    else:
        _, end, middle = tf.while_loop(lambda count, *_: count < num_steps, leg, (tf.constant(0), start, start))
    return Trajectory(start, middle, end, step_size, num_steps, _energy_error(start, end))


def metropolis_test(trajectory: Trajectory, uniform: tf.Tensor) -> tf.Tensor:
    """Whether each chain moves to the end of its trajectory."""
    return tf.math.log(uniform) < -trajectory.energy_error
