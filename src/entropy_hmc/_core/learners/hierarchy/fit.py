"""Start a hierarchical map once the draws show drivers, train it, and take it up if it beats the linear map."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import all_finite, blend, column, leading, repeated, row, select
from entropy_hmc._core.learners.adam import AdamState
from entropy_hmc._core.learners.base import Learner, TransitionInfo, Whitened
from entropy_hmc._core.learners.hierarchy.descent import descend, initial_optimiser, with_drivers
from entropy_hmc._core.learners.hierarchy.survey import find_drivers
from entropy_hmc._core.learners.history import History, rows_per_step
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.learners.step_size import MAX_FISHER, initial_length_state
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.schedule import CHOICES, DRIVER_SEARCHES, MEMORY
from entropy_hmc._core.target import Point
from entropy_hmc._core.transitions.proposals import QUARTER_PERIOD

# Steps of Adam in each step of warm-up, and stored draws in each of those.
_ROUNDS, _BATCH = 2, 48
# Consecutive multiples of this prime, modulo the number of rows, are spread evenly over them.
_STRIDE = 37
# The rate falls this far. A centred neck magnifies what noise is left in the weights by one over the scale.
_RATE_DECAY = 0.01
# The map is taken up if its Fisher divergence on new draws is below this share of the linear map's, and dropped once
# above that.
_ADVANTAGE = 0.7
# The factor's columns for the drivers are aligned with their axes this much more firmly than the others.
_DRIVER_WEIGHT = 30.0


class Fitting(NamedTuple):
    adam: AdamState
    count: tf.Tensor  # of Adam's steps, for each group; below zero until its map has been started
    misfits: tf.Tensor  # [*groups, 2]: moving averages on new draws, of this map and of the linear one


Pair = tuple[Hierarchy, Fitting]


@dataclasses.dataclass(frozen=True)
class HierarchyFit(Learner):
    is_forced: bool  # whether the map is used even if it is no better
    # Whether the map starts from its strongest driver alone. A fixed L crosses a funnel so slowly that the effects pass
    # for drivers too, and a driver is never modulated. Later searches see the draws of a better map.
    starts_with_one: bool = False
    has_funnels: bool = True  # or whether sites have removed them

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        hierarchy = state.learning.hierarchy
        misfits = tf.stack([1 - hierarchy.is_used, tf.ones_like(hierarchy.is_used)], -1)
        return state.with_learner_state(hierarchy=Fitting(initial_optimiser(hierarchy), hierarchy.is_used - 1, misfits))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        clock, pair = info.clock, (state.learning.hierarchy, state.workings.hierarchy)
        is_search = functools.reduce(operator.or_, map(clock.is_at, DRIVER_SEARCHES))
        pair = repeated(is_search, lambda _, pair: self._searched(state, info, *pair), pair)

        is_training = clock.has_reached(DRIVER_SEARCHES[0]) & tf.reduce_any(pair[1].count >= 0)
        step = functools.partial(descend, pace=clock.decayed(1.0, _RATE_DECAY), has_funnels=self.has_funnels)
        hierarchy, fitting = repeated(is_training, lambda _, pair: _trained(state, info, step, pair), pair)

        own, linear = tf.unstack(fitting.misfits, axis=-1)
        was_used = hierarchy.is_used > 0
        is_better = own < tf.where(was_used, linear, _ADVANTAGE * linear)
        is_open = is_training & ~clock.has_reached(CHOICES[1])
        is_used = tf.where(is_open, (fitting.count >= 0) & (is_better | self.is_forced), was_used)
        state = state.with_learning(hierarchy=hierarchy._replace(is_used=tf.cast(is_used, clock.dtype)))
        if state.workings.length:  # It was measured in the coordinates of the other map.
            fresh = initial_length_state(tf.zeros_like(own) + QUARTER_PERIOD, info.point.position)
            fresh = fresh._replace(reach=state.workings.length.reach)
            state = state.with_learner_state(length=select(is_used != was_used, fresh, state.workings.length))
        return state.with_learner_state(hierarchy=fitting)

    def _searched(self, state: Adaptation, info: TransitionInfo, hierarchy: Hierarchy, fitting: Fitting) -> Pair:
        """With any new drivers. The first of them start the map, as a copy of the linear one."""
        replay = state.workings.replay
        drivers = find_drivers(replay, rows_per_step(info.point.position.shape[-2]), hierarchy.drivers)
        if self.starts_with_one:
            is_first = column(tf.range(drivers.shape[-2]) == 0)
            drivers = select(fitting.count < 0, tf.where(is_first, drivers, hierarchy.drivers), drivers)
        is_driver = tf.reduce_sum(drivers, -2)
        # The Fisher divergence cannot see a wall.
        has_wall = tf.reduce_any(state.workings.moments.chains[..., 2, :] > 0, -1)
        starts = (fitting.count < 0) & ((tf.reduce_any(is_driver > 0, -1) & ~has_wall) | self.is_forced)

        centre = tf.reduce_mean(replay.position, -2)
        scale = tf.sqrt(tf.reduce_mean(tf.square(replay.position - row(centre)), -2))
        scale = tf.where(scale > 0, scale, tf.ones((), scale.dtype))
        factor = state.learning.factor.scaled(1 / scale)
        if isinstance(hierarchy.factor, SquareFactor):
            factor = SquareFactor.aligned(factor, 1 + _DRIVER_WEIGHT * is_driver)
        starts &= all_finite((centre, scale, factor), starts.shape.rank)
        hierarchy = select(starts, hierarchy._replace(centre=centre, scale=scale, factor=factor), hierarchy)
        count = tf.where(starts, tf.zeros((), scale.dtype), fitting.count)
        drivers = tf.where(leading(count >= 0, drivers), drivers, hierarchy.drivers)
        return with_drivers(hierarchy, drivers), fitting._replace(count=count)


def _trained(state: Adaptation, info: TransitionInfo, step: Callable[..., Any], pair: Pair) -> Pair:
    """After one step's rounds of Adam. The first batch begins with the rows that the map has not yet seen."""
    clock, replay, linear = info.clock, state.workings.replay, state.learning
    fresh = rows_per_step(info.point.position.shape[-2])
    places = tf.range(_BATCH)

    def take_round(index: tf.Tensor, carried: tuple[Pair, tf.Tensor]) -> tuple[Pair, tf.Tensor]:
        (hierarchy, fitting), unseen = carried
        picks = ((clock.step % 2**16 * _ROUNDS + index) * _BATCH + places) * _STRIDE % replay.position.shape[-2]
        batch = replay.take(tf.where((index == 0) & (places < fresh), places, picks))
        count = tf.maximum(fitting.count, 0.0) + 1
        trained, adam, fisher = step(hierarchy, fitting.adam, batch, count)
        is_whole = (fitting.count >= 0) & all_finite((trained.factor, adam.mean_square), count.shape.rank)
        better = select(is_whole, (trained, fitting._replace(adam=adam, count=count)), (hierarchy, fitting))
        return better, tf.where(index == 0, fisher[..., :fresh], unseen)

    new = History(*(rows[..., :fresh, :] for rows in replay))
    z, force = linear.factor.solve(new.position - row(linear.centre)), linear.factor.apply_transpose(new.gradient)
    linear_fisher = Whitened.of(z, force).fisher
    (hierarchy, fitting), fisher = repeated(_ROUNDS, take_round, (pair, linear_fisher))
    if isinstance(hierarchy.factor, SquareFactor):
        hierarchy = hierarchy._replace(factor=hierarchy.factor.repaired(is_due=clock.step + 1 == clock.total))
    misfits = tf.reduce_mean(tf.minimum(tf.stack([fisher, linear_fisher], -2), MAX_FISHER), -1)
    # At first a plain mean, which soon forgets the values that it began with.
    memory = tf.maximum(1 / (fitting.count / _ROUNDS + 4), MEMORY)
    return hierarchy, fitting._replace(misfits=blend(fitting.misfits, misfits, column(memory)))
