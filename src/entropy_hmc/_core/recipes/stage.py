"""A recipe is a list of stages, and a stage is a span of warm-up with the learners that act in it."""

import dataclasses
from collections.abc import Callable, Sequence

import tensorflow as tf

from entropy_hmc._core.arrays import repeated
from entropy_hmc._core.learners.base import Adaptation, Learner, LearnerState, TransitionInfo
from entropy_hmc._core.learners.history import Recording
from entropy_hmc._core.learners.moments import BandChoice, DiagonalChoice, RunningMoments
from entropy_hmc._core.learners.outliers import Rescue, StepBackoff, TransientWatch, no_outliers, unwatched
from entropy_hmc._core.learners.whitening import Centre, FirstScale
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.cholesky import CholeskyFactor
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.proposals import Proposal
from entropy_hmc._core.schedule import APPROACH_END, OUTLIER_CHECKS, Clock
from entropy_hmc._core.target import Point


@dataclasses.dataclass(frozen=True)
class Stage:
    learners: Sequence[Learner]
    span: Callable[[Clock], Clock] = Clock.renewed  # the stage's own clock, from that of the whole warm-up

    def teach(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        """The state after each learner has seen the transition, if it falls in this stage."""
        clock = self.span(info.stage_clock)

        def once(index: tf.Tensor, state: Adaptation) -> Adaptation:
            def tied(x: tf.Tensor) -> tf.Tensor:
                """XLA moves all that does not depend on the round out of the loop, and so into every frozen step."""
                return tf.where(index == 0, x, tf.zeros((), x.dtype)) if x.shape.rank > 1 else x

            start, end = tf.nest.map_structure(tied, (info.trajectory.start, info.trajectory.end))
            trajectory = info.trajectory._replace(start=start, end=end)
            # Copies, so that what they compute on demand is computed inside the loop, and so not in a frozen step.
            seen = dataclasses.replace(info, stage_clock=clock.renewed(), before=state, trajectory=trajectory)
            for learner in self.learners:
                state = learner.update(state, seen)
            return state

        return repeated(clock.is_adapting, once, state)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """All stages move the chains in the same way, so that a compiled step holds one integrator."""

    proposal: Callable[[Clock], Proposal]
    stages: Sequence[Stage]

    def begin(self, learning: Learning, point: Point, num_steps: tf.Tensor) -> Adaptation:
        zero = tf.zeros_like(learning.step_size)
        workings = LearnerState(no_outliers(point.potential), unwatched(zero), skipped=tf.constant(0))
        state = Adaptation(tf.constant(0), num_steps, learning, num_steps == 0, zero, zero, workings)
        for stage in self.stages:
            for learner in stage.learners:
                state = learner.begin(state, point)
        return state


def watchers(plan: Plan) -> list[Learner]:
    """The potentials of a changing target cannot be compared from step to step."""
    return [RunningMoments()] if plan.changing_target else [TransientWatch(), RunningMoments()]


def linear_helpers(plan: Plan, learning: Learning) -> list[Learner]:
    """What follows the step of a linear factor."""
    chooses = plan.structure.chooses_structure and not learning.flow
    wanted = {
        Recording(): bool(learning.hierarchy or learning.sites or plan.may_take_up_hierarchy(learning)),
        DiagonalChoice(): chooses and isinstance(learning.factor, CholeskyFactor),
        BandChoice(): chooses and isinstance(getattr(learning.factor, "base", None), BandedFactor),
        StepBackoff(): plan.settings.guided_start,
        Rescue(OUTLIER_CHECKS[0] if learning.sites else APPROACH_END): plan.rescue_chains,
    }
    first_scale = [] if plan.has_factor else [FirstScale(plan)]
    return [Centre(), *watchers(plan), *(x for x, is_wanted in wanted.items() if is_wanted), *first_scale]
