"""What a learner is, and what it is shown of each step."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import clipped, is_finite, mean_square
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.maps.base import LinearTransform, Transform
from entropy_hmc._core.outliers import Ranking, rank_chains, region_gap
from entropy_hmc._core.schedule import Clock
from entropy_hmc._core.target import Point, Target
from entropy_hmc._core.transitions.dynamics import Trajectory

# A whitened velocity has a mean square of one. It is seldom above the first of these, plus the second divided by d.
_ORDINARY_SPEED = (4.0, 20.0)


class Whitened(NamedTuple):
    """Positions and forces in the coordinates of a map. Under a perfect one they are equal."""

    position: tf.Tensor
    force: tf.Tensor
    fisher: tf.Tensor  # for each chain, the mean square of their difference

    @classmethod
    def of(cls, position: tf.Tensor, force: tf.Tensor) -> "Whitened":
        return cls(position, force, mean_square(clipped(position - force)))


@dataclasses.dataclass(frozen=True)
class TransitionInfo:
    """One transition. What follows from it is computed when first asked for, in the graph that asks."""

    target: Target
    stage_clock: Clock
    before: Adaptation  # the state that made the transition
    transform: Transform
    trajectory: Trajectory
    point: Point  # where each chain is now
    step_scale: tf.Tensor  # what each chain multiplied the shared step by, because it was stuck
    roulette: tf.Tensor  # the uniform that sets the length of the series

    @functools.cached_property
    def ranking(self) -> Ranking:
        return rank_chains(self.point.potential)

    @functools.cached_property
    def is_transient(self) -> tf.Tensor:
        """For each group, whether its potential has fallen by more than even a hierarchy's varies."""
        level = self.before.workings.arrival.level
        return self.ranking.median[..., 0] < level - region_gap(self.point.position.shape[-1])

    @functools.cached_property
    def clock(self) -> Clock:
        return self.stage_clock.with_transient(self.is_transient)

    @functools.cached_property
    def accept_prob(self) -> tf.Tensor:
        return self.trajectory.accept_prob

    @functools.cached_property
    def shared_accept_prob(self) -> tf.Tensor:
        """The acceptance to steer by. A chain that shortened its own steps says little in favour of the shared ones."""
        return self.accept_prob * self.step_scale

    @functools.cached_property
    def hits_wall(self) -> tf.Tensor:
        """Whether a chain left the support at an ordinary speed, rather than because the integrator blew up."""
        end = self.trajectory.end
        ordinary = _ORDINARY_SPEED[0] + _ORDINARY_SPEED[1] / end.velocity.shape[-1]
        return ~is_finite(end.point.potential) & (mean_square(end.velocity) < ordinary)

    @functools.cached_property
    def whitened(self) -> Whitened:
        """The start, under the map that the chains moved by."""
        return Whitened.of(self.transform.origin, self.trajectory.start.force)

    @functools.cached_property
    def linear(self) -> Whitened:
        """The start, under the linear map alone."""
        if isinstance(self.transform, LinearTransform):
            return self.whitened
        learning, start = self.before.learning, self.trajectory.start.point
        transform = LinearTransform(learning.factor, learning.centre, start.position)
        return Whitened.of(transform.origin, learning.factor.apply_transpose(start.gradient))


class Learner(abc.ABC):
    """A rule that improves one part of the learning. It holds options only: all that changes is in the state."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        """The state with this learner's scratch in it."""
        return state

    @abc.abstractmethod
    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        """The state after one more transition. The learners before this one in its stage have already had theirs."""
