"""Adam down the Fisher divergence |z - g̃|² of a non-linear map, at given draws and so at no cost in gradients.

Half of it is, up to a constant, the sum of two terms: minus the proposal's entropy to first order in the curvature,
|g̃|²/2 - log det J, and minus the log-likelihood of the draws under the map, |z|²/2 + log det J.
"""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import clipped, column, mean_square, repeated, select
from entropy_hmc._core.learners.ascent import AdamState, adam_step, initial_adam, unless_broken
from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.maps.flow import Couplings, FlowTransform
from entropy_hmc._core.maps.hierarchical.warp import Warp
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.schedule import GAIN_DECAY
from entropy_hmc._core.target import Point

# Many weights act on each coordinate, so Adam needs a longer memory than for a linear factor.
_ADAM = {"beta_1": 0.9, "beta_2": 0.98}
# A network's weights have no natural unit, so its rate is low. Its last scale and shift are in whitened units, and have
# far to go on a curved target.
_FLOW_RATE, _OUTER_PACE = 8e-3, 4.0
# Warps alone are fitted in so many rounds, from this rate down. What the draws leave open stays straight.
_WARP_ROUNDS, _WARP_RATE, _WARP_RIDGE = 80, 0.1, 3e-4
# No draw may end up this many times as far out as the farthest was. If the chains disagree, the least Fisher divergence
# is had by flinging some of them away.
_MAX_GROWTH = 3.0


def fisher_slope(tape: tf.GradientTape, residual: tf.Tensor, weights: Any) -> tuple[tf.Tensor, Any]:
    """From z - g̃ `[..., rows, d]` on the tape: each row's Fisher divergence, and minus the gradient of the mean loss.

    A row's loss is the logarithm of one plus its divergence, so that no draw can outweigh the rest.
    """
    known = tf.where(residual == residual, clipped(residual), tf.constant(1e15, residual.dtype))
    fisher = mean_square(known)
    cotangent = known * column(-1 / tf.cast(tf.shape(residual)[-2], known.dtype) / (1 + fisher))
    slope = tape.gradient(residual, weights, cotangent, unconnected_gradients="zero")
    return fisher, tf.nest.map_structure(tf.convert_to_tensor, slope)


def descent_step(adam: AdamState, slope: Any, count: tf.Tensor, rate: tf.Tensor, epsilon: float = 1e-6) -> Any:
    """The `count`-th step, and Adam's new state."""
    return adam_step(adam, slope, count, rate, epsilon=epsilon, **_ADAM)


@dataclasses.dataclass(frozen=True)
class FlowFit(Learner):
    """Trains the weights of a flow at the chains' positions, with its linear map and its centre held fixed."""

    plan: Plan

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        zeros = tf.nest.map_structure(tf.zeros_like, state.learning.flow)
        return state.with_learner_state(flow_adam=initial_adam(zeros))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        transform, clock, old = info.transform, info.clock, (state.learning.flow, state.workings.flow_adam)
        assert isinstance(transform, FlowTransform)
        gradient = transform.factor.apply_transpose(info.trajectory.start.point.gradient)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(transform.weights)
            z = transform.flow.inverse(transform.weights, transform.image)
            residual = z - transform.flow.linearised(transform.weights, z).pull_back(gradient)[0]
        rate = _FLOW_RATE if self.plan.learning_rate is None else self.plan.learning_rate
        decay = max(self.plan.settings.learning_rate_decay, GAIN_DECAY)
        # A flow that has been trained goes on at the rate at which it stopped.
        rate = clock.decayed(rate * decay, 1.0) if self.plan.has_curved_map else clock.decayed(rate, decay)
        _, slope = fisher_slope(tape, residual, transform.weights)
        step, adam = descent_step(old[1], slope, tf.cast(clock.step + 1, clock.dtype), rate)
        if isinstance(step, Couplings):
            step = step._replace(log_scale=_OUTER_PACE * step.log_scale, shift=_OUTER_PACE * step.shift)
        state, weights, adam = unless_broken(state, (tf.nest.map_structure(tf.add, old[0], step), adam), old)
        return state.with_learning(flow=weights).with_learner_state(flow_adam=adam)


def fit_warps(x: np.ndarray, force: np.ndarray) -> Warp:
    """For each standardised column of `[rows, k]`, with the gradient of the potential in it, a warp of its own."""
    return Warp(*_fitted_warps(x.T[..., None], force.T[..., None]).numpy()[..., 0].T)


@tf.function(input_signature=[tf.TensorSpec([None, None, 1], tf.float64)] * 2, autograph=False)
def _fitted_warps(x: tf.Tensor, force: tf.Tensor) -> tf.Tensor:
    """Each column is a group of one dimension. The linear map that comes before its warp is the best one."""

    def take_round(index: tf.Tensor, state: tuple[tf.Tensor, tf.Tensor, AdamState]) -> Any:
        sound, weights, adam = state
        with tf.GradientTape() as tape:
            tape.watch(weights)
            z, warped = Warp(*tf.unstack(weights, axis=1)).inverse(x)
            is_sound = tf.reduce_max(tf.abs(z), [1, 2]) < _MAX_GROWTH * tf.reduce_max(tf.abs(x), [1, 2])
            z, pulled = (y - tf.reduce_mean(y, 1, keepdims=True) for y in (z, force * warped.slope - warped.curvature))
            sizes = [tf.reduce_mean(tf.abs(y), 1, keepdims=True) for y in (z, pulled)]
            scale = tf.sqrt(sizes[0] / sizes[1])
            residual = z / scale - pulled * scale
        count = tf.cast(index + 1, tf.float64)
        slope = clipped(fisher_slope(tape, residual, weights)[1]) - _WARP_RIDGE * weights
        step, adam = descent_step(adam, slope, count, _WARP_RATE * (1 - count / _WARP_ROUNDS))
        sound = select(is_sound, weights, sound)
        return sound, sound + step, adam

    zeros = tf.repeat(tf.zeros_like(x[:, :1]), len(Warp._fields), 1)
    zeros = tf.ensure_shape(zeros, [None, len(Warp._fields), 1])
    return repeated(_WARP_ROUNDS, take_round, (zeros, zeros, initial_adam(zeros)))[0]
