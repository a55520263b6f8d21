"""Notice when chains reach the typical set late, since the factor can be learnt only from there."""

from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._learners.schedule import LATE_DELAY, Clock
from entropy_hmc._learners.stragglers import Ranking, region_gap


class Arrival(NamedTuple):
    level: tf.Tensor  # the chains' median potential when they were last seen to travel
    delay: tf.Tensor  # the share of the rates' decay that was spent waiting for that

    @property
    def is_late(self) -> tf.Tensor:
        """Whether the chains of any group still travelled in the steps by which warm-up is judged."""
        return tf.reduce_any(self.delay > LATE_DELAY)


def initial_arrival(zero: tf.Tensor) -> Arrival:
    return Arrival(zero + zero.dtype.max, zero)


def update_arrival(arrival: Arrival, clock: Clock, ranking: Ranking, dim: int) -> tuple[Arrival, Clock]:
    """Also tells the clock who travels: groups whose potential has fallen by more than even a hierarchy's varies."""
    median = ranking.median[..., 0]
    travels = median < arrival.level - region_gap(dim)
    level, delay = tf.where(travels, median, arrival.level), tf.where(travels, clock.delay_from_here(), arrival.delay)
    return Arrival(level, delay), clock.with_travel(travels)
