"""The necks of a centred log density, in closed form.

As a scale vanishes, the Gaussian effects that it governs close in on an affine subspace, such as "all are equal to
their mean". A map has to place them to within that scale, and one that is learnt from draws fails where those end.
But such a prior adds exactly exp(κs)·Q to the Hessian, so a few gradients give the subspace to rounding error.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import tensorflow as tf

from entropy_hmc._core.arrays import positive_part
from entropy_hmc._core.learners.history import History
from entropy_hmc._core.outliers import spread_of
from entropy_hmc._machine import serial_blas

# A log scale is tried at three values, this far apart.
_DEPTH = 3.0
# The first is its usual value, or so many steps wider. There any smooth prior is quadratic, but only float64 shows it.
_STARTS = (0, 3.75)
# The relative error that is put down to rounding.
_TOLERANCE = 1e-3


class Necks(NamedTuple):
    """Each of k residuals is multiplied by r = (1 − share + share·exp(κs))^(−1/2), its conditional scale."""

    normals: Any  # [k, d]: the residuals are normals·q − levels
    levels: Any
    directions: Any  # [k, d]: each moves its own residual by one, and no other residual or scale
    rates: Any  # [k, d]: κs is rates·q − origins
    origins: Any
    shares: Any  # of the curvature along each direction that is the prior's, where κs is zero

    def narrowed(self, y: tf.Tensor) -> tf.Tensor:
        return y + tf.matmul((self._widths(y)[0] - 1) * self._residuals(y), self.directions)

    def widened(self, q: tf.Tensor) -> tf.Tensor:
        return q + tf.matmul((1 / self._widths(q)[0] - 1) * self._residuals(q), self.directions)

    def pull_back(self, q: tf.Tensor, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The gradient in y of U less the log-Jacobian, from that of U at q; and the log-Jacobian."""
        (r, log_slope), along = self._widths(q), tf.matmul(gradient, self.directions, transpose_b=True)
        gradient += tf.matmul((r - 1) * along, self.normals)
        gradient += tf.matmul(log_slope * (along * self._residuals(q) - 1), self.rates)
        return gradient, tf.reduce_sum(tf.math.log(r), -1)

    def _residuals(self, q: tf.Tensor) -> tf.Tensor:
        return tf.matmul(q, self.normals, transpose_b=True) - self.levels

    def _widths(self, q: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """r, and the slope of its logarithm in κs."""
        prior = self.shares * tf.exp(tf.matmul(q, self.rates, transpose_b=True) - self.origins)
        square = 1 / (1 - self.shares + prior)
        return tf.sqrt(square), -prior * square / 2


Gradient = Callable[[np.ndarray], np.ndarray]


@np.errstate(all="ignore")
@serial_blas()
def measure_necks(gradient: Gradient, draws: History, candidates: Iterable[int]) -> Necks | tuple[()]:
    """From the potential's gradient at rows of points, some draws [rows, d], and coordinates that may be scales."""
    centre, unit = np.median(draws.position, 0).astype(float), 1 / spread_of(draws.gradient).astype(float)

    def changes(rows: np.ndarray, scale: int, step: float, start: float) -> np.ndarray:
        """[2, row, d]: what each step of the scale adds to the gradient in the other coordinates."""
        is_scale = np.arange(len(centre)) == scale
        seen = [gradient(np.where(is_scale, centre + (count - start) * step, rows)) for count in range(3)]
        return np.where(is_scale, 0, np.diff(np.array(seen, float), axis=0))

    line, found = np.linspace(draws.position[0], draws.position[-1], 3), {}
    for scale, start, step in itertools.product(candidates, _STARTS, (-_DEPTH, _DEPTH)):
        if scale not in found:
            near, far = changes(line, scale, step, start) * unit
            growth = np.sum(near * far) / np.sum(near * near)
            errors = np.linalg.norm(far - growth * near) + np.linalg.norm(np.diff(far, 2, 0))
            if growth > np.exp(_DEPTH / 2) and errors < _TOLERANCE * np.linalg.norm(far):
                found[scale] = step, start, growth
    if not found:
        return ()

    # From here on, the other coordinates are in units of their conditional scales.
    basis = np.delete(np.diag(unit), list(found), 0)
    points = centre + np.vstack([0 * centre, basis])
    priors = {
        scale: changes(points, scale, step, start)[1] @ basis.T * growth ** (start - 1) / (growth - 1)
        for scale, (step, start, growth) in found.items()
    }
    total, prior = gradient(points) @ basis.T, np.sum(list(priors.values()), 0)
    if not np.isfinite(total + prior).all():
        return ()
    hessian = positive_part((total - prior)[1:] - (total - prior)[0]) + positive_part(prior[1:] - prior[0])
    normals = np.zeros((0, len(basis)))
    parts: list[tuple[np.ndarray, ...]] = []
    for scale, (step, _, growth) in found.items():
        pull, curvature = priors[scale][0], priors[scale][1:] - priors[scale][0]
        shares, vectors = scipy.linalg.eigh(curvature, hessian)
        shares, vectors = shares[shares > _TOLERANCE], vectors[:, shares > _TOLERANCE]
        wider = np.vstack([normals, (curvature @ vectors / shares).T])
        # Effects that two scales pull to different places can follow only one of them.
        if np.linalg.eigvalsh(wider @ np.linalg.solve(hessian, wider.T)).min(initial=1) > _TOLERANCE:
            rates = np.outer(np.full(len(shares), np.log(growth) / step), np.arange(len(centre)) == scale)
            normals, parts = wider, [*parts, (pull @ vectors / shares, rates, np.minimum(shares, 1))]
    if not len(normals):
        return ()
    residuals, rates, shares = map(np.concatenate, zip(*parts, strict=True))
    moves = np.linalg.solve(hessian, normals.T).T
    directions, normals = np.linalg.solve(moves @ normals.T, moves) @ basis, normals @ basis / unit**2
    return Necks(normals, normals @ centre - residuals, directions, rates, rates @ centre, shares)
