"""What a learner is, what it is shown of each step, and the state that it changes."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import clipped, mean_square
from entropy_hmc._core.dynamics import Trajectory
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.base import LinearTransform, Transform
from entropy_hmc._core.outliers import Ranking, rank_chains, region_gap
from entropy_hmc._core.schedule import Clock
from entropy_hmc._core.target import Point, Target

# A whitened velocity has a mean square of one. It is seldom above the first of these, plus the second divided by d.
_ORDINARY_SPEED = (4.0, 20.0)


class LearnerState(NamedTuple):
    """What the learners carry from step to step. Not part of the public interface.

    Each field belongs to one learner, and is empty if the recipe has no such learner. Checkpoints store the fields,
    and theirs in turn, by name.
    """

    stragglers: Any  # the `Outliers`
    arrival: Any
    skipped: tf.Tensor  # how many updates were dropped because they were not finite
    adam: Any = ()
    flow_adam: Any = ()
    multipliers: Any = ()
    length: Any = ()
    residual: Any = ()
    moments: Any = ()
    seriality: Any = ()
    replay: Any = ()
    hierarchy: Any = ()


class Adaptation(NamedTuple):
    """The state of the warm-up.

    Attributes:
      step: How many steps the kernel has taken, in warm-up and after.
      num_steps: How many of them adapt.
      learning: What has been learnt so far.
      is_settled: Whether, over the last third of warm-up, the chains moved and looked like draws from the target.
      entropy: The latest estimate of log det C + log det(I + D_L): the proposal's entropy, up to a constant.
      eigenvalue: The latest estimate of the eigenvalue of D_L that is furthest from zero. -1/3 is ideal.
      workings: The optimiser's and the controllers' state, whose layout may change between releases.
    """

    step: tf.Tensor
    num_steps: tf.Tensor
    learning: Learning
    is_settled: tf.Tensor
    entropy: tf.Tensor
    eigenvalue: tf.Tensor
    workings: LearnerState

    def with_learning(self, **fields: Any) -> "Adaptation":
        return self._replace(learning=self.learning._replace(**fields))

    def with_learner_state(self, **fields: Any) -> "Adaptation":
        return self._replace(workings=self.workings._replace(**fields))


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
    def hits_boundary(self) -> tf.Tensor:
        """Whether a chain left the support at an ordinary speed, rather than because the integrator blew up."""
        end = self.trajectory.end
        ordinary = _ORDINARY_SPEED[0] + _ORDINARY_SPEED[1] / end.velocity.shape[-1]
        return ~tf.math.is_finite(end.point.potential) & (mean_square(end.velocity) < ordinary)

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
