"""The Gaussian approximation of the likelihood: a site for each element, and dense blocks for the small groups.

Let y be the effects as deviations from their prior means, in units of their usual prior scale, and r their prior scale
now over the usual one. The likelihood is taken for exp(τ·(bᵀy − yᵀHy/2)), where τ is the noise precision over its usual
value. Each group in turn is drawn given the earlier ones, with the later ones integrated out at their usual scales.
All its effects share one r, which therefore acts on eigenvalues alone: no gradient needs a factorisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import custom_gradient
from entropy_hmc._core.maps.hierarchical.warp import Warp

# log r and log τ are sums over the scales of a line, and of soft hinges at these places, in units of `Blocks.reach`.
# The line is exact for a power of a scale, and the hinges bend it to a square root of a share, or the like.
KNOTS = (-2.0, -0.7, 0.7, 2.0)


class Sites(NamedTuple):
    """Each element x has the pseudo-likelihood exp(pull·x − precision·x²/2). Zeros give the non-centred form."""

    precision: Any  # [d]
    pull: Any  # [d], the precision times the mean
    blocks: Any = ()  # The `Blocks` that come first, and that make these two depend on the point.

    def map(self, function: Callable[[Any], Any]) -> "Sites":
        return Sites(function(self.precision), function(self.pull))


class Group(NamedTuple):
    """The approximation for one group, in its eigenvectors."""

    values: Any
    vectors: Any  # [effects, eigenvectors]
    pull: Any
    coupling: Any  # [earlier effects, eigenvectors]
    noise_share: Any  # of each 1/value. The rest comes from confounded effects, and stays as the noise vanishes.


class Placed(NamedTuple):
    point: tf.Tensor  # [rows, d], with the small groups non-centred
    sites: Sites  # [rows, d] each, for the other parts
    log_jacobian: tf.Tensor  # up to a constant


def features(s: tf.Tensor) -> tf.Tensor:
    """From [rows, scales] to [rows, scales·(1 + knots)]. They are zero where s is."""
    knots = np.array(KNOTS, s.dtype.as_numpy_dtype)
    hinges = tf.math.softplus(s[..., None] - knots) - np.logaddexp(0, -knots)
    return tf.concat([s, tf.reshape(hinges, [s.shape[0], s.shape[1] * len(KNOTS)])], -1)


class Blocks(NamedTuple):
    order: Any  # [2, d]: the warped coordinates, then each group, then the rest; and the inverse of that order
    middle: Any  # [warped]: their usual values. Those that r and τ follow come first.
    width: Any
    warp: Warp
    reach: Any  # [scales]
    weights: Any  # [features, groups + 1]: of each log r, and last of log τ
    loc: Any  # [effects]: the point's coordinate is loc + unit·y/r
    unit: Any
    groups: tuple[Group, ...]
    coupling: Any  # [effects, d], or empty: how y lessens the pull on the largest other part

    def forward(self, u: tf.Tensor, sites: Sites) -> Placed:
        free, *parts, rest = self._split(u)
        warped = self.warp.forward((free - self.middle) / self.width)
        scales, log_jacobian = self.middle + self.width * warped.value, tf.reduce_sum(warped.log_slope, -1)
        *ratios, tau = self.ratios(scales)
        y = noise = u[:, :0]
        for group, part, r in zip(self.groups, parts, ratios, strict=True):
            mean, spread = _conditional(group, y, r, tau)
            own = tf.matmul(mean + spread * part, group.vectors, transpose_b=True)
            y, noise = tf.concat([y, r * own], -1), tf.concat([noise, own], -1)
            log_jacobian += tf.reduce_sum(tf.math.log(spread), -1)
        point = _permuted(tf.concat([scales, self.loc + self.unit * noise, rest], -1), self.order[::-1])
        return Placed(point, self._given(sites, y, tau), log_jacobian)

    def inverse(self, point: tf.Tensor, sites: Sites) -> tuple[tf.Tensor, Sites]:
        """Returns u, and the sites of the other parts, which do not depend on those parts' own coordinates."""
        scales, *parts, rest = self._split(point)
        *ratios, tau = self.ratios(scales)
        pieces, y = [self.middle + self.width * self.warp.inverse((scales - self.middle) / self.width)[0]], point[:, :0]
        for group, part, r in zip(self.groups, parts, ratios, strict=True):
            span = slice(y.shape[1], y.shape[1] + part.shape[1])
            own, (mean, spread) = (part - self.loc[span]) / self.unit[span], _conditional(group, y, r, tau)
            pieces.append((tf.matmul(own, group.vectors) - mean) / spread)
            y = tf.concat([y, r * own], -1)
        return _permuted(tf.concat([*pieces, rest], -1), self.order[::-1]), self._given(sites, y, tau)

    def ratios(self, scales: tf.Tensor) -> list[tf.Tensor]:
        """Each group's r and last τ, as [rows, 1]."""
        s = (scales - self.middle)[:, : self.reach.shape[0]] / self.reach
        return tf.split(tf.exp(tf.matmul(features(s), self.weights)), len(self.groups) + 1, -1)

    def _split(self, x: tf.Tensor) -> list[tf.Tensor]:
        sizes = [self.middle.shape[0], *(group.values.shape[0] for group in self.groups)]
        return tf.split(_permuted(x, self.order), [*sizes, x.shape[1] - sum(sizes)], -1)

    def _given(self, sites: Sites, y: tf.Tensor, tau: tf.Tensor) -> Sites:
        pull = sites.pull - tf.matmul(y, self.coupling) if self.coupling.shape[0] else sites.pull
        return Sites(tau * sites.precision, tau * pull)


def placed(u: tf.Tensor, sites: Sites) -> Placed:
    """Sites of format version 3 have no blocks."""
    if sites.blocks:
        return sites.blocks.forward(u, sites)
    zeros = tf.zeros_like(u)
    return Placed(u, Sites(zeros + sites.precision, zeros + sites.pull), zeros[:, 0])


def _conditional(group: Group, earlier: tf.Tensor, r: tf.Tensor, tau: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and the standard deviation of y/r along each eigenvector."""
    tau = tau / (group.noise_share + (1 - group.noise_share) * tau)
    spread = tf.math.rsqrt(1 + tau * r * r * group.values)
    pull = group.pull - tf.matmul(earlier, group.coupling) if earlier.shape[1] else group.pull
    return spread * spread * (tau * r) * pull, spread


def _permuted(x: tf.Tensor, order: tf.Tensor) -> tf.Tensor:
    """The gradient is another gather, where TensorFlow's own would be a far slower scatter."""

    @custom_gradient
    def gather(x: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        return tf.gather(x, forth, axis=1), lambda gradient: tf.gather(gradient, back, axis=1)

    forth, back = tf.unstack(order)
    return gather(x)
