"""How the default method learns a linear map: the factor from the entropy and the Fisher divergence, and the centre."""

import dataclasses

import tensorflow as tf

from entropy_hmc._core.arrays import blend, clipped, column, mean_square, row_count
from entropy_hmc._core.learners.ascent import ascend_factor, initial_adam, probe_factor, with_entropy
from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.learners.entropy import entropy_gradient, spread_gradient
from entropy_hmc._core.maps.base import OuterProducts
from entropy_hmc._core.outliers import FAR
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.proposals import rademacher
from entropy_hmc._core.schedule import FIRST_GAIN, PROBE_THINNING, Clock
from entropy_hmc._core.target import Point

# Probes cost more gradients than a short trajectory. As the free signal takes over, they are this many steps apart.
_PROBE_INTERVALS = (4, 16)
# The first scale is a guess, and is kept in this range. Raw units give huge gradients, and a mode gives tiny ones.
_FIRST_SCALE_RANGE = (1e-10, 1e6)


def is_probe_due(clock: Clock) -> tf.Tensor:
    interval = tf.where(clock.has_reached(PROBE_THINNING[1]), _PROBE_INTERVALS[1], _PROBE_INTERVALS[0])
    is_thinned = clock.has_reached(PROBE_THINNING[0]) & tf.reduce_all(clock.is_past_transient)
    return ~is_thinned | (clock.step % interval == 0)


def _unshared(vectors: tf.Tensor) -> tf.Tensor:
    """Less their mean over chains, if there are several. In the typical set that is noise.

    On the way there it is the slope that all descend. Taken for curvature, it would shrink C just where they must go.
    """
    return vectors - tf.minimum(row_count(vectors) - 1, 1) * tf.reduce_mean(vectors, -2, keepdims=True)


@dataclasses.dataclass(frozen=True)
class Whitening(Learner):
    """Adam on the factor, up the proposal's entropy and down the Fisher divergence |z - g̃|²."""

    plan: Plan

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        return state.with_learner_state(adam=initial_adam(state.learning.factor.zero_step()))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        settings, is_due = self.plan.settings, is_probe_due(info.clock)
        probe = rademacher(info.trajectory.start.velocity)
        series = probe_factor(info, probe, is_due, settings)
        identity = row_count(probe) * tf.cast(is_due & (not settings.control_variate), probe.dtype)
        entropy = OuterProducts(entropy_gradient(series, probe, settings), probe, identity)

        spread = spread_gradient(info.linear.position, info.linear.force, settings.max_influence)
        # Weighted by the chance of leaving it, each position counts once, however long its chain stays there.
        weight = column(column(tf.cast(info.clock.is_past_transient, probe.dtype)) * info.accept_prob)
        terms = entropy.join(spread._replace(left=weight * spread.left, right=_unshared(spread.right)))
        return ascend_factor(with_entropy(state, series, is_due), info, self.plan, terms)


@dataclasses.dataclass(frozen=True)
class Centre(Learner):
    """A moving average of q - CCᵀ∇U, which has the mean of q, and no noise at all on a whitened Gaussian."""

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        learning, clock = info.before.learning, info.clock
        start, force = info.trajectory.start.point, info.linear.force
        # An outlier chain's force is huge and its Newton step means little. Outside the support it means nothing.
        is_possible = tf.cast(tf.math.is_finite(start.potential), force.dtype)
        weights = is_possible / tf.maximum(mean_square(clipped(force)) / FAR**2, 1.0)
        weights = column(weights / tf.reduce_sum(weights, -1, keepdims=True))
        mean = tf.reduce_sum(weights * (start.position - learning.factor.apply(force)), -2)
        averaged = blend(learning.centre, mean, column(clock.decayed(FIRST_GAIN)))
        updated = tf.where(column(clock.is_past_transient), averaged, mean)
        return state.with_learning(centre=tf.where(tf.math.is_finite(updated), updated, learning.centre))


@dataclasses.dataclass(frozen=True)
class FirstScale(Learner):
    """After the first step, moves to the nominal step size, and makes up for that in the factor.

    The scale is the user's step size, or else comes from the gradient. The first step itself is left alone, so that a
    host that bootstraps before each step gets an exact kernel.
    """

    plan: Plan

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        gradient, is_first = info.trajectory.start.point.gradient, info.clock.is_first
        nominal, ones = self.plan.nominal_step_size(gradient.dtype), tf.ones_like(state.learning.centre)
        if self.plan.has_step_size or not self.plan.settings.guided_start:
            scale = column(info.before.learning.step_size / nominal)
        else:
            is_known = tf.cast(gradient != 0, gradient.dtype)
            log_size = tf.reduce_sum(tf.math.xlogy(is_known, tf.maximum(gradient, -gradient)), -2)
            count = tf.maximum(tf.reduce_sum(is_known, -2), 1.0)
            scale = tf.clip_by_value(tf.exp(-0.5 * log_size / count), *_FIRST_SCALE_RANGE)
        return state.with_learning(
            factor=state.learning.factor.scaled(tf.where(is_first, scale, ones)),
            step_size=tf.where(is_first, nominal, state.learning.step_size),
        )
