"""Fitting a warp to each scale, from its draws and gradients."""

import numpy as np
import tensorflow as tf

from entropy_hmc._core.maps.hierarchical.warp import Warp

# Fewer draws than this say too little about the tails.
MIN_WARP_ROWS = 150
# What the draws leave open stays straight.
_RIDGE = 3e-4
# No draw may end up this many times as far out as the farthest was. If the chains disagree, the least Fisher divergence
# is had by flinging some of them away.
_MAX_GROWTH = 3.0
_ROUNDS, _NUDGE, _FIRST_DAMPING = 15, 1e-5, 0.03


@tf.function(input_signature=[tf.TensorSpec([None] * rank, tf.float64) for rank in (3, 2, 2)], autograph=False)
def _residuals(weights: tf.Tensor, x: tf.Tensor, force: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """For several sets of weights, [sets, rows, k], and how far out the farthest row ends up.

    The linear map that comes before the warp is the best one.
    """
    z, warped = Warp(*tf.unstack(weights, len(Warp._fields), 1)).inverse(x[None])
    farthest = tf.reduce_max(tf.abs(z), 1)
    z, pulled = (y - tf.reduce_mean(y, 1, keepdims=True) for y in (z, force * warped.slope - warped.curvature))
    scale = tf.sqrt(tf.reduce_mean(tf.abs(z), 1, keepdims=True) / tf.reduce_mean(tf.abs(pulled), 1, keepdims=True))
    return z / scale - pulled * scale, farthest


def fit_warps(x: np.ndarray, force: np.ndarray) -> Warp:
    """For each standardised column [rows, k], the warp of least Fisher divergence |z − g̃|², by Levenberg–Marquardt.

    `force` is the gradient of the potential. The logarithm of one plus the Fisher divergence is what counts, so that no
    draw can outweigh the rest.
    """
    count = len(Warp._fields)
    weights, damping = np.zeros((count, x.shape[1])), np.full(x.shape[1], _FIRST_DAMPING)

    def residuals(weights: np.ndarray) -> list[np.ndarray]:
        return [array.numpy() for array in _residuals(weights, x, force)]

    def loss(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.log1p(errors**2).mean(0) + _RIDGE * (weights**2).sum(0)

    for _ in range(_ROUNDS if len(x) >= MIN_WARP_ROWS and x.size else 0):
        errors, *nudged = np.nan_to_num(residuals(weights + _NUDGE * np.eye(count + 1, count, -1)[..., None])[0])
        slopes = (np.array(nudged) - errors) / _NUDGE
        damped = slopes / (1 + errors**2) / len(x)
        curvature = np.einsum("ink,jnk->kij", damped, slopes) + (_RIDGE + damping)[:, None, None] * np.eye(count)
        gradient = np.einsum("ink,nk->ki", damped, errors) + _RIDGE * weights.T
        tried = weights - np.linalg.solve(curvature, gradient[..., None])[..., 0].T
        (new_errors,), (farthest,) = residuals(tried[None])
        is_better = (loss(new_errors, tried) < loss(errors, weights)) & (farthest < _MAX_GROWTH * np.abs(x).max(0))
        weights, damping = np.where(is_better, tried, weights), damping * np.where(is_better, 0.4, 5)
    return Warp(*weights)
