"""One step of warm-up: everything that is learnt from a transition, in order."""

from typing import Any

import tensorflow as tf

from entropy_hmc._adaptation import controllers, moments, stragglers, trajectory_length
from entropy_hmc._adaptation.adam import AdamState, initial_adam
from entropy_hmc._adaptation.factor_update import Update, update_factor
from entropy_hmc._adaptation.flow_update import update_flow
from entropy_hmc._adaptation.schedule import DAMPING_START, STRUCTURE_CHOICE, Clock
from entropy_hmc._adaptation.state import Adaptation, Plan, Transition, Workings
from entropy_hmc._arrays import all_finite, finite_or_zero, is_finite, mean_square, select, tamed
from entropy_hmc._learning import Learning
from entropy_hmc._preconditioners.cholesky import Cholesky, CholeskyFactor
from entropy_hmc._target import Point

# The first scale is a guess, and is kept in this range. Raw units give huge gradients, and a mode gives tiny ones.
_FIRST_SCALE_RANGE = (1e-10, 1e6)
# The dense factor is still noisy when it is judged, so a diagonal one must beat it by this factor.
_DIAGONAL_ADVANTAGE = 0.9
# Noise alone never makes a dense factor worse than this. One that loses to so poor a diagonal has yet to converge.
_MAX_DIAGONAL_MISFIT = 10.0
_MIN_STEPS_TO_CHOOSE = 10


def nominal_step_size(plan: Plan, dtype: tf.DType) -> tf.Tensor:
    """The step at which the entropy is greatest when C whitens the target: √(2/(L² - 1)), or 1 if L is 1 or free."""
    if plan.num_leapfrog_steps is None:
        return tf.ones((), dtype)
    return tf.sqrt(2 / tf.maximum(tf.cast(plan.num_leapfrog_steps, dtype) ** 2 - 1, 2.0))


def initial_adaptation(plan: Plan, learning: Learning, point: Point) -> Adaptation:
    zero = tf.zeros_like(learning.step_size)
    workings = Workings(
        adam=initial_adam(learning.factor.zero_step()),
        flow_adam=initial_adam(tf.nest.map_structure(tf.zeros_like, learning.flow)),
        multipliers=controllers.initial_multipliers(zero, plan.settings),
        length=trajectory_length.initial_length_state(learning.trajectory_length, point.position),
        residual=1 - learning.frequency,
        moments=moments.initial_moments(learning.centre, point.potential),
        stragglers=stragglers.no_stragglers(point.potential),
    )
    total = plan.num_adaptation_steps
    return Adaptation(tf.constant(0), total, learning, total == 0, zero, zero, workings)


def _with_first_scale(plan: Plan, clock: Clock, learning: Learning, start: Point) -> Learning:
    """Move to the nominal step size after the first step, with a factor from the user's step size or the gradient.

    The first step itself is left alone. A host that bootstraps before each step then gets an exact kernel.
    """
    if plan.has_factor:
        return learning
    nominal = nominal_step_size(plan, start.gradient.dtype)
    scale = (learning.step_size / nominal)[..., None]
    if not plan.has_step_size and plan.settings.guided_start:
        is_known = tf.cast(start.gradient != 0, scale.dtype)
        log_size = tf.reduce_sum(tf.math.xlogy(is_known, tf.abs(start.gradient)), -2)
        scale = tf.exp(-0.5 * tf.math.divide_no_nan(log_size, tf.reduce_sum(is_known, -2)))
        scale = tf.clip_by_value(scale, *_FIRST_SCALE_RANGE)
    is_first = clock.step == 0
    return learning._replace(
        factor=learning.factor.scaled(tf.where(is_first, scale, tf.ones_like(learning.centre))),
        step_size=tf.where(is_first, nominal, learning.step_size),
    )


def _chooses_structure(plan: Plan, learning: Learning) -> bool:
    return plan.preconditioner is None and isinstance(learning.factor, CholeskyFactor) and not learning.flow


def _with_structure_chosen(clock: Clock, learning: Learning, seen: moments.Moments) -> Learning:
    """Drop the dense factor if the best diagonal one would have fitted the same draws better."""
    scale, misfit, dense_misfit = moments.best_diagonal(seen)
    is_due = (clock.steps_since(STRUCTURE_CHOICE) == 0) & (seen.count > _MIN_STEPS_TO_CHOOSE)
    drops = is_due & (misfit < tf.minimum(_DIAGONAL_ADVANTAGE * dense_misfit, _MAX_DIAGONAL_MISFIT))
    factor = select(drops, Cholesky().from_scale(scale), learning.factor)
    return learning._replace(factor=factor, is_diagonal=learning.is_diagonal | drops)


def _diagnosed(state: Adaptation, update: Update, log_jacobian: tf.Tensor) -> Adaptation:
    """Record the entropy and the eigenvalue, as means over the chains whose probes were finite."""
    values = tf.stack([update.series.log_determinant + log_jacobian, update.series.eigenvalue], -2)
    sums = tf.reduce_sum(tf.concat([finite_or_zero(values), tf.cast(is_finite(values), values.dtype)], -2), -1)
    entropy, eigenvalue = tf.unstack(tf.math.divide_no_nan(sums[..., :2], sums[..., 2:]), axis=-1)
    is_news = update.has_probed | (state.eigenvalue == 0)
    return state._replace(
        entropy=tf.where(is_news, state.learning.factor.log_determinant() + entropy, state.entropy),
        eigenvalue=tf.where(is_news, eigenvalue, state.eigenvalue),
    )


def _steered(plan: Plan, clock: Clock, state: Adaptation, transition: Transition, update: Update) -> Adaptation:
    """All that is learnt in the same way whatever the preconditioner: the controllers and the running moments."""
    learning, workings, trajectory = state.learning, state.workings, transition.trajectory
    start, position = trajectory.start, transition.chart.origin
    accept_prob, hit_wall = transition.shared_accept_prob, controllers.hits_wall(trajectory)
    misfit = mean_square(tamed(position - start.force))
    seen = moments.update_moments(workings.moments, clock, learning.centre, start.point, misfit, accept_prob, hit_wall)
    workings = workings._replace(moments=seen)
    if plan.num_leapfrog_steps is None:
        wall_rate = tf.reduce_mean(tf.cast(hit_wall, misfit.dtype), -1)
        length_state, length = trajectory_length.update_length(
            workings.length, clock, position, wall_rate, learning.frequency
        )
        residual = controllers.update_residual(workings.residual, misfit)
        step_size = controllers.update_step_size(
            learning, clock, trajectory, accept_prob, hit_wall, plan.target_accept_prob
        )
        learning = learning._replace(
            step_size=tf.where(clock.step == 0, learning.step_size, step_size),
            trajectory_length=length,
            frequency=controllers.update_frequency(learning.frequency, clock, residual),
        )
        workings = workings._replace(length=length_state, residual=residual)
    else:
        multipliers = controllers.update_multipliers(
            workings.multipliers,
            trajectory,
            accept_prob,
            update.series.eigenvalue,
            plan.target_accept_prob,
            plan.settings,
        )
        workings = workings._replace(multipliers=multipliers)
    is_settled = moments.is_settled(seen, start.point) & (state.step + 1 == plan.num_adaptation_steps)
    state = _diagnosed(state, update, start.log_jacobian)
    return state._replace(learning=learning, is_settled=is_settled, workings=workings)


def _unless_broken(
    update: Update, parameters: Any, adam: AdamState, group_rank: int
) -> tuple[Any, AdamState, tf.Tensor]:
    """The update for the groups where it is finite and the old values elsewhere, with the count of the latter."""
    is_whole = all_finite((update.parameters, update.adam.mean_square), group_rank)
    parameters, adam = select(is_whole, (update.parameters, update.adam), (parameters, adam))
    return parameters, adam, tf.reduce_sum(tf.cast(~is_whole, tf.int32))


def learn_linear(plan: Plan, clock: Clock, state: Adaptation, transition: Transition) -> tuple[Adaptation, tf.Tensor]:
    """The state after one more transition, and the number of updates that were skipped."""
    learning, workings, start = state.learning, state.workings, transition.trajectory.start
    mask = None
    if _chooses_structure(plan, learning):
        identity = tf.eye(learning.centre.shape[-1], dtype=learning.centre.dtype)
        mask = tf.where(learning.is_diagonal[..., None, None], identity, tf.ones((), identity.dtype))
    update = update_factor(plan, clock, learning.factor, workings.adam, workings.multipliers, transition, mask)
    factor, adam, skipped = _unless_broken(update, learning.factor, workings.adam, learning.step_size.shape.rank)
    centre = controllers.update_centre(learning, clock, start)

    state = _steered(plan, clock, state, transition, update)
    if plan.num_leapfrog_steps is not None and plan.objective.has_entropy and plan.settings.learning_rate_decay < 1:
        accept_prob = transition.shared_accept_prob
        excess = controllers.excess_acceptance(accept_prob, plan.num_leapfrog_steps, plan.target_accept_prob)
        scale = controllers.damping_scale(workings.multipliers.beta, excess, plan.settings)
        factor = factor.scaled(tf.where(clock.steps_since(DAMPING_START) < 0, tf.ones_like(centre), scale[..., None]))
    learning = state.learning._replace(factor=factor, centre=centre)
    if _chooses_structure(plan, learning):
        learning = _with_structure_chosen(clock, learning, state.workings.moments)
    learning = _with_first_scale(plan, clock, learning, start.point)

    helped, point = workings.stragglers, transition.point
    ranking = stragglers.rank_chains(point.potential)
    if plan.settings.guided_start:
        accept_prob = transition.trajectory.accept_prob
        helped = helped._replace(credit=stragglers.update_credit(helped, accept_prob, point.potential, ranking))
    if plan.rescue_chains:
        helped = helped._replace(donor=stragglers.choose_donors(clock, point, ranking))
    return state._replace(learning=learning, workings=state.workings._replace(adam=adam, stragglers=helped)), skipped


def learn_flow(plan: Plan, clock: Clock, state: Adaptation, transition: Transition) -> tuple[Adaptation, tf.Tensor]:
    """The same for a flow's weights, with its linear map and its centre held fixed."""
    learning, workings = state.learning, state.workings
    update = update_flow(plan, clock, workings.flow_adam, workings.multipliers, transition)
    weights, adam, skipped = _unless_broken(update, learning.flow, workings.flow_adam, learning.step_size.shape.rank)
    state = _steered(plan, clock, state, transition, update)
    return state._replace(
        learning=state.learning._replace(flow=weights), workings=state.workings._replace(flow_adam=adam)
    ), skipped
