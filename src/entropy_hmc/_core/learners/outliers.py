"""Chains that are far from the typical set: help for outliers, and a watch on when the transient ends."""

import dataclasses
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import mean_square
from entropy_hmc._core.dynamics import LARGE_ERROR, Trajectory
from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.outliers import chain_numbers, donors_of, is_low, is_stuck
from entropy_hmc._core.schedule import APPROACH_END, CHOICES, EQUILIBRIUM_START, Clock, delay_from
from entropy_hmc._core.target import Point
from entropy_hmc._machine import SUM_ULPS

# A stuck chain halves its own step. Otherwise the step grows back, and beyond one, so that a rejection or two change
# nothing.
_REGROWTH, _MULTIPLIER_RANGE = 1.5, (1e-12, 4.0)
# Between attempts, a chain whose target differs from its donor's goes on sampling its own.
_RESCUE_INTERVAL = 5
# Far out, the potential is so large that rounding alone gives energy errors. A chain is that far out if such an error
# is under this share of its squared force.
_ROUNDING_SHARE = 1e-3


class Outliers(NamedTuple):
    credit: tf.Tensor  # each chain's step multiplier, which acts only below one
    donor: tf.Tensor  # the chain whose position its next trajectory starts from, or -1 for its own

    def only_if(self, is_adapting: tf.Tensor) -> "Outliers":
        one = tf.ones((), self.credit.dtype)
        return Outliers(tf.where(is_adapting, self.credit, one), tf.where(is_adapting, self.donor, -1))

    @property
    def step_scale(self) -> tf.Tensor:
        return tf.where(self.donor < 0, tf.minimum(self.credit, 1.0), tf.ones((), self.credit.dtype))


def no_outliers(potential: tf.Tensor) -> Outliers:
    return Outliers(tf.ones_like(potential), tf.zeros_like(potential, tf.int32) - 1)


def without_rounding(trajectory: Trajectory, clock: Clock) -> Trajectory:
    """Early in warm-up, forgive errors that no shorter step would cure. They would shrink the step to nothing."""
    start, error = trajectory.start, trajectory.energy_error
    size = tf.maximum(start.point.potential, -start.point.potential)
    rounding = SUM_ULPS * float(np.finfo(error.dtype.as_numpy_dtype).eps) * size
    is_rounding = (error > 0) & (error < tf.minimum(rounding, _ROUNDING_SHARE * mean_square(start.force)))
    is_early = (clock.step > 0) & ~clock.has_reached(EQUILIBRIUM_START)
    return trajectory._replace(energy_error=tf.where(is_rounding & is_early, tf.zeros_like(error), error))


@dataclasses.dataclass(frozen=True)
class StepBackoff(Learner):
    """Lets a stuck chain shorten its own steps, if its potential is above the median.

    Steps that depend on a chain's own history bias it towards where it rejects. For a chain of low potential that is
    the neck of a funnel, and in high dimension the bias is strong enough to drag it all the way down.
    """

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        helped = state.workings.stragglers
        old = tf.where(helped.donor < 0, helped.credit, tf.ones_like(helped.credit))
        shrinks = is_stuck(info.accept_prob) & (info.point.potential > info.ranking.median)
        new = tf.clip_by_value(tf.where(shrinks, old / 2, _REGROWTH * old), *_MULTIPLIER_RANGE)
        return state.with_learner_state(stragglers=helped._replace(credit=new))


@dataclasses.dataclass(frozen=True)
class Rescue(Learner):
    """Has a low chain start its next trajectory from another. An impossible start is helped at once."""

    start: float = APPROACH_END  # the share of warm-up from which it does

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        clock, (position, potential, _) = info.clock, info.point
        is_outlier = is_low(potential, info.ranking, position.shape[-1], clock.has_reached(CHOICES[0]))
        is_due = clock.has_reached(self.start) & (clock.step % _RESCUE_INTERVAL == 0)
        is_moved = is_outlier & (is_due | ~tf.math.is_finite(potential)) & ~clock.has_reached(EQUILIBRIUM_START)
        donor = tf.where(is_moved, donors_of(is_outlier, info.ranking), -1)
        return state.with_learner_state(stragglers=state.workings.stragglers._replace(donor=donor))


def starting_point(point: Point, donor: tf.Tensor) -> Point:
    index = tf.where(donor < 0, chain_numbers(donor), donor)
    return tf.nest.map_structure(lambda x: tf.gather(x, index, batch_dims=donor.shape.rank - 1), point)


def settle_rescues(trajectory: Trajectory, is_accepted: tf.Tensor, donor: tf.Tensor) -> tf.Tensor:
    """Whether each chain moves. The end of a trajectory is evaluated under the chain's own target, which checks it."""
    return tf.where(donor >= 0, tf.square(trajectory.energy_error) < LARGE_ERROR**2, is_accepted)


class Arrival(NamedTuple):
    level: tf.Tensor  # the chains' median potential when they were last in the transient
    delay: tf.Tensor  # the share of the rates' decay that was spent waiting for that


def unwatched(zero: tf.Tensor) -> Arrival:
    """No potential is below this level, so the chains are never taken to be in the transient."""
    return Arrival(zero + zero.dtype.min, zero)


@dataclasses.dataclass(frozen=True)
class TransientWatch(Learner):
    """Notices when chains reach the typical set late, since the factor can be learnt only from there."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        zero = tf.zeros_like(state.learning.step_size)
        return state.with_learner_state(arrival=Arrival(zero + zero.dtype.max, zero))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        level, delay = state.workings.arrival
        level = tf.where(info.is_transient, info.ranking.median[..., 0], level)
        delay = tf.where(info.is_transient, tf.maximum(delay_from(info.clock.progress), delay), delay)
        return state.with_learner_state(arrival=Arrival(level, delay))
