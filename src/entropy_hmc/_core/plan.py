"""The kernel's options as the core reads them."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.learners.objectives import Objective
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps import Linear
from entropy_hmc._core.maps.base import Preconditioner
from entropy_hmc._core.settings import AdaptationSettings

# A shorter warm-up has too few draws to fit a hierarchical map, and in a larger state its weights fill gigabytes.
_MIN_HIERARCHY_WARM_UP, _MAX_HIERARCHY_SIZE = 150, 50_000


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
    has_curved_map: bool  # likewise a flow or a hierarchical map, in a warm start
    settings: AdaptationSettings

    @property
    def structure(self) -> Preconditioner:
        """What makes the linear factor."""
        return self.preconditioner or Linear()

    @property
    def may_adapt(self) -> bool:
        return tf.get_static_value(self.num_adaptation_steps) != 0

    def may_take_up_hierarchy(self, learning: Learning) -> bool:
        """Whether the automatic choice considers the map. Draws of a changing target are no guide to the next one."""
        if self.preconditioner or learning.flow or self.changing_target or self.num_leapfrog_steps is not None:
            return False
        steps = tf.get_static_value(self.num_adaptation_steps)
        is_long = steps is None or steps >= _MIN_HIERARCHY_WARM_UP
        return bool(is_long and learning.centre.shape.num_elements() <= _MAX_HIERARCHY_SIZE)

    def nominal_step_size(self, dtype: tf.DType) -> tf.Tensor:
        """The step of greatest entropy when C whitens the target: √(2/(L² - 1)), or 1 if L is 1 or free."""
        if self.num_leapfrog_steps is None:
            return tf.ones((), dtype)
        return tf.sqrt(2 / tf.maximum(tf.cast(self.num_leapfrog_steps, dtype) ** 2 - 1, 2.0))

    def with_true_length(self, learning: Learning) -> Learning:
        """With a fixed number of steps the time follows from the step size, and a warm start reads it."""
        if self.num_leapfrog_steps is None:
            return learning
        steps = tf.cast(self.num_leapfrog_steps, learning.step_size.dtype)
        return learning._replace(trajectory_length=learning.step_size * steps)
