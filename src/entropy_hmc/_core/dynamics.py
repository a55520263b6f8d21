"""Hamiltonian dynamics with unit mass in the coordinates of a transform, and the Metropolis test.

A kick is what the velocity loses at a point of the trajectory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import blend, column, dot, leading, repeated, shaped_like
from entropy_hmc._core.maps.base import Transform
from entropy_hmc._core.target import Point, Target

# At this frequency the rotation is a straight line, to rounding.
_LEAST_FREQUENCY = 1e-10
# Each end hands this share of a whole kick to its neighbour, which costs no gradient and cancels the h² term of the
# energy error. The first figure does so on a Gaussian of any scales, without rotation. The second, Gregory's end
# correction to the trapezoidal rule, does so for any small rest of the force along a rotation.
_END_SHARE, _SPLIT_END_SHARE = 1 / 16, 1 / 12

# An energy error above this is a divergence, as in TFP's NUTS, Stan and BlackJAX.
DIVERGENCE_THRESHOLD = 1000.0
# One above this is more than a step that suits the target ever gives.
LARGE_ERROR = 10.0


class PlainLeapfrog:
    """For a fixed L: the paper's integrator, whose closed forms the gradients of its objective rely on."""

    def __init__(self, h: tf.Tensor, num_steps: tf.Tensor) -> None:
        self.drift, self._num_steps = h, num_steps

    def kick(self, count: tf.Tensor, shift: tf.Tensor, force: tf.Tensor) -> tf.Tensor:
        """The kick at the point that `count` steps lead to."""
        return tf.where(count % self._num_steps == 0, self.drift / 2, self.drift) * force


class WeightedSplit:
    """For automatic trajectories: solves the motion under ω²|z|²/2 exactly, and kicks with the rest of the force.

    That motion is a rotation (Shahbaba et al. 2014), which is itself a kick, a drift and a kick, so this is leapfrog
    with other coefficients. The rest is weighted alike from either end, which keeps the trajectory reversible.
    At ω = 0 it is leapfrog with weighted ends.
    """

    def __init__(self, h: tf.Tensor, num_steps: tf.Tensor, omega: tf.Tensor, origin: tf.Tensor) -> None:
        half_angle = tf.maximum(omega, _LEAST_FREQUENCY) * h / 2
        tangent = tf.tan(half_angle)
        self.drift = h * tf.math.divide_no_nan(tangent, half_angle * (1 + tangent * tangent))  # sin(ωh)/ω
        self._h, self._num_steps, self._origin = h, num_steps, origin
        self._rotates, self._stiffness, self._spring = omega > 0, omega * omega, omega * tangent
        self._share = blend(_END_SHARE, _SPLIT_END_SHARE, omega)

    def kick(self, count: tf.Tensor, shift: tf.Tensor, force: tf.Tensor) -> tf.Tensor:
        is_end = tf.cast(count % self._num_steps == 0, force.dtype)
        ends_beside = tf.cast(count == 1, force.dtype) + tf.cast(count == self._num_steps - 1, force.dtype)
        halves = 2 - is_end
        weight = halves / 2 + self._share * (ends_beside - is_end)
        # Masked after the sum, where XLA fuses it. A masked origin would be one more array to write and read.
        position = tf.where(self._rotates, self._origin + shift, tf.zeros((), shift.dtype))
        return halves * self._spring * position + weight * self._h * (force - self._stiffness * position)


class Phase(NamedTuple):
    """A point of a trajectory. Shift, velocity and force are in the transform's whitened coordinates."""

    point: Point
    shift: tf.Tensor  # from the start of the trajectory
    velocity: tf.Tensor
    force: tf.Tensor  # the gradient of the potential in those coordinates: Cᵀ∇U for a linear map
    log_jacobian: tf.Tensor  # the part of the transform's log-determinant that varies from point to point


class Trajectory(NamedTuple):
    start: Phase
    middle: tuple[tf.Tensor, tf.Tensor] | None  # the position and ∇U after ⌊L/2⌋ steps, where that was asked for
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


def phase_at(target: Target, transform: Transform, shift: tf.Tensor, velocity: tf.Tensor) -> Phase:
    image = transform.at(shift)
    point = target.at(image.position)
    return Phase(point, shift, velocity, *image.pull_back(point.gradient))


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
    transform: Transform,
    point: Point,
    velocity: tf.Tensor,
    step_size: tf.Tensor,
    num_steps: tf.Tensor,
    frequency: tf.Tensor | None = None,
    keep_middle: tf.Tensor | None = None,
    force_limit: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None = None,
) -> Trajectory:
    """Take `num_steps` steps, at one gradient each: of plain leapfrog, unless there is a frequency, which may be zero.

    `keep_middle` says at run time whether the middle is wanted. Where it is false, the start stands in for it.
    `force_limit` gives, from the first force and the shift, the most with which any coordinate is kicked.
    """
    start, h = Phase(point, tf.zeros_like(velocity), velocity, *transform.enter(point.gradient)), column(step_size)
    rule = (
        PlainLeapfrog(h, num_steps)
        if frequency is None
        else WeightedSplit(h, num_steps, leading(frequency, velocity), transform.origin)
    )

    def kicked(count: tf.Tensor, phase: Phase) -> Phase:
        limit = None if force_limit is None else force_limit(start.force, phase.shift)
        force = phase.force if limit is None else tf.maximum(tf.minimum(phase.force, limit), -limit)
        return phase._replace(velocity=phase.velocity - rule.kick(count, phase.shift, force))

    def step(count: tf.Tensor, phase: Phase) -> tuple[tf.Tensor, Phase]:
        count, shift = count + 1, phase.shift + rule.drift * phase.velocity
        image = transform.at(shift)
        point = target.at(image.position, needs_potential=count == num_steps)
        moved = Phase(point, shift, phase.velocity, *image.pull_back(point.gradient))
        return count, shaped_like(kicked(count, moved), phase)

    def advance(stop: tf.Tensor, count: tf.Tensor, phase: Phase) -> tuple[tf.Tensor, Phase]:
        return tf.while_loop(lambda count, _: count < stop, step, (count, phase))

    first, middle = (tf.constant(0), kicked(tf.constant(0), start)), None
    if keep_middle is None:
        _, end = advance(num_steps, *first)
    else:
        # The loop is entered once for each half, and the last entry is where the middle lies.
        def half(index: tf.Tensor, carried: Any) -> Any:
            count, phase = carried[0]
            stop = tf.where(keep_middle & (index == 0), num_steps // 2, num_steps)
            return advance(stop, count, phase), (phase.point.position, phase.point.gradient)

        (_, end), middle = repeated(1 + tf.cast(keep_middle, tf.int32), half, (first, (point.position, point.gradient)))
    return Trajectory(start, middle, end, step_size, num_steps, _energy_error(start, end))


def metropolis_test(trajectory: Trajectory, uniform: tf.Tensor) -> tf.Tensor:
    """Whether each chain moves to the end of its trajectory."""
    return tf.math.log(uniform) < -trajectory.energy_error
