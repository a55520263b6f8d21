"""The chains in order of their potentials, and how far apart healthy ones may be."""

import math
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import is_finite

# A Gaussian's potential is seldom above its median by this many of its standard deviations, and a margin.
_STANDARD_DEVIATIONS, _MARGIN = 5.0, 10.0
# A chain this far above the best one, for each dimension, is no healthy chain of a hierarchy, however many share its
# plight: its region could hold mass only by being e²⁰ times as wide in every direction.
_LOG_WIDTH = 20.0


class Ranking(NamedTuple):
    order: tf.Tensor  # the chains, from the lowest potential up
    half: tf.Tensor  # how many make the better half of those that are inside the support
    best: tf.Tensor
    median: tf.Tensor


def rank_chains(potential: tf.Tensor) -> Ranking:
    log_probs, order = tf.math.top_k(-potential, potential.shape[-1] or tf.shape(potential)[-1])
    half = tf.maximum(tf.reduce_sum(tf.cast(is_finite(potential), tf.int32), -1, keepdims=True) + 1, 2) // 2
    median = -tf.gather(log_probs, half - 1, batch_dims=potential.shape.rank - 1)
    return Ranking(order, half, -log_probs[..., :1], median)


def usual_gap(dim: int) -> float:
    return _STANDARD_DEVIATIONS * math.sqrt(dim / 2) + _MARGIN


def region_gap(dim: int) -> float:
    """Two potentials that differ by this much cannot both be in the typical set."""
    return usual_gap(dim) + _LOG_WIDTH * dim
