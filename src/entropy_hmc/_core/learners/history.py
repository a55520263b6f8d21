"""The most recent draws of the warm-up, with their gradients."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learners.base import Adaptation, Learner, TransitionInfo
from entropy_hmc._core.target import Point
from entropy_hmc._machine import MAX_BUFFER

# With ten chains that is a tenth of the default warm-up. A large state has fewer rows, down to the least.
_ROWS, _LEAST_ROWS = 480, 96
# Rows from more chains than this would crowd out all but the last few steps.
_MAX_CHAINS = 16


class History(NamedTuple):
    position: tf.Tensor  # [*groups, rows, d], the newest first
    gradient: tf.Tensor

    def take(self, rows: tf.Tensor | np.ndarray) -> "History":
        return History(*(tf.gather(x, rows, axis=x.shape.rank - 2) for x in self))


def rows_per_step(num_chains: int | None) -> int:
    return min(num_chains or _MAX_CHAINS, _MAX_CHAINS)


def rows_of(point: Point, count: int, first: tf.Tensor | int) -> History:
    rows = History(point.position, point.gradient)
    if count == point.position.shape[-2]:
        return rows
    return rows.take((first + tf.range(count)) % tf.shape(point.position)[-2])


def _first_chain(step: Any, count: int) -> Any:
    """Many chains take turns. The step wraps, so that the product fits in int32."""
    return step % 2**20 * count


def newest(info: TransitionInfo) -> History:
    """This step's rows."""
    count = rows_per_step(info.point.position.shape[-2])
    return rows_of(info.point, count, _first_chain(info.clock.step, count))


def owners(last_step: int, num_rows: int, num_chains: int) -> np.ndarray:
    """The chain of each of the newest rows."""
    count = rows_per_step(num_chains)
    age, place = np.divmod(np.arange(num_rows), count)
    return (_first_chain(last_step - age, count) + place) % num_chains


@dataclasses.dataclass(frozen=True)
class Recording(Learner):
    """Keeps draws for a hierarchical map or for sites, or for a host that may yet add either."""

    def begin(self, state: Adaptation, point: Point) -> Adaptation:
        rows = int(np.clip(MAX_BUFFER // 4 // state.learning.centre.shape.num_elements(), _LEAST_ROWS, _ROWS))
        return state.with_learner_state(replay=rows_of(point, rows, 0))

    def update(self, state: Adaptation, info: TransitionInfo) -> Adaptation:
        def pushed(old: tf.Tensor, new: tf.Tensor) -> tf.Tensor:
            return tf.concat([new, old[..., : -new.shape[-2], :]], -2)

        return state.with_learner_state(replay=History(*map(pushed, state.workings.replay, newest(info))))
