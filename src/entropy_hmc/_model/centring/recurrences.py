"""Recurrences along the first axis by recursive doubling: log₂ n rounds of whole-array arithmetic, and no loop."""

import numpy as np
import tensorflow as tf

from entropy_hmc._model.centring.sites import Sites


def run_forward(slope: tf.Tensor, offset: tf.Tensor) -> tf.Tensor:
    """Returns x with x[t] = slope[t]·x[t − 1] + offset[t], from x[−1] = 0."""
    for distance in _distances(offset):
        last_slope, last_offset = _shifted([slope, offset], -distance)
        slope, offset = slope * last_slope, offset + slope * last_offset
    return offset


def filter_backward(slope: tf.Tensor, offset: tf.Tensor, variance: tf.Tensor, sites: Sites) -> Sites:
    """Returns what the sites of step t and all later steps say about x[t], where x[t] given x[t − 1] is normal with
    the mean slope[t]·x[t − 1] + offset[t].

    Each entry describes a stretch of steps: what its sites say about its first state, and the law of the state after
    it given both. A round joins each stretch to the next.
    """
    precision, pull, _ = sites
    slope, offset, variance = _shifted([slope, offset, variance], 1)
    for distance in _distances(precision):
        next_slope, next_offset, next_variance, next_precision, next_pull = _shifted(
            [slope, offset, variance, precision, pull], distance
        )
        weight = 1 / (1 + variance * next_precision)
        back, on = weight * slope, weight * next_slope
        precision = precision + back * slope * next_precision
        pull = pull + back * (next_pull - next_precision * offset)
        offset = next_offset + on * (offset + variance * next_pull)
        variance = next_variance + on * next_slope * variance
        slope = on * slope
    return Sites(precision, pull)


def earlier(x: tf.Tensor, distance: int) -> tf.Tensor:
    """x[t − distance], or zero."""
    return tf.pad(x[:-distance], [[distance, 0]] + [[0, 0]] * (x.shape.rank - 1))


def _shifted(arrays: list[tf.Tensor], distance: int) -> list[tf.Tensor]:
    """Each x[t + distance], or zero. XLA would copy slices into all later rounds, and take minutes to compile them."""
    count, joined = arrays[0].shape[0], tf.concat(arrays, 0)
    times = np.arange(count) + distance
    rows = np.where((times >= 0) & (times < count), times + count * np.arange(len(arrays))[:, None], joined.shape[0])
    return tf.split(tf.gather(tf.concat([joined, tf.zeros_like(joined[:1])], 0), rows.ravel()), len(arrays))


def _distances(x: tf.Tensor) -> list[int]:
    return [2**level for level in range((x.shape[0] - 1).bit_length())]
