"""Hamiltonian dynamics with unit mass in the coordinates of a chart, and the Metropolis test."""

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import column, dot, exp, leading, shaped_like
from entropy_hmc._core.maps.base import Chart
from entropy_hmc._core.target import Point, Target
from entropy_hmc._core.transitions.integrators import PlainLeapfrog, WeightedSplit

# An energy error above this is a divergence, as in TFP's NUTS, Stan and BlackJAX.
DIVERGENCE_THRESHOLD = 1000.0


class Phase(NamedTuple):
    """A point of a trajectory. Shift, velocity and force are in the chart's whitened coordinates."""

    point: Point
    shift: tf.Tensor  # from the start of the trajectory
    velocity: tf.Tensor
    force: tf.Tensor  # the gradient of the potential in those coordinates: Cᵀ∇U for a linear map
    log_jacobian: tf.Tensor  # the part of the chart's log-determinant that varies from point to point


class Waypoint(NamedTuple):
    """A point on the way, where the density itself is never computed."""

    shift: tf.Tensor
    position: tf.Tensor
    gradient: tf.Tensor


class Trajectory(NamedTuple):
    start: Phase
    middle: tuple[tf.Tensor, tf.Tensor] | None  # the shift and ∇U after ⌊L/2⌋ steps, where that was asked for
    end: Phase
    step_size: tf.Tensor  # for each chain
    num_steps: tf.Tensor
    energy_error: tf.Tensor  # Δ, for each chain: +inf for an impossible end, -inf for a way out of an impossible start
    origin: tf.Tensor | None = None  # the whitened coordinates of the start, if the integrator needed them
    first_error: tf.Tensor | None = None  # Δ of the first try, if a second one is possible
    extra_steps: tf.Tensor | None = None  # and what that cost

    @property
    def accept_prob(self) -> tf.Tensor:
        return exp(-tf.maximum(self.energy_error, 0.0))

    @property
    def total_steps(self) -> tf.Tensor:
        return self.num_steps if self.extra_steps is None else self.num_steps + self.extra_steps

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


def _kinetic_gain(first: tf.Tensor, last: tf.Tensor) -> tf.Tensor:
    if first.dtype == tf.float32:
        # Differences first, since the two sums share most of their digits.
        return dot(last - first, last + first) / 2
    # float64 has digits to spare. These sums are much cheaper, and the reported energy needs them anyway.
    return (dot(last, last) - dot(first, first)) / 2


def _energy_error(start: Phase, end: Phase) -> tf.Tensor:
    kinetic = _kinetic_gain(start.velocity, end.velocity)
    error = (end.point.potential - start.point.potential) - (end.log_jacobian - start.log_jacobian) + kinetic
    # A position that is not finite makes the error NaN, which alone differs from itself.
    total = tf.reduce_sum(end.point.position, -1)
    error -= total - total
    return tf.where(error == error, error, tf.constant(float("inf"), error.dtype))


def integrate(
    target: Target,
    chart: Chart,
    point: Point,
    velocity: tf.Tensor,
    step_size: tf.Tensor,
    num_steps: tf.Tensor,
    frequency: tf.Tensor | None = None,
    keep_middle: tf.Tensor | None = None,
    force_limit: Callable[[tf.Tensor], tf.Tensor] | None = None,
    shift: tf.Tensor | None = None,
) -> Trajectory:
    """Take `num_steps` steps, at one gradient each: of plain leapfrog, unless there is a frequency, which may be zero.

    `keep_middle` says at run time whether the middle is wanted. Where it is false, the start stands in for it.
    `force_limit` gives, from the first force, the most with which any coordinate is kicked. `shift` is that of
    `point`, if it is not the chart's anchor.
    """
    h = column(step_size)
    omega = None if frequency is None else leading(frequency, velocity)
    rule = PlainLeapfrog(h) if omega is None else WeightedSplit(h, num_steps, omega, chart.origin)
    start, middle = phase_at(chart, point, tf.zeros_like(velocity) if shift is None else shift, velocity), None
    limit = None if force_limit is None else force_limit(start.force)

    def limited(force: tf.Tensor) -> tf.Tensor:
        return force if limit is None else tf.maximum(tf.minimum(force, limit), -limit)

    def step(count: tf.Tensor, shift: tf.Tensor, velocity: tf.Tensor, *kept: tf.Tensor) -> tuple[tf.Tensor, ...]:
        count, moved = count + 1, shift + rule.drift * velocity
        # XLA drops the unused density, which for a logistic likelihood costs several times its gradient.
        gradient = target.at(chart.position(moved)).gradient
        kicked = velocity - rule.kick(count, moved, limited(chart.pull_back(moved, gradient)[0]))
        return count, *shaped_like((moved, kicked, *(gradient for _ in kept)), (shift, velocity, *kept))

    def advance(stop: tf.Tensor, *carried: tf.Tensor) -> tuple[tf.Tensor, ...]:
        return tf.while_loop(lambda count, *_: count < stop, step, carried)

    count, shift, velocity = tf.constant(0), start.shift, velocity - rule.end_kick(start.shift, limited(start.force))
    if keep_middle is not None:
        halfway = tf.where(keep_middle, num_steps // 2, 0)
        count, shift, velocity, gradient = advance(halfway, count, shift, velocity, point.gradient)
        middle = shift, gradient
    _, shift, velocity = advance(num_steps - 1, count, shift, velocity)
    shift += rule.drift * velocity
    end = phase_at(chart, target.at(chart.position(shift)), shift, velocity)
    end = end._replace(velocity=velocity - rule.end_kick(shift, limited(end.force)))
    origin = None if omega is None else chart.origin
    return Trajectory(start, middle, end, step_size, num_steps, _energy_error(start, end), origin)


def metropolis_test(trajectory: Trajectory, uniform: tf.Tensor) -> tf.Tensor:
    """Whether each chain moves to the end of its trajectory."""
    return tf.math.log(uniform) < -trajectory.energy_error
