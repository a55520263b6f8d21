"""The learner's state, its options, and what it is shown of each step."""

import dataclasses
import functools
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._learners.adam import AdamState
from entropy_hmc._learners.arrival import Arrival
from entropy_hmc._learners.moments import Moments
from entropy_hmc._learners.objectives import Multipliers, Objective
from entropy_hmc._learners.stragglers import Stragglers
from entropy_hmc._learners.trajectory_length import LengthState
from entropy_hmc._learning import Learning
from entropy_hmc._maps.base import Chart, Preconditioner
from entropy_hmc._settings import AdaptationSettings
from entropy_hmc._target import Point, Target
from entropy_hmc._transitions.dynamics import Trajectory


class Workings(NamedTuple):
    """What the learner carries from step to step besides its result. Not part of the public interface."""

    adam: AdamState
    flow_adam: AdamState
    multipliers: Multipliers
    length: LengthState
    residual: tf.Tensor
    moments: Moments
    stragglers: Stragglers
    arrival: Arrival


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
    workings: Workings


@dataclasses.dataclass(frozen=True)
class Plan:
    """The kernel's options, checked, with numbers as tensors of the state's dtype."""

    num_adaptation_steps: tf.Tensor
    num_leapfrog_steps: tf.Tensor | None  # None for automatic trajectories
    max_leapfrog_steps: tf.Tensor
    preconditioner: Preconditioner | None  # None for the automatic choice
    objective: Objective
    learning_rate: tf.Tensor | None
    target_accept_prob: tf.Tensor | None
    exact_gradients: bool
    rescue_chains: bool
    changing_target: bool
    has_step_size: bool  # whether the user gave one
    has_factor: bool  # likewise
    settings: AdaptationSettings

    def with_true_length(self, learning: Learning) -> Learning:
        """With a fixed number of steps the time follows from the step size, and a warm start reads it."""
        if self.num_leapfrog_steps is None:
            return learning
        steps = tf.cast(self.num_leapfrog_steps, learning.step_size.dtype)
        return learning._replace(trajectory_length=learning.step_size * steps)


@dataclasses.dataclass(frozen=True)
class Transition:
    target: Target
    chart: Chart
    roulette: tf.Tensor  # the uniform that sets the length of the series
    trajectory: Trajectory
    step_scale: tf.Tensor  # what each chain multiplied the shared step by, because it was stuck
    is_accepted: tf.Tensor
    point: Point  # where each chain is now

    @functools.cached_property
    def accept_prob(self) -> tf.Tensor:
        return self.trajectory.accept_prob

    @property
    def shared_accept_prob(self) -> tf.Tensor:
        """The acceptance to steer by. A chain that shortened its own steps says little in favour of the shared ones."""
        return self.accept_prob * self.step_scale
