"""One step of warm-up: everything that is learnt from a transition, in order."""

from typing import Any

import tensorflow as tf

from entropy_hmc._arrays import all_finite, column, exp, is_finite, leading, mean_square, select, tamed
from entropy_hmc._learners import controllers, moments, stragglers, trajectory_length
from entropy_hmc._learners.adam import AdamState, initial_adam
from entropy_hmc._learners.arrival import initial_arrival, update_arrival
from entropy_hmc._learners.factor_update import Update, update_factor
from entropy_hmc._learners.flow_update import update_flow
from entropy_hmc._learners.schedule import DAMPING_START, STRUCTURE_CHOICE, Clock
from entropy_hmc._learners.state import Adaptation, Plan, Transition, Workings
from entropy_hmc._learning import Learning
from entropy_hmc._maps.cholesky import CholeskyFactor, on_diagonal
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
        arrival=initial_arrival(zero),
    )
    total = plan.num_adaptation_steps
    return Adaptation(tf.constant(0), total, learning, total == 0, zero, zero, workings)


def _first_scale(plan: Plan, learning: Learning, start: Point) -> tf.Tensor:
    """What makes up for the move to the nominal step size: the user's step size, or scales from the gradient."""
    if plan.has_step_size or not plan.settings.guided_start:
        return column(learning.step_size / nominal_step_size(plan, start.gradient.dtype))
    is_known = tf.cast(start.gradient != 0, start.gradient.dtype)
    log_size = tf.reduce_sum(tf.math.xlogy(is_known, tf.maximum(start.gradient, -start.gradient)), -2)
    return tf.clip_by_value(exp(-0.5 * log_size / tf.maximum(tf.reduce_sum(is_known, -2), 1.0)), *_FIRST_SCALE_RANGE)


def _chooses_structure(plan: Plan, learning: Learning) -> bool:
    return plan.preconditioner is None and isinstance(learning.factor, CholeskyFactor) and not learning.flow


def _with_structure_chosen(clock: Clock, learning: Learning, seen: moments.Summary) -> tuple[Learning, tf.Tensor]:
    """Drop the dense factor if the best diagonal one would have fitted the same draws better, and give its scale."""
    scale, misfit = moments.best_diagonal(seen)
    bar = tf.minimum(_DIAGONAL_ADVANTAGE * tf.reduce_mean(seen.misfit, -1), _MAX_DIAGONAL_MISFIT)
    drops = (clock.step == clock.step_at(STRUCTURE_CHOICE)) & (seen.count > _MIN_STEPS_TO_CHOOSE) & (misfit < bar)
    identity = tf.cast(on_diagonal(scale.shape[-1]), scale.dtype)
    factor = CholeskyFactor(*(tf.where(leading(drops, x), identity, x) for x in learning.factor))
    learning = learning._replace(factor=factor, is_diagonal=learning.is_diagonal | drops)
    return learning, select(drops, scale, tf.ones((), scale.dtype))


def _diagnosed(state: Adaptation, update: Update, log_jacobian: tf.Tensor) -> Adaptation:
    """Record the entropy and the eigenvalue, as means over the chains whose probes were finite."""
    entropies = update.series.log_determinant + log_jacobian
    counts, zero = is_finite(entropies), tf.zeros((), entropies.dtype)
    count = tf.maximum(tf.reduce_sum(tf.cast(counts, zero.dtype), -1), 1.0)
    entropy, eigenvalue = (
        tf.reduce_sum(tf.where(counts, x, zero), -1) / count for x in (entropies, update.series.eigenvalue)
    )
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
            step_size=tf.where(clock.is_first, learning.step_size, step_size),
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
    state = state._replace(learning=learning, workings=workings)
    return _diagnosed(state, update, start.log_jacobian)


def _judged(plan: Plan, state: Adaptation, seen: moments.Summary, transition: Transition) -> Adaptation:
    is_last = state.step + 1 == plan.num_adaptation_steps
    return state._replace(is_settled=is_last & moments.is_settled(seen, transition.trajectory.start.point))


def _rescaled(plan: Plan, clock: Clock, state: Adaptation, seen: moments.Summary, transition: Transition) -> Learning:
    """The changes to the factor that do not come from its gradient. All are scales, and are applied as one."""
    learning = state.learning
    scale = tf.ones_like(learning.centre)
    if _chooses_structure(plan, learning):
        learning, scale = _with_structure_chosen(clock, learning, seen)
    if plan.num_leapfrog_steps is not None and plan.objective.has_entropy and plan.settings.learning_rate_decay < 1:
        accept_prob = transition.shared_accept_prob
        excess = controllers.excess_acceptance(accept_prob, plan.num_leapfrog_steps, plan.target_accept_prob)
        damping = controllers.damping_scale(state.workings.multipliers.beta, excess, plan.settings)
        scale = tf.where(clock.has_reached(DAMPING_START), scale * column(damping), scale)
    if not plan.has_factor:
        # The first step itself is left alone. A host that bootstraps before each step then gets an exact kernel.
        scale = tf.where(clock.is_first, _first_scale(plan, learning, transition.trajectory.start.point), scale)
        nominal = nominal_step_size(plan, scale.dtype)
        learning = learning._replace(step_size=tf.where(clock.is_first, nominal, learning.step_size))
    return learning._replace(factor=learning.factor.scaled(scale))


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
    point, arrival = transition.point, workings.arrival
    ranking = stragglers.rank_chains(point.potential)
    if not plan.changing_target:  # the potentials of different targets cannot be compared
        arrival, clock = update_arrival(arrival, clock, ranking, point.position.shape[-1])

    mask = None
    if _chooses_structure(plan, learning):
        is_learnt = on_diagonal(learning.centre.shape[-1]) | column(column(~learning.is_diagonal))
        mask = tf.cast(is_learnt, learning.centre.dtype)
    update = update_factor(plan, clock, learning.factor, workings.adam, workings.multipliers, transition, mask)
    factor, adam, skipped = _unless_broken(update, learning.factor, workings.adam, learning.step_size.shape.rank)
    centre = controllers.update_centre(learning, clock, start)

    state = _steered(plan, clock, state, transition, update)
    seen = moments.summarise(state.workings.moments)
    state = _judged(
        plan, state._replace(learning=state.learning._replace(factor=factor, centre=centre)), seen, transition
    )
    learning = _rescaled(plan, clock, state, seen, transition)

    helped = workings.stragglers
    if plan.settings.guided_start:
        accept_prob = transition.accept_prob
        helped = helped._replace(credit=stragglers.update_credit(helped, accept_prob, point.potential, ranking))
    if plan.rescue_chains:
        helped = helped._replace(donor=stragglers.choose_donors(clock, point, ranking))
    workings = state.workings._replace(adam=adam, stragglers=helped, arrival=arrival)
    return state._replace(learning=learning, is_settled=state.is_settled & ~arrival.is_late, workings=workings), skipped


def learn_flow(plan: Plan, clock: Clock, state: Adaptation, transition: Transition) -> tuple[Adaptation, tf.Tensor]:
    """The same for a flow's weights, with its linear map and its centre held fixed."""
    learning, workings = state.learning, state.workings
    update = update_flow(plan, clock, workings.flow_adam, workings.multipliers, transition)
    weights, adam, skipped = _unless_broken(update, learning.flow, workings.flow_adam, learning.step_size.shape.rank)
    state = _steered(plan, clock, state, transition, update)
    state = _judged(plan, state, moments.summarise(state.workings.moments), transition)
    return state._replace(
        learning=state.learning._replace(flow=weights), workings=state.workings._replace(flow_adam=adam)
    ), skipped
