"""One step of warm-up: everything that is learnt from a transition, in order."""

import tensorflow as tf

from entropy_hmc._adaptation import controllers, moments, stragglers, trajectory_length
from entropy_hmc._adaptation.adam import initial_adam
from entropy_hmc._adaptation.entropy import is_usable
from entropy_hmc._adaptation.factor_update import FactorUpdate, update_factor
from entropy_hmc._adaptation.schedule import STRUCTURE_CHOICE, Clock
from entropy_hmc._adaptation.state import Adaptation, Plan, Transition, Workings
from entropy_hmc._arrays import all_finite, dot, finite_or_zero, select
from entropy_hmc._learning import Learning
from entropy_hmc._preconditioners.cholesky import Cholesky, CholeskyFactor
from entropy_hmc._target import Point

# The first scale is a guess, and is kept within this factor of one.
_MAX_FIRST_SCALE = 1e6
# The dense factor is still noisy when it is judged, so a diagonal one must beat it by this factor.
_DIAGONAL_ADVANTAGE = 0.9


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
        length=trajectory_length.initial_length_state(learning.trajectory_length, learning.centre),
        residual=1 - learning.frequency,
        moments=moments.initial_moments(point.position),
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
        scale = tf.clip_by_value(scale, 1 / _MAX_FIRST_SCALE, _MAX_FIRST_SCALE)
    is_first = clock.step == 0
    return learning._replace(
        factor=learning.factor.scaled(tf.where(is_first, scale, tf.ones_like(learning.centre))),
        step_size=tf.where(is_first, nominal, learning.step_size),
    )


def _chooses_structure(plan: Plan, learning: Learning) -> bool:
    return plan.preconditioner is None and isinstance(learning.factor, CholeskyFactor)


def _with_structure_chosen(clock: Clock, learning: Learning, seen: moments.Moments) -> Learning:
    """Drop the dense factor if the best diagonal one would have fitted the same draws better."""
    scale, misfit = moments.best_diagonal(seen)
    is_better = (misfit < _DIAGONAL_ADVANTAGE * seen.misfit) & all_finite(tf.math.log(scale), misfit.shape.rank)
    drops = is_better & (clock.steps_since(STRUCTURE_CHOICE) == 0) & (seen.count > 10)
    factor = select(drops, Cholesky().from_scale(scale), learning.factor)
    return learning._replace(factor=factor, is_diagonal=learning.is_diagonal | drops)


def _diagnosed(state: Adaptation, update: FactorUpdate) -> Adaptation:
    """Record the entropy and the eigenvalue, as means over the chains whose probes were finite."""
    usable = tf.cast(is_usable(update.series), state.entropy.dtype)

    def mean(x: tf.Tensor) -> tf.Tensor:
        return finite_or_zero(dot(finite_or_zero(x), usable) / tf.reduce_sum(usable, -1))

    entropy = state.learning.factor.log_determinant() + mean(update.series.log_determinant)
    is_news = update.has_probed | (state.eigenvalue == 0)
    return state._replace(
        entropy=tf.where(is_news, entropy, state.entropy),
        eigenvalue=tf.where(is_news, mean(update.series.eigenvalue), state.eigenvalue),
    )


def learn(plan: Plan, clock: Clock, state: Adaptation, transition: Transition) -> tuple[Adaptation, tf.Tensor]:
    """The state after one more transition, and the number of groups whose update was skipped as not finite."""
    learning, workings, trajectory, point = state.learning, state.workings, transition.trajectory, transition.point
    accept_prob, hit_wall = trajectory.accept_prob, controllers.hits_wall(trajectory)
    position = learning.factor.solve(point.position - learning.centre[..., None, :])
    force = learning.factor.apply_transpose(point.gradient)

    mask = None
    if _chooses_structure(plan, learning):
        identity = tf.eye(position.shape[-1], dtype=position.dtype)
        mask = tf.where(learning.is_diagonal[..., None, None], identity, tf.ones((), position.dtype))
    update = update_factor(
        plan, clock, learning.factor, workings.adam, workings.multipliers, transition, (position, force), mask
    )
    state = _diagnosed(state, update)
    is_finite = all_finite((update.factor, update.adam), learning.step_size.shape.rank)
    factor, adam = select(is_finite, (update.factor, update.adam), (learning.factor, workings.adam))
    centre = controllers.update_centre(learning.centre, clock, point.position - learning.factor.apply(force), force)
    learning = learning._replace(factor=factor, centre=centre)

    misfit = dot(position - force, position - force)
    seen = moments.update_moments(workings.moments, clock, point, misfit, accept_prob, hit_wall)
    workings = workings._replace(adam=adam, moments=seen)
    if _chooses_structure(plan, learning):
        learning = _with_structure_chosen(clock, learning, seen)

    if plan.num_leapfrog_steps is None:
        longest = 1.5 * learning.step_size * trajectory_length.step_cap(clock, plan.max_leapfrog_steps)
        length = trajectory_length.update_length(
            workings.length, clock, trajectory, transition.chart.origin, hit_wall, longest
        )
        residual = controllers.update_residual(workings.residual, position, force)
        step_size = controllers.update_step_size(
            learning.step_size, length.length, clock, accept_prob, hit_wall, plan.target_accept_prob
        )
        learning = learning._replace(
            step_size=tf.where(clock.step == 0, learning.step_size, step_size),
            trajectory_length=length.length,
            frequency=controllers.update_frequency(learning.frequency, clock, residual),
        )
        workings = workings._replace(length=length, residual=residual)
    else:
        jump = trajectory.end.point.position - trajectory.start.point.position
        target = controllers.FIXED_LENGTH_ACCEPTANCE if plan.target_accept_prob is None else plan.target_accept_prob
        workings = workings._replace(
            multipliers=controllers.update_multipliers(
                workings.multipliers, accept_prob, dot(jump, jump), update.series.eigenvalue, target, plan.settings
            )
        )
    learning = _with_first_scale(plan, clock, learning, trajectory.start.point)

    helped = workings.stragglers
    if plan.settings.guided_start:
        helped = helped._replace(step_scale=stragglers.own_step_scale(helped, clock, accept_prob))
    if plan.rescue_chains:
        helped = helped._replace(donor=stragglers.choose_donors(clock, point))
    state = state._replace(
        learning=learning,
        is_settled=moments.is_settled(seen, point) & (clock.step + 1 == clock.total),
        workings=workings._replace(stragglers=helped),
    )
    return state, tf.reduce_sum(tf.cast(~is_finite, tf.int32))
