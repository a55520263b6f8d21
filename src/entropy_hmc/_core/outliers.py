"""When a chain has gone astray. Warm-up acts on these definitions, and the warnings report them.

A chain is *stuck* if it hardly ever moves, *apart* if it stays far from the others in some coordinate, and *low* if its
density is below theirs by more than chance allows. One that is low is restarted beside another. The kernel sees only
the present densities, and so needs a wide gap. A host also knows which chains have stayed apart, and needs less.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

# A chain that accepts less than this is stuck. Warm-up aims for well over half.
MIN_ACCEPTANCE = 0.1
# A draw is far out beyond this many standard deviations, and so is a potential, with a margin.
FAR, _MARGIN = 5.0, 10.0
# A low chain is also this many times as far above the median potential as the best chain is below it. In a hierarchy
# healthy chains differ by thousands, and moving the higher ones would drive them all down the funnel.
_LEADS = 4.0
# To make up for a log density this much lower per dimension, a mode must be 20,000 times wider in every direction.
MAX_MODE_DEPTH = 10.0
# Two points may be in different modes if the density at one of these places between them is below both by this much.
_BETWEEN, _VALLEY_DEPTH = (0.25, 0.5, 0.75), 5.0
_MEDIAN_ABSOLUTE = 0.6745  # of a standard normal


def is_stuck(accept_prob: Any) -> Any:
    return accept_prob < MIN_ACCEPTANCE


def usual_gap(dim: int) -> float:
    """A Gaussian's potential is seldom further above its median."""
    return FAR * math.sqrt(dim / 2) + _MARGIN


def region_gap(dim: int) -> float:
    """Two potentials that differ by this much cannot both be in the typical set, even in a funnel."""
    return usual_gap(dim) + 2 * MAX_MODE_DEPTH * dim


class Ranking(NamedTuple):
    order: tf.Tensor  # the chains, from the lowest potential up
    half: tf.Tensor  # how many make the better half of those that are inside the support
    best: tf.Tensor
    median: tf.Tensor


def rank_chains(potential: tf.Tensor) -> Ranking:
    log_probs, order = tf.math.top_k(-potential, potential.shape[-1] or tf.shape(potential)[-1])
    half = tf.maximum(tf.reduce_sum(tf.cast(tf.math.is_finite(potential), tf.int32), -1, keepdims=True) + 1, 2) // 2
    median = -tf.gather(log_probs, half - 1, batch_dims=potential.shape.rank - 1)
    return Ranking(order, half, -log_probs[..., :1], median)


def is_low(potential: tf.Tensor, ranking: Ranking, dim: int, may_be_most: tf.Tensor) -> tf.Tensor:
    """For each chain, by its potential alone. Most chains can be low only beside the best one."""
    is_above_most = potential > ranking.median + usual_gap(dim) + _LEADS * (ranking.median - ranking.best)
    return is_above_most | ((potential > ranking.best + region_gap(dim)) & may_be_most)


def donors_of(is_outlier: tf.Tensor, ranking: Ranking) -> tf.Tensor:
    """For each chain, one of the better half to restart beside, in turns."""
    num_donors = tf.clip_by_value(tf.reduce_sum(tf.cast(~is_outlier, tf.int32), -1, keepdims=True), 1, ranking.half)
    return tf.gather(ranking.order, chain_numbers(is_outlier) % num_donors, batch_dims=is_outlier.shape.rank - 1)


def chain_numbers(like: tf.Tensor) -> tf.Tensor:
    known = like.shape[-1]
    return tf.constant(np.arange(known, dtype=np.int32)) if known else tf.range(tf.shape(like)[-1])


def spread_of(rows: np.ndarray) -> np.ndarray:
    """Like the standard deviation of rows [..., n, d], but deaf to an outlier chain."""
    return np.median(np.abs(rows - np.median(rows, -2, keepdims=True)), -2) / _MEDIAN_ABSOLUTE


@np.errstate(all="ignore")
def distances(chains: list[np.ndarray], spread: np.ndarray) -> np.ndarray:
    """From each chain's draws [n, d], how many spreads all but a few of them stay from the middle chain's median.

    A chain is apart if that is `FAR` in some coordinate. One that has lately been with the others is in a tail instead.
    """
    lows, middles, highs = np.stack([np.quantile(x, (0.05, 0.5, 0.95), 0) for x in chains], 1)
    middle = np.quantile(middles, 0.5, 0, method="lower")
    return np.where(spread > 0, np.maximum(lows - middle, middle - highs) / spread, 0).max(1, initial=0)


def has_valley(log_prob: Callable[[Any], np.ndarray], these: Any, those: Any, lower: np.ndarray) -> np.ndarray:
    """For each pair of rows, given the lower of their two log densities."""
    return np.min([log_prob(these + share * (those - these)) for share in _BETWEEN], 0) < lower - _VALLEY_DEPTH
