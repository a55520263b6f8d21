"""Algorithm 1 of Hirt, Titsias and Dellaportas (2021), which a fixed `num_leapfrog_steps` selects.

Each step draws a velocity v, takes L leapfrog steps of size h under the factor C, and accepts the end with
probability a = min(1, exp(-Δ)). That is `FixedSteps`. Warm-up then takes a step up the generalised speed measure

    log a + β·(log det C + log det(I + D_L) - γ·penalty(μ))

where the log-determinants are the proposal's entropy, and μ is the largest eigenvalue of D_L. That is `SpeedMeasure`.
"""

import dataclasses
from typing import Any

import tensorflow as tf

from entropy_hmc._core.arrays import bounded, clipped, leading, mean_square, row_count, select
from entropy_hmc._core.dynamics import DIVERGENCE_THRESHOLD, Trajectory
from entropy_hmc._core.learners.ascent import Restraint, ascend_factor, initial_adam, probe_factor, with_entropy
from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.learners.entropy import entropy_gradient, penalty_gradient
from entropy_hmc._core.learners.multipliers import (
    Damping,
    Widening,
    initial_multipliers,
    path_weights,
    update_multipliers,
)
from entropy_hmc._core.learners.path_gradient import exact_path_gradient, fast_path_gradient
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.base import LinearTransform, OuterProducts, outer
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.proposals import FixedSteps, rademacher
from entropy_hmc._core.recipes.stage import Recipe, Stage, linear_helpers
from entropy_hmc._core.schedule import Clock
from entropy_hmc._core.target import Point


@dataclasses.dataclass(frozen=True)
class SpeedMeasure(Learner):
    """The learning half of Algorithm 1. The objective is divided by β, and gradients are sums of outer products."""

    plan: Plan

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        multipliers = initial_multipliers(state.learning.step_size, self.plan.settings)
        return state.with_learner_state(adam=initial_adam(state.learning.factor.zero_step()), multipliers=multipliers)

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        plan, settings, trajectory = self.plan, self.plan.settings, info.trajectory
        factor, multipliers = state.learning.factor, state.workings.multipliers
        unit = plan.objective.path_scale(multipliers)  # 1/β
        terms = _retreat(trajectory, plan.objective.max_energy_error, 1 + unit)

        # Draw a Rademacher probe ε and a truncation level N, and sum N terms of the series in D_L at the trajectory's
        # midpoint. Its last term gives the eigenvalue μ. D_L is zero for MALA, and the rivals have no entropy.
        probe, has_curvature = rademacher(trajectory.start.velocity), trajectory.num_steps > 1
        is_probed = has_curvature & plan.objective.has_entropy
        series = probe_factor(info, probe, is_probed, settings)

        # The gradients of the entropy and of the penalty. Where no control variate stands in for it, log det C adds I.
        if plan.objective.has_entropy:
            identity = row_count(probe) * tf.cast(~(has_curvature & settings.control_variate), probe.dtype)
            terms = terms.join(OuterProducts(entropy_gradient(series, probe, settings), probe, identity))
            terms = terms.join(penalty_gradient(series, multipliers.gamma, settings))

        # The gradient of log a: the paper's fast one, which holds each ∇U along the way fixed, or the exact one.
        weights, exact = path_weights(plan, trajectory, multipliers), None
        if plan.exact_gradients:

            def project(more: OuterProducts) -> Any:
                return factor.project(more._replace(unit=unit))[0]

            transform = LinearTransform(factor, state.learning.centre, trajectory.start.point.position)
            exact = exact_path_gradient(info.target, transform, trajectory, weights, project)
            exact = _clipped(exact, settings.max_influence * row_count(probe) * unit)
        else:
            terms = terms.join(fast_path_gradient(factor, trajectory, weights))

        # One step of Adam on C.
        state, restraint = with_entropy(state, series, is_probed), _restraint(plan, info, is_probed)
        state = ascend_factor(state, info, plan, terms._replace(unit=unit), exact, restraint)

        # β follows the acceptance rate, and γ grows while the penalty acts.
        return state.with_learner_state(multipliers=update_multipliers(multipliers, info, series.eigenvalue, plan))


def _clipped(gradient: Any, limit: tf.Tensor) -> Any:
    """Not in the paper. Along a chaotic trajectory the exact gradient has no bound, and one such would halt Adam."""
    return tf.nest.map_structure(
        lambda g: tf.clip_by_value(clipped(g), -leading(limit, g), leading(limit, g)), gradient
    )


def _restraint(plan: Plan, info: TransitionInfo, is_probed: tf.Tensor) -> Restraint | None:
    """Not in the paper. What MALA and the rivals need, since they never probe the curvature.

    Only a positive energy error corrects their correlations. On the way to the typical set a trajectory either loses
    energy or blows up, so those would walk at random, and throw the chains further out. The rivals also lack the
    entropy's pull on a direction that has become too short.
    """
    if tf.get_static_value(is_probed):
        return None
    is_blind = ~is_probed & ~info.clock.is_past_transient & plan.settings.guided_start
    return Restraint(is_blind, compensates_volume_loss=not plan.objective.has_entropy)


def _retreat(trajectory: Trajectory, max_energy_error: float, weight: tf.Tensor) -> OuterProducts:
    """Not in the paper. A trajectory that blew up has no gradient, but its last force shows where C is too large."""
    force = bounded(trajectory.end.force, 1.0)
    direction = select(mean_square(force) > 0.99, force, trajectory.start.velocity)
    if max_energy_error < DIVERGENCE_THRESHOLD:
        # Lesser errors are common. The velocity would shrink even coordinates that add nothing to them, without end.
        change = bounded(trajectory.end.force - trajectory.start.force, 1.0)
        direction = select(trajectory.has_divergence, direction, change)
    weights = weight[..., None] * tf.cast(trajectory.energy_error > max_energy_error, force.dtype)
    return outer(-weights[..., None] * direction, direction)


def paper_recipe(plan: Plan, learning: Learning) -> Recipe:
    def proposal(clock: Clock) -> FixedSteps:
        return FixedSteps(plan.num_leapfrog_steps, keep_middle=clock.is_adapting if plan.may_adapt else None)

    learners: list[Learner] = [SpeedMeasure(plan)]
    if plan.objective.has_entropy and plan.settings.learning_rate_decay < 1:
        learners.append(Damping(plan))
    if not plan.objective.has_entropy and plan.settings.guided_start:
        learners.append(Widening())
    return Recipe(proposal, [Stage([*learners, *linear_helpers(plan, learning)])])
