"""The state of the warm-up: what has been learnt, and the learners' scratch."""

from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.learning import Learning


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
