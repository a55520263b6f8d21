"""Fitting the Gaussian approximation of the likelihood, on the host, to some recent draws."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import tensorflow as tf

from entropy_hmc._core.arrays import positive_part
from entropy_hmc._core.learners.fisher import fit_warps
from entropy_hmc._core.learners.history import History
from entropy_hmc._core.maps.hierarchical.warp import Warp
from entropy_hmc._core.outliers import FAR, spread_of
from entropy_hmc._core.target import DIFFERENCE_STEP
from entropy_hmc._model.centring.partial import Evidence, PartiallyCentred
from entropy_hmc._model.centring.sites import KNOTS, Blocks, Group, Sites, features
from entropy_hmc._model.centring.structure import Structure, moved

# So many draws go through the model, and the curvature is the mean of that at so many of them.
_ROWS, _CURVED_ROWS = 80, 3
# The share of the draws, those of the most usual density, that are taken for typical.
_TYPICAL_SHARE = 0.75
# The step of a difference for the diagonal is long, so that it averages over what a draw would cover.
_NUDGE = 0.5
# The diagonal is measured at so many draws, and its elements are moved in so many turns.
_NUDGED_ROWS, _TURNS = 12, 64
# The groups' scales are measured at these multiples of a scale's spread, or of the least reach.
_OFFSETS, _LEAST_UNIT = np.array([-3.0, -2, -1, -0.5, 0.5, 1, 2, 3]), 0.5
# Fewer draws than this say too little about the tails to fit a warp.
MIN_WARP_ROWS = 150

# Noise alone seldom leaves this quantile of a column above zero.
_SURE_QUANTILE = 0.25
# A step says nothing if the log likelihood bends by less than this over it, as when the effect's scale has underflowed.
# At least half of the draws must say something.
_LEAST_BEND = 1e-5


def thinned(rows: np.ndarray) -> np.ndarray:
    return rows[..., np.unique(np.linspace(0, rows.shape[-2] - 1, _ROWS).astype(int)), :]


class DiagonalFit(NamedTuple):
    scale: np.ndarray
    centre: np.ndarray
    fisher: float


@np.errstate(all="ignore")
def fit_diagonal(draws: History) -> DiagonalFit:
    """That which whitens draws [..., n, d] best."""
    scale = np.sqrt(spread_of(draws.position) / spread_of(draws.gradient))
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, 1)[..., None, :]
    modes = draws.position - scale**2 * draws.gradient
    centre = np.median(modes, -2, keepdims=True)
    return DiagonalFit(scale[..., 0, :], centre[..., 0, :], np.nanmean(np.log1p(((modes - centre) / scale) ** 2)))


def blank_sites(structure: Structure) -> Sites:
    """Those of the non-centred form."""
    size, warped, dense = len(structure.is_local), structure.warped, structure.dense
    order = np.concatenate([warped, dense, np.setdiff1d(np.arange(size), [*warped, *dense])])
    sizes, zeros = [len(group) for group in structure.groups], np.zeros(len(warped))
    groups = (
        Group(np.zeros(n), np.eye(n), np.zeros(n), np.zeros((sum(sizes[:i]), n)), np.ones(n))
        for i, n in enumerate(sizes)
    )
    blocks = Blocks(
        order=np.array([order, np.argsort(order)], np.int32),
        middle=zeros,
        width=zeros + 1,
        warp=Warp(zeros, zeros, zeros, zeros),
        reach=np.ones(len(structure.scales)),
        weights=np.zeros((len(structure.scales) * (1 + len(KNOTS)), len(sizes) + 1)),
        loc=np.zeros(len(dense)),
        unit=np.ones(len(dense)),
        groups=tuple(groups),
        coupling=np.zeros((len(dense) * structure.is_coupled.any(), size)),
    )
    return Sites(np.zeros(size), np.zeros(size), blocks)


def with_scales(blocks: Blocks, structure: Structure, scales: np.ndarray, seen: History) -> Blocks:
    """With the warps, and the way that the groups follow the scales, from draws of the warped coordinates."""
    middle, width = np.median(scales, 0), spread_of(scales)
    width = np.where(width > 0, width, 1)
    blocks = blocks._replace(middle=middle, width=width)
    if len(seen.position) >= MIN_WARP_ROWS and len(middle):
        blocks = blocks._replace(warp=fit_warps((seen.position - middle) / width, seen.gradient * width))
    if not (count := len(structure.scales)):
        return blocks
    reach = np.maximum(width[:count], _LEAST_UNIT)
    log_ratios = structure.log_ratios(middle[:count], np.outer(reach, _OFFSETS))
    design = features(tf.constant(np.kron(np.eye(count), _OFFSETS[:, None]))).numpy()
    return blocks._replace(reach=reach, weights=np.linalg.lstsq(design, log_ratios.reshape(len(design), -1), None)[0])


class GaussianApproximation:
    """The likelihood around some draws, in the units of `blocks`, whose scales are already fitted."""

    def __init__(self, model: PartiallyCentred, structure: Structure, blocks: Blocks, point: Any, sites: Sites) -> None:
        self._model, self._structure, self._dense = model, structure, structure.dense
        self._blocks = blocks._replace(loc=structure.probe.base[self._dense], unit=structure.probe.unit[self._dense])
        rows = thinned(np.arange(len(point))[:, None])[:, 0]
        seen = model.evidence(point[rows], sites.map(lambda x: x[rows]))
        typical = np.argsort(np.abs(seen.log_prob - np.median(seen.log_prob)))[: int(_TYPICAL_SHARE * len(rows)) + 1]
        self._point, self._sites = point[rows[typical]], sites.map(lambda x: x[rows[typical]])
        self._seen = Evidence(*(x[typical] for x in seen))
        *ratios, self._tau = map(np.asarray, blocks.ratios(tf.constant(self._point[:, structure.warped])))
        sizes = [len(group) for group in structure.groups]
        self._stretch = np.repeat(np.hstack([self._point[:, :0], *ratios]), sizes, 1)  # each effect's r
        self._y = self._effects(self._point, slice(None))

    def fit(self) -> Sites:
        sites = self._local_sites() if self._structure.is_local.any() else Sites(*np.zeros((2, self._point.shape[1])))
        return sites._replace(blocks=self._blocks._replace(groups=self._groups(sites) if len(self._dense) else ()))

    def _local_sites(self) -> Sites:
        """The diagonal, and the coupling. The draws are then expressed under them."""
        effects, slopes = self._seen.effects, self._seen.slopes / self._tau
        precision = curvature(*np.stack([self._nudged(row) for row in range(len(effects))[:_NUDGED_ROWS]], 1))
        if len(self._blocks.coupling):

            def pull(point: np.ndarray, row: int) -> np.ndarray:
                seen = self._model.evidence(point, self._sites.map(lambda x: x[[row] * len(point)]))
                return seen.slopes / self._tau[row] + precision * seen.effects

            is_coupled = self._structure.is_coupled & (precision > 0)
            self._blocks = self._blocks._replace(coupling=-self._jacobian(pull) * is_coupled)
            slopes = slopes + self._y @ self._blocks.coupling
        sites = sites_through(effects, slopes, precision)
        self._sites = self._given(sites, self._y, slice(None))
        self._point = self._model.unplaced(self._seen.written, self._sites)
        self._seen = self._model.evidence(self._point, self._sites)
        return sites

    def _nudged(self, row: int) -> np.ndarray:
        """[2, d]: a step in each local effect, and the change in its slope.

        Few move at once, since one of a large scale would drown the others. Differences between draws would mix the
        curvature with all else that varies.
        """
        local, seen = np.flatnonzero(self._structure.is_local), self._seen
        turns = np.arange(len(local)) % _TURNS
        points = np.tile(self._point[row], (turns.max() + 1, 1))
        points[turns, local] += _NUDGE * np.random.default_rng(row).choice([-1, 1], len(local))
        near = self._model.evidence(points, self._sites.map(lambda x: x[[row] * len(points)]))
        found = np.zeros((2, points.shape[1]))
        found[0, local] = (near.effects - seen.effects[row])[turns, local]
        found[1, local] = (near.slopes - seen.slopes[row])[turns, local] / self._tau[row]
        return found

    def _groups(self, sites: Sites) -> tuple[Group, ...]:
        """Under their new sites the other parts are as good as integrated out."""

        def slopes(point: np.ndarray, row: int) -> np.ndarray:
            rows = np.full(len(point), row)
            given = self._given(sites, self._effects(point, rows), rows)
            return self._slopes(point, self._model.evidence(point, given), rows)

        hessian = positive_part(-self._jacobian(slopes))
        centre, slope = self._y.mean(0), np.nan_to_num(self._slopes(self._point, self._seen, slice(None))).mean(0)
        links = self._blocks.coupling / np.sqrt(np.where(sites.precision > 0, sites.precision, np.inf))
        direct = hessian + links @ links.T if len(links) else hessian  # as if nothing were integrated out
        groups, end = [], 0
        for members in self._structure.groups:
            earlier, own, later = slice(end), slice(end, end := end + len(members)), slice(end, None)
            precision = hessian[later, later] + np.eye(len(hessian) - end)
            gain = scipy.linalg.cho_solve(scipy.linalg.cho_factor(precision), hessian[later, own]).T
            rows = hessian[own] - gain @ hessian[later]
            values, vectors = np.linalg.eigh(rows[:, own])
            values, coupling = np.maximum(values, 0), rows[:, earlier].T @ vectors
            residual = _bounded_pull((slope[own] - gain @ (slope[later] - centre[later])) @ vectors, values)
            pull = residual + values * (centre[own] @ vectors) + centre[earlier] @ coupling
            noise_share = np.minimum((values + 1e-6) / (np.diag(vectors.T @ direct[own, own] @ vectors) + 1e-6), 1)
            groups.append(Group(values, vectors, pull, coupling, noise_share))
        return tuple(groups)

    def _effects(self, point: np.ndarray, rows: Any) -> np.ndarray:
        return self._stretch[rows] * (point[:, self._dense] - self._blocks.loc) / self._blocks.unit

    def _given(self, sites: Sites, y: np.ndarray, rows: Any) -> Sites:
        pull = sites.pull - y @ self._blocks.coupling if len(self._blocks.coupling) else sites.pull
        return Sites(self._tau[rows] * sites.precision, self._tau[rows] * pull)

    def _slopes(self, point: np.ndarray, seen: Evidence, rows: Any) -> np.ndarray:
        """The gradient in y of all but its normal prior, over τ."""
        r, coupling = self._stretch[rows], self._blocks.coupling
        direct = (seen.gradient[:, self._dense] * self._blocks.unit + self._effects(point, rows) / r) / r
        return direct / self._tau[rows] - (seen.pull_gradient @ coupling.T if len(coupling) else 0)

    def _jacobian(self, function: Any) -> np.ndarray:
        """[effects, outputs]: the mean derivative in y of `function(points, row)`, near the most typical draws."""
        force = spread_of(self._seen.gradient[:, self._dense])
        dtype, total = self._model.dtype, 0.0
        for row, start in enumerate(self._point[:_CURVED_ROWS]):
            least = 256 * np.spacing(np.abs(start[self._dense]).astype(dtype.as_numpy_dtype))
            steps = np.maximum(DIFFERENCE_STEP[dtype] / np.maximum(force, 1 / self._blocks.unit), least)
            points = np.vstack([start, moved(start, self._dense, steps)]).astype(dtype.as_numpy_dtype).astype(float)
            y, outputs = self._effects(points, [row]), function(points, row)
            total += (outputs[1:] - outputs[0]) / np.diag(y[1:] - y[0])[:, None]
        return np.nan_to_num(total / len(self._point[:_CURVED_ROWS]), posinf=0, neginf=0)


@np.errstate(all="ignore")
def curvature(step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """For each column of arrays [n, d], the precision by which steps of random sign change the gradient.

    The other columns' steps add noise of either sign. Where that could explain it, the precision is zero.
    """
    is_felt = np.abs(change * step) > _LEAST_BEND
    low, median = _quantiles(np.where(is_felt, -change / step, np.nan), (_SURE_QUANTILE, 0.5))
    return np.where((low > 0) & np.isfinite(median) & (is_felt.sum(0) >= _NUDGED_ROWS // 2), median, 0)


@np.errstate(all="ignore")
def sites_through(x: np.ndarray, gradient: np.ndarray, precision: np.ndarray) -> Sites:
    """Those of this precision whose gradient is on average the given one, without wild or non-finite rows."""
    is_kept = _is_moderate(x) & _is_moderate(gradient)
    mean_x, mean_gradient = (np.where(is_kept, values, 0).sum(0) / is_kept.sum(0) for values in (x, gradient))
    pull = _bounded_pull(mean_gradient, precision) + precision * mean_x
    return Sites(*(np.where(np.isfinite(pull), values, 0) for values in (precision, pull)))


def _bounded_pull(gradient: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """A pull with no precision behind it would throw an element ever further as its scale grows."""
    limit = 2 * FAR * np.sqrt(precision)
    return np.clip(gradient, -limit, limit)


def _is_moderate(values: np.ndarray) -> np.ndarray:
    values = np.where(np.isfinite(values), values, np.inf)
    return np.abs(values - np.median(values, 0)) <= 2 * FAR * spread_of(values)


def _quantiles(values: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    """Of each column's finite entries. `np.nanquantile` would loop over the columns."""
    is_finite = np.isfinite(values)
    ordered = np.sort(np.where(is_finite, values, np.inf), 0)
    return np.take_along_axis(ordered, np.rint(np.outer(shares, np.maximum(is_finite.sum(0) - 1, 0))).astype(int), 0)
