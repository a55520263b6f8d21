"""Recipes that learn a linear map first, and then hold it fixed while they learn a non-linear one."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.learners.base import Learner
from entropy_hmc._core.learners.flow import FlowSpeedMeasure, FlowWhitening
from entropy_hmc._core.learners.hierarchy.fit import HierarchyFit
from entropy_hmc._core.learners.history import Recording
from entropy_hmc._core.learners.step_size import FixedStepSize
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.recipes.automatic import trajectory_learners
from entropy_hmc._core.recipes.stage import Recipe, Stage, watchers
from entropy_hmc._core.schedule import Clock

# The linear map has a schedule of its own: this share of warm-up, and at most so many steps.
LINEAR_SHARE, _MAX_LINEAR_STEPS = 0.2, 500


def _linear_steps(clock: Clock) -> tf.Tensor | int:
    steps = clock.step_at(LINEAR_SHARE)
    return min(steps, _MAX_LINEAR_STEPS) if isinstance(steps, int) else tf.minimum(steps, _MAX_LINEAR_STEPS)


def _then(linear: Recipe, learners: list[Learner], is_continued: bool) -> Recipe:
    """A map that is continued keeps the linear one that it was fitted to."""
    if is_continued:
        return dataclasses.replace(linear, stages=[Stage(learners)])
    first = Stage(linear.stages[0].learners, lambda clock: clock.until(_linear_steps(clock)))
    return dataclasses.replace(linear, stages=[first, Stage(learners, lambda clock: clock.since(_linear_steps(clock)))])


def automatic_flow_recipe(plan: Plan, linear: Recipe) -> Recipe:
    return _then(linear, [FlowWhitening(plan), *trajectory_learners(plan), *watchers(plan)], plan.has_curved_map)


def paper_flow_recipe(plan: Plan, linear: Recipe) -> Recipe:
    return _then(linear, [FlowSpeedMeasure(plan), *watchers(plan)], plan.has_curved_map)


def paper_hierarchy_recipe(plan: Plan, linear: Recipe) -> Recipe:
    fit = HierarchyFit(is_forced=True, starts_with_one=True)
    learners = [FixedStepSize(plan.target_accept_prob), Recording(), fit, *watchers(plan)]
    return _then(linear, learners, plan.has_curved_map)
