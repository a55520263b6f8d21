"""Notice when chains reach the typical set late, since the factor can be learnt only from there."""

import dataclasses
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.learners.base import Learner, TransitionInfo
from entropy_hmc._core.learners.state import Adaptation
from entropy_hmc._core.target import Point


class Arrival(NamedTuple):
    level: tf.Tensor  # the chains' median potential when they were last in the transient
    delay: tf.Tensor  # the share of the rates' decay that was spent waiting for that


def unwatched(zero: tf.Tensor) -> Arrival:
    """No potential is below this level, so the chains are never taken to be in the transient."""
    return Arrival(zero + zero.dtype.min, zero)


@dataclasses.dataclass(frozen=True)
class ArrivalWatch(Learner):
    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        zero = tf.zeros_like(state.learning.step_size)
        return state.with_learner_state(arrival=Arrival(zero + zero.dtype.max, zero))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        level, delay = state.workings.arrival
        level = tf.where(info.is_transient, info.ranking.median[..., 0], level)
        delay = tf.where(info.is_transient, tf.maximum(info.clock.delay_from_here(), delay), delay)
        return state.with_learner_state(arrival=Arrival(level, delay))
