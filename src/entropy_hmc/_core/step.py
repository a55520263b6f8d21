"""One step of the sampler on flat arrays: a trajectory, the Metropolis test and, in warm-up, learning."""

from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import select
from entropy_hmc._core.dynamics import Trajectory, metropolis_test
from entropy_hmc._core.learners import outliers
from entropy_hmc._core.learners.base import Adaptation, TransitionInfo
from entropy_hmc._core.maps import transform_at
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.proposals import ProposalInputs, draw_noise
from entropy_hmc._core.recipes import choose_recipe
from entropy_hmc._core.schedule import Clock
from entropy_hmc._core.target import Point, Target


class Step(NamedTuple):
    trajectory: Trajectory
    is_accepted: tf.Tensor
    point: Point
    adaptation: Adaptation
    is_capped: tf.Tensor
    was_adapting: tf.Tensor
    is_rescued: tf.Tensor


def take_step(plan: Plan, target: Target, point: Point, state: Adaptation, seed: tf.Tensor) -> Step:
    state = state._replace(num_steps=plan.num_adaptation_steps)
    recipe, noise = choose_recipe(plan, state.learning), draw_noise(seed, point.position)
    clock = Clock(state.step, state.num_steps, point.position.dtype, state.workings.arrival.delay)
    first_clock = recipe.stages[0].span(clock)  # outlier chains and short trajectories belong to the first stage

    helped = state.workings.stragglers.only_if(first_clock.is_adapting)
    rescues, step_scale = plan.rescue_chains and plan.may_adapt, helped.step_scale
    start = outliers.starting_point(point, helped.donor) if rescues else point
    transform = transform_at(state.learning, plan.preconditioner, start.position)
    inputs = ProposalInputs(target, transform, start, state.learning, first_clock, noise, step_scale)
    trajectory, is_capped = recipe.proposal(clock).propose(inputs)
    if plan.settings.guided_start and plan.may_adapt:
        trajectory = outliers.without_rounding(trajectory, first_clock)
    is_accepted = metropolis_test(trajectory, noise.accept())
    if rescues:
        is_accepted = outliers.settle_rescues(trajectory, is_accepted, helped.donor)
    point = select(is_accepted, trajectory.end.point, point)

    info = TransitionInfo(target, clock, state, transform, trajectory, point, step_scale, noise.roulette())
    for stage in recipe.stages if plan.may_adapt else ():
        state = stage.teach(state, info)
    state = state._replace(step=state.step + 1, learning=plan.with_true_length(state.learning))
    return Step(trajectory, is_accepted, point, state, is_capped, clock.is_adapting, is_accepted & (helped.donor >= 0))
