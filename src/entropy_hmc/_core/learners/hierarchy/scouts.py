"""Points like the chains' own, but with the drivers further out, at one gradient each.

A perfect map has no misfit at any point, so these are as good to learn from as draws. They show the tails and necks
that the chains reach too seldom to teach, and where they would stick for that very reason.
"""

import tensorflow as tf

from entropy_hmc._core.arrays import is_finite, row, select
from entropy_hmc._core.learners.base import TransitionInfo
from entropy_hmc._core.learners.history import History, rows_of, rows_per_step
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy

# A lone driver's whitened spread is wider by this much, and less for each of several, whose corners are emptier.
_WIDENING, _SHARING = 1.2, 0.25
# Before that it is cut off at this many standard deviations. A lone driver then reaches beyond four.
_MAX_DEVIATIONS = 2.0


def scouted(hierarchy: Hierarchy, info: TransitionInfo) -> History:
    """While the map is not in use, or where a scout finds no density, the chain's own point stands in."""
    is_driver, start = tf.reduce_sum(hierarchy.drivers, -2), info.trajectory.start
    spread = 1 + _WIDENING * tf.maximum(tf.reduce_sum(is_driver, -1, keepdims=True), 1.0) ** -_SHARING
    far = row(spread) * tf.clip_by_value(start.velocity, -_MAX_DEVIATIONS, _MAX_DEVIATIONS)
    z = tf.where(row(is_driver) > 0, far, info.whitened.position)
    position = row(hierarchy.centre) + row(hierarchy.scale) * hierarchy.forward(z).standardised
    point = info.target.at(select(hierarchy.is_used > 0, position, start.point.position))
    count = rows_per_step(start.point.position.shape[-2])
    return rows_of(select(is_finite(point.potential), point, start.point), count, 0)
