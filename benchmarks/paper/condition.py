"""The condition number of the whitened Hessian CᵀHC."""

import numpy as np
import tensorflow as tf

from benchmarks.targets.base import Target


class Conditioning:
    """H is the Hessian of the potential, averaged over the chains, since at one point it is often indefinite."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._hessian = tf.function(self._hessian_rows, autograph=False)

    def number(self, factor: tf.linalg.LinearOperator, points: tf.Tensor) -> float | None:
        """None when the whitened Hessian is not positive definite. `points` is [chain, dim]."""
        hessian = sum(self._hessian(point).numpy() for point in points) / len(points)
        is_diagonal = isinstance(factor, tf.linalg.LinearOperatorDiag | tf.linalg.LinearOperatorIdentity)
        if self._target.is_separable and is_diagonal:
            eigenvalues = hessian[0] * factor.diag_part().numpy() ** 2
        else:
            dense = factor.to_dense().numpy()
            whitened = dense.T @ (np.diag(hessian[0]) if self._target.is_separable else hessian) @ dense
            eigenvalues = np.linalg.eigvalsh(whitened) if np.isfinite(whitened).all() else np.array([np.nan])
        return float(eigenvalues.max() / eigenvalues.min()) if eigenvalues.min() > 0 else None

    def _hessian_rows(self, point: tf.Tensor) -> tf.Tensor:
        """The Hessian, or for a separable target one row that holds its diagonal."""
        dim = self._target.dim
        directions = tf.ones([1, dim], point.dtype) if self._target.is_separable else tf.eye(dim, dtype=point.dtype)
        copies = point + tf.zeros_like(directions)
        (gradient,) = tf.gradients(-self._target.log_prob(copies), copies)
        return tf.gradients(gradient, copies, directions)[0]
