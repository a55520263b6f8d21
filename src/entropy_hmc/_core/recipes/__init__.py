"""What warm-up does, and in which order. The options choose a recipe here, and nothing below asks which it was."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.learners.base import Learner
from entropy_hmc._core.learners.fisher import FlowFit
from entropy_hmc._core.learners.hierarchical import HierarchyFit
from entropy_hmc._core.learners.history import Recording
from entropy_hmc._core.learners.step_size import FixedStepSize
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.recipes.automatic import automatic_recipe, trajectory_learners
from entropy_hmc._core.recipes.paper import paper_recipe
from entropy_hmc._core.recipes.stage import Recipe, Stage, watchers
from entropy_hmc._core.schedule import Clock

# The linear map has a schedule of its own: this share of warm-up, and at most so many steps.
LINEAR_SHARE, _MAX_LINEAR_STEPS = 0.2, 500


def choose_recipe(plan: Plan, learning: Learning) -> Recipe:
    """A flow is learnt after the linear map, which is then held fixed. With a fixed L, so is a hierarchical map."""
    is_fixed = plan.num_leapfrog_steps is not None
    linear = (paper_recipe if is_fixed else automatic_recipe)(plan, learning)
    of_steps = [FixedStepSize(plan.target_accept_prob)] if is_fixed else trajectory_learners(plan)
    learners: list[Learner]
    if learning.flow:
        learners = [FlowFit(plan), *of_steps, *watchers(plan)]
    elif learning.hierarchy and is_fixed:
        learners = [*of_steps, Recording(), HierarchyFit(is_forced=True, starts_with_one=True), *watchers(plan)]
    else:
        return linear
    if plan.has_curved_map:  # A map that is continued keeps the linear one that it was fitted to.
        return dataclasses.replace(linear, stages=[Stage(learners)])
    first = Stage(linear.stages[0].learners, lambda clock: clock.until(_linear_steps(clock)))
    return dataclasses.replace(linear, stages=[first, Stage(learners, lambda clock: clock.since(_linear_steps(clock)))])


def _linear_steps(clock: Clock) -> tf.Tensor | int:
    steps = clock.step_at(LINEAR_SHARE)
    return min(steps, _MAX_LINEAR_STEPS) if isinstance(steps, int) else tf.minimum(steps, _MAX_LINEAR_STEPS)
