"""One step of Adam on the linear factor."""

from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._arrays import bounded, column, mean_square, row_count, select
from entropy_hmc._learners import entropy
from entropy_hmc._learners.adam import AdamState, adam_step
from entropy_hmc._learners.objectives import Multipliers, PathWeights
from entropy_hmc._learners.path_gradient import LinearSensitivity, adjoint_sweep, bound_influence, fast_path_gradient
from entropy_hmc._learners.roulette import Series, draw_num_products, roulette
from entropy_hmc._learners.schedule import PROBE_THINNING, Clock
from entropy_hmc._learners.state import Plan, Transition
from entropy_hmc._maps.base import Factor, OuterProducts, outer
from entropy_hmc._transitions.dynamics import Trajectory, Waypoint
from entropy_hmc._transitions.noise import rademacher

# At this rate a scale that is wrong by a factor of 10,000 is right in 60 steps.
_LEARNING_RATE = 0.15
# Probes cost more gradients than a short trajectory. As the free signal takes over, they are this many steps apart.
_PROBE_INTERVALS = (4, 16)


class Update(NamedTuple):
    parameters: Any  # a factor, or the weights of a flow
    adam: AdamState
    series: Series
    has_probed: tf.Tensor


def probe_point(transition: Transition) -> Waypoint:
    """Where the Hessian is probed: the midpoint, as in the paper, unless the trajectory diverged."""
    trajectory, start = transition.trajectory, transition.trajectory.start
    if trajectory.middle is None:
        return Waypoint(start.shift, start.point.position, start.point.gradient)
    shift, gradient = select(trajectory.has_divergence, (start.shift, start.point.gradient), trajectory.middle)
    return Waypoint(shift, transition.chart.position(shift), gradient)


def wants_probe(plan: Plan, clock: Clock) -> tf.Tensor:
    if not plan.objective.has_entropy:
        return tf.constant(False)
    if plan.num_leapfrog_steps is not None:
        return plan.num_leapfrog_steps > 1  # D_L is zero for MALA
    interval = tf.where(clock.has_reached(PROBE_THINNING[1]), _PROBE_INTERVALS[1], _PROBE_INTERVALS[0])
    is_thinned = clock.has_reached(PROBE_THINNING[0]) & tf.reduce_all(clock.has_arrived)
    return ~is_thinned | (clock.step % interval == 0)


def bounded_path_weights(plan: Plan, trajectory: Trajectory, multipliers: Multipliers) -> PathWeights:
    weights = plan.objective.path_weights(trajectory.energy_error, trajectory.squared_jump, multipliers)
    scale = plan.objective.path_scale(multipliers)[..., None]
    return PathWeights(*(scale * w for w in bound_influence(trajectory, weights, plan.settings.max_influence)))


def _entropy_terms(plan: Plan, series: Series, probe: tf.Tensor, has_probed: tf.Tensor) -> OuterProducts:
    """The entropy's gradient summed over chains. Where nothing stands in for its I, that is added exactly."""
    is_exact = ~has_probed if plan.num_leapfrog_steps is not None else tf.constant(False)
    if not plan.settings.control_variate:
        is_exact |= has_probed
    identity = row_count(probe) * tf.cast(is_exact, probe.dtype)
    return OuterProducts(entropy.entropy_gradient(series, probe, plan.settings), probe, identity)


def _retreat(plan: Plan, trajectory: Trajectory, multipliers: Multipliers) -> OuterProducts:
    """A trajectory that blew up shows that the factor is too large, and its last force shows in which direction."""
    force = bounded(trajectory.end.force, 1.0)
    has_blown_up = mean_square(force) > 0.99
    direction = select(has_blown_up, force, trajectory.start.velocity)
    has_failed = tf.cast(trajectory.energy_error > plan.objective.max_energy_error, force.dtype)
    weight = (1 + plan.objective.path_scale(multipliers))[..., None] * has_failed
    return outer(-weight[..., None] * direction, direction)


def update_factor(
    plan: Plan,
    clock: Clock,
    factor: Factor,
    adam: AdamState,
    multipliers: Multipliers,
    transition: Transition,
    mask: Any = None,
) -> Update:
    """Ascend the objective. `mask`, if given, multiplies the step."""
    settings, target, trajectory = plan.settings, transition.target, transition.trajectory
    probe, point = rademacher(trajectory.start.velocity), probe_point(transition)

    def product(x: tf.Tensor) -> tuple[tf.Tensor]:
        return (factor.apply_transpose(target.hessian_product(point.position, point.gradient, factor.apply(x))),)

    has_probed = wants_probe(plan, clock)
    num_products = tf.where(has_probed, draw_num_products(transition.roulette, settings), 0)
    series = roulette(product, probe, num_products, settings)

    exact = unit = None
    if plan.num_leapfrog_steps is None:
        spread = entropy.spread_gradient(transition.chart.origin, trajectory.start.force, settings.max_influence)
        # Weighted by the chance of leaving it, each position counts once, however long its chain stays there.
        weight = column(column(tf.cast(clock.has_arrived, probe.dtype)) * transition.accept_prob)
        terms = _entropy_terms(plan, series, probe, has_probed).join(spread._replace(left=weight * spread.left))
    else:
        terms = _retreat(plan, trajectory, multipliers)
        if plan.objective.has_entropy:
            terms = terms.join(_entropy_terms(plan, series, probe, has_probed))
            terms = terms.join(entropy.penalty_gradient(series, multipliers.gamma, settings))
        weights = bounded_path_weights(plan, trajectory, multipliers)
        unit = plan.objective.path_scale(multipliers)
        if plan.exact_gradients:
            sensitivity = LinearSensitivity(target, factor, lambda more: factor.project(more._replace(unit=unit))[0])
            _, exact = adjoint_sweep(target, transition.chart, sensitivity, trajectory, weights)
        else:
            terms = terms.join(fast_path_gradient(factor, trajectory, weights))

    gradient, take = factor.project(terms._replace(unit=unit))
    if exact is not None:
        gradient = tf.nest.map_structure(tf.add, gradient, exact)
    gradient = tf.nest.map_structure(lambda g: g / row_count(probe), gradient)
    first_rate = _LEARNING_RATE if plan.learning_rate is None else plan.learning_rate
    step, adam = adam_step(
        adam,
        gradient,
        tf.cast(clock.step + 1, probe.dtype),
        clock.decayed(first_rate, settings.learning_rate_decay),
        settings.adam_beta_1,
        settings.adam_beta_2,
        settings.adam_epsilon,
    )
    return Update(take(step if mask is None else step * mask), adam, series, has_probed)
