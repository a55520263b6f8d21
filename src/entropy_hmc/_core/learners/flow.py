"""Adam on the weights of a flow, with its linear map and its centre held fixed."""

import dataclasses
from typing import Any

import tensorflow as tf

from entropy_hmc._core.arrays import finite_or_zero, is_finite, mean_square, row_count
from entropy_hmc._core.learners import flow_gradient
from entropy_hmc._core.learners.adam import adam_step, initial_adam
from entropy_hmc._core.learners.ascent import probe_point, unless_broken, with_entropy
from entropy_hmc._core.learners.base import Learner, TransitionInfo
from entropy_hmc._core.learners.entropy import CURVATURE_WEIGHT, Series, draw_num_products, penalty, roulette
from entropy_hmc._core.learners.multipliers import initial_multipliers, path_weights, update_multipliers
from entropy_hmc._core.learners.objectives import PathWeights
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.learners.step_size import FixedStepSize
from entropy_hmc._core.learners.whitening import is_probe_due
from entropy_hmc._core.maps.couplings import Couplings
from entropy_hmc._core.maps.flow import FlowTransform
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.schedule import FULL_RATE_END
from entropy_hmc._core.target import Point
from entropy_hmc._core.transitions.noise import rademacher

# A network's weights have no natural unit, and hundreds of them act on each output, so Adam is run more gently here.
_LEARNING_RATE = 8e-3
_LEARNING_RATE_DECAY = 0.1
_ADAM = {"beta_1": 0.9, "beta_2": 0.99, "epsilon": 1e-6}
# The last scale and shift are in whitened units, and have far to go on a curved target.
_OUTER_PACE = 4.0
# With automatic trajectories the roulette's gradient has this weight beside the Fisher divergence's, while the rate is
# full. No control variate is known for a flow, so its noise would otherwise set how well the tails are fitted.
_ENTROPY_WEIGHT = 0.1
# A chain whose Fisher divergence is beyond this counts for less.
_MAX_FISHER = 3.0


def _influence(x: tf.Tensor, limit: float) -> tf.Tensor:
    """For each chain, what brings a vector within the limit. Zero for one that is not finite."""
    size = tf.sqrt(mean_square(x))
    return tf.where(is_finite(size), 1 / tf.maximum(size / limit, 1.0), tf.zeros((), x.dtype))


def _fisher_weight(info: TransitionInfo) -> tf.Tensor:
    return _influence(info.whitened.force - info.whitened.position, _MAX_FISHER) ** 2


class _Curvature:
    """The roulette's series under a flow, and the gradients that follow from it."""

    def __init__(self, plan: Plan, info: TransitionInfo, is_due: tf.Tensor) -> None:
        assert isinstance(info.transform, FlowTransform)
        self.transform, self.is_due, self._point = info.transform, is_due, probe_point(info)
        self._probe = rademacher(info.trajectory.start.velocity)
        count = tf.where(is_due, draw_num_products(info.roulette, plan.settings), 0)
        product = flow_gradient.latent_product(info.target, self.transform, self._point)
        self.series: Series = roulette(product, self._probe, count, plan.settings, num_images=2)
        self._influence = _influence(2 * CURVATURE_WEIGHT * self.series.of_resolvent[0], plan.settings.max_influence)

    def gradient(self, entropy: tf.Tensor | float, eigenvalue: tf.Tensor | None, fisher: tf.Tensor | None) -> Any:
        """Of the sum of the three with these weights."""
        weights = entropy * self._influence, eigenvalue, fisher
        return flow_gradient.local_gradient(self.transform, self._point, self._probe, self.series, *weights)


@dataclasses.dataclass(frozen=True)
class FlowWhitening(Learner):
    """For jittered trajectories: down the Fisher divergence, and at first up the entropy."""

    plan: Plan

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        return state.with_learner_state(
            flow_adam=initial_adam(tf.nest.map_structure(tf.zeros_like, state.learning.flow))
        )

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        clock = info.clock
        curvature = _Curvature(self.plan, info, is_probe_due(clock) & ~clock.has_reached(FULL_RATE_END))
        entropy_weight = _ENTROPY_WEIGHT * tf.cast(curvature.is_due, clock.dtype)
        return self._ascend(state, info, curvature, [curvature.gradient(entropy_weight, None, _fisher_weight(info))])

    def _ascend(
        self, state: Adaptation, info: TransitionInfo, curvature: _Curvature, gradients: list[Any]
    ) -> Adaptation:
        clock, old = info.clock, (state.learning.flow, state.workings.flow_adam)
        gradient = tf.nest.map_structure(lambda *parts: sum(parts) / row_count(info.point.position), *gradients)
        first_rate = _LEARNING_RATE if self.plan.learning_rate is None else self.plan.learning_rate
        decay = max(self.plan.settings.learning_rate_decay, _LEARNING_RATE_DECAY)
        # A flow that has been trained goes on at the rate at which it stopped.
        rate = clock.decayed(first_rate * decay, 1.0) if self.plan.has_curved_map else clock.decayed(first_rate, decay)
        step, adam = adam_step(old[1], gradient, tf.cast(clock.step + 1, clock.dtype), rate, **_ADAM)
        if isinstance(step, Couplings):
            step = step._replace(log_scale=_OUTER_PACE * step.log_scale, shift=_OUTER_PACE * step.shift)
        state = with_entropy(state, curvature.series, curvature.is_due, info.trajectory.start.log_jacobian)
        state, weights, adam = unless_broken(state, (tf.nest.map_structure(tf.add, old[0], step), adam), old)
        return state.with_learning(flow=weights).with_learner_state(flow_adam=adam)


@dataclasses.dataclass(frozen=True)
class FlowSpeedMeasure(FlowWhitening):
    """For a fixed L: the paper's objective, or a rival.

    MALA's entropy has no curvature in it, and a flow can raise it without bound around the chains, until none moves.
    So MALA descends the Fisher divergence instead, and acceptance steers its step.
    """

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        multipliers = initial_multipliers(state.learning.step_size, self.plan.settings)
        return super().begin(state, point).with_learner_state(multipliers=multipliers)

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        plan, trajectory, multipliers = self.plan, info.trajectory, state.workings.multipliers
        curvature = _Curvature(plan, info, (trajectory.num_steps > 1) & plan.objective.has_entropy)
        is_mala = ~curvature.is_due & plan.objective.has_entropy
        series, share = curvature.series, tf.cast(~is_mala, info.clock.dtype)
        weights = PathWeights(*(share * weight for weight in path_weights(plan, trajectory, multipliers)))
        gradients = [
            flow_gradient.path_gradient(info.target, curvature.transform, trajectory, weights, plan.exact_gradients)
        ]
        if plan.objective.has_entropy:
            slope = -multipliers.gamma[..., None] * penalty(series.eigenvalue, plan.settings.eigenvalue_threshold)[1]
            size = slope[..., None] * series.of_direction[0] / series.direction.shape[-1]
            slope = finite_or_zero(slope * _influence(size, plan.settings.max_influence))
            gradients.append(curvature.gradient(share, share * slope, (1 - share) * _fisher_weight(info)))
            steered = FixedStepSize(plan.target_accept_prob).update(state, info).learning.step_size
            state = state.with_learning(step_size=tf.where(is_mala, steered, state.learning.step_size))
        state = self._ascend(state, info, curvature, gradients)
        return state.with_learner_state(multipliers=update_multipliers(multipliers, info, series.eigenvalue, plan))
