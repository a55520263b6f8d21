"""One step of the sampler on flat arrays: a trajectory, the Metropolis test and, in warm-up, learning."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._arrays import column, select, shaped_like
from entropy_hmc._learners import stragglers, trajectory_length
from entropy_hmc._learners.learner import learn_flow, learn_linear
from entropy_hmc._learners.schedule import Clock
from entropy_hmc._learners.state import Adaptation, Plan, Transition
from entropy_hmc._learning import Learning
from entropy_hmc._maps.base import Chart, LinearChart
from entropy_hmc._maps.flow import Flow, FlowChart
from entropy_hmc._target import Point, Target
from entropy_hmc._transitions.dynamics import integrate, metropolis_test
from entropy_hmc._transitions.noise import draw_noise


class Step(NamedTuple):
    transition: Transition
    adaptation: Adaptation
    is_capped: tf.Tensor
    was_adapting: tf.Tensor
    is_rescued: tf.Tensor
    skipped_updates: tf.Tensor


def chart_at(plan: Plan, learning: Learning, position: tf.Tensor) -> Chart:
    if not learning.flow:
        return LinearChart(learning.factor, learning.centre, position)
    flow = plan.preconditioner if isinstance(plan.preconditioner, Flow) else Flow()
    return FlowChart(flow, learning.flow, learning.factor, learning.centre, position)


def _learn_if_due(
    learn: Callable[[Plan, Clock, Adaptation, Transition], tuple[Adaptation, tf.Tensor]],
    plan: Plan,
    clock: Clock,
    adaptation: Adaptation,
    transition: Transition,
) -> tuple[Adaptation, tf.Tensor]:
    # A loop of at most one round: unlike `tf.cond`, it does not copy the learner's state when it is skipped.
    def once(_: tf.Tensor, state: Adaptation, skipped: tf.Tensor) -> tuple[tf.Tensor, Adaptation, tf.Tensor]:
        # Copies, so that what they compute on demand is computed inside the loop, and so not in a frozen step.
        learnt = learn(plan, clock.renewed(), state, dataclasses.replace(transition))
        return tf.constant(False), *shaped_like(learnt, (state, skipped))

    _, *learnt = tf.while_loop(lambda due, *_: due, once, (clock.is_adapting, adaptation, tf.constant(0)))
    # Without an operation in between, XLA parses the whole loop anew for each output that an enclosing loop carries.
    adaptation, skipped = tf.nest.map_structure(lambda x: tf.ensure_shape(x, x.shape), learnt)
    return adaptation, skipped


def take_step(plan: Plan, target: Target, point: Point, adaptation: Adaptation, seed: tf.Tensor) -> Step:
    learning = adaptation.learning
    whole = Clock(adaptation.step, plan.num_adaptation_steps, point.position.dtype, adaptation.workings.arrival.delay)
    clock, flow_clock = whole.flow_stages() if learning.flow else (whole, None)
    may_adapt = tf.get_static_value(plan.num_adaptation_steps) != 0
    helped = adaptation.workings.stragglers.only_if(clock.is_adapting)
    step_scale = helped.step_scale
    noise = draw_noise(seed, point.position)

    is_fixed = plan.num_leapfrog_steps is not None
    if is_fixed:
        step_size, num_steps, is_capped = column(learning.step_size), plan.num_leapfrog_steps, tf.constant(False)
    else:
        cap = trajectory_length.step_cap(clock, plan.max_leapfrog_steps)
        step_size, num_steps, wanted = trajectory_length.plan_trajectory(
            learning.trajectory_length, learning.step_size, noise.jitter(), cap
        )
        step_size = column(step_size) * trajectory_length.cautious_steps(noise.caution(), num_steps, learning.frequency)
        is_capped = (wanted > cap) & (num_steps == plan.max_leapfrog_steps)

    rescues = plan.rescue_chains and may_adapt
    start = stragglers.starting_point(point, helped.donor) if rescues else point
    chart = chart_at(plan, learning, start.position)
    trajectory = integrate(
        target,
        chart,
        start,
        noise.velocity(),
        step_size * step_scale,
        num_steps,
        frequency=None if is_fixed else learning.frequency,
        keep_middle=whole.is_adapting if is_fixed and may_adapt else None,
    )
    if plan.settings.guided_start and may_adapt:
        trajectory = stragglers.without_rounding(trajectory, clock)
    is_accepted = metropolis_test(trajectory, noise.accept())
    if rescues:
        is_accepted = stragglers.settle_rescues(trajectory, is_accepted, helped.donor)
    transition = Transition(
        target,
        chart,
        noise.roulette(),
        trajectory,
        step_scale,
        is_accepted,
        select(is_accepted, trajectory.end.point, point),
    )

    skipped = tf.constant(0)
    if may_adapt:
        adaptation, skipped = _learn_if_due(learn_linear, plan, clock, adaptation, transition)
    if may_adapt and flow_clock is not None:
        adaptation, also_skipped = _learn_if_due(learn_flow, plan, flow_clock, adaptation, transition)
        skipped += also_skipped
    learning = plan.with_true_length(adaptation.learning)
    adaptation = adaptation._replace(step=adaptation.step + 1, num_steps=plan.num_adaptation_steps, learning=learning)
    return Step(transition, adaptation, is_capped, whole.is_adapting, is_accepted & (helped.donor >= 0), skipped)
