"""C = BM: a base factor B after M = I + Σₖ (λₖ - 1) vₖvₖᵀ, which stretches a few orthonormal directions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import check_count
from entropy_hmc._core.arrays import column, dot, leading, normalised, row, row_count, shrinkage
from entropy_hmc._core.maps.base import (
    MAX_SPECTRAL_STEP,
    BaseProducts,
    Factor,
    OuterProducts,
    Preconditioner,
)
from entropy_hmc._core.maps.diagonal import Diagonal, DiagonalFactor

# Turning one direction towards another changes C in proportion to the gap between their stretches. The turn is
# divided by that gap, softened by this much so that an unstretched direction still searches.
_SOFT_GAP = 0.5
# In high dimension one chain's position is a vector so long that a direction could lock on to it. A factor tailored to
# a chain's present state is no longer a fair proposal for it, and can pump it hundreds of nats down a funnel. So each
# term's say in a direction is bounded, and directions turn by about √(terms/d) a step, as in Oja's rule.
_MAX_TERM_INFLUENCE = 3.0
_TURN_PACE = 2.5
# With a fixed L, the terms that hold the entropy back are 1/β times as large, and the bound weakens them. Up to the
# first figure that only lengthens the long directions a little, which speeds their search. Beyond it they would run
# away, so their bound rises with the second for its slope.
_MAX_TIGHT_UNIT, _INFLUENCE_SLOPE = 5.0, 1.5


def _bounded_influence(x: tf.Tensor, limit: tf.Tensor | float = _MAX_TERM_INFLUENCE) -> tf.Tensor:
    return tf.clip_by_value(x, -limit, limit)


def _orthonormalised(rows: tf.Tensor, iterations: int) -> tf.Tensor:
    """The nearest orthonormal rows to nearly orthonormal ones, by Newton-Schulz, which compiles faster than QR."""
    # It converges only from singular values below √3; the row sums of the Gram matrix bound them.
    bound = tf.reduce_max(tf.reduce_sum(tf.abs(tf.matmul(rows, rows, transpose_b=True)), -1), -1)
    rows *= leading(bound**-0.5, rows)
    gram = tf.matmul(rows, rows, transpose_b=True)
    identity = tf.constant(np.eye(rows.shape[-2]), rows.dtype)

    def improve(root: tf.Tensor) -> list[tf.Tensor]:
        return [tf.matmul(1.5 * identity - 0.5 * tf.matmul(tf.matmul(root, gram), root, transpose_b=True), root)]

    (root,) = tf.while_loop(lambda _: True, improve, [identity + 0 * gram], maximum_iterations=iterations)
    return tf.matmul(root, rows)


class LowRankFactor(NamedTuple):
    base: Any  # a Factor
    directions: tf.Tensor  # [*groups, 2·rank, d]: first those that may only lengthen, then those that may only shorten
    log_stretch: tf.Tensor

    @property
    def name(self) -> str:
        return LowRank.name if self.base.name == Diagonal.name else self.base.name

    def _stretch(self, x: tf.Tensor, power: float) -> tf.Tensor:
        """M times the rows of `x`, or with a power of -1 its inverse."""
        along = tf.matmul(x, self.directions, transpose_b=True)
        return x + tf.matmul(along * row(tf.exp(power * self.log_stretch) - 1), self.directions)

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        return self.base.apply(self._stretch(x, 1))

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        return self._stretch(self.base.apply_transpose(x), 1)

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        return self._stretch(self.base.solve(x), -1)

    def log_determinant(self) -> tf.Tensor:
        return self.base.log_determinant() + tf.reduce_sum(self.log_stretch, -1)

    def scaled(self, scale: tf.Tensor) -> "LowRankFactor":
        return self._replace(base=self.base.scaled(scale))

    def zero_step(self) -> tuple[Any, tf.Tensor, tf.Tensor]:
        return self.base.zero_step(), tf.zeros_like(self.directions), tf.zeros_like(self.log_stretch)

    def project(
        self, terms: OuterProducts
    ) -> tuple[tuple[Any, tf.Tensor, tf.Tensor], Callable[[Any], "LowRankFactor"]]:
        """A step is one for the base, and for each direction v the change Ev that it should see and its log-stretch."""
        both = terms.mirrored()
        along = tf.matmul(both, self.directions, transpose_b=True)
        partners = tf.reverse(along, [-2])
        says = _bounded_influence(along * partners, self._stretch_limit(terms.unit))
        stretch_gradient = terms.identity + tf.reduce_sum(says, -2) / 2
        pull = tf.matmul(_bounded_influence(partners) / 2, both, transpose_a=True)
        through = self._stretch(both, -1) / 2, tf.reverse(self._stretch(both, 1), [-2])
        base_gradient, take_base = self.base.project(BaseProducts(*through, terms.identity))

        pace = tf.minimum(_TURN_PACE * row_count(both) ** 0.5 / both.shape[-1], 1.0)

        def take(step: tuple[Any, tf.Tensor, tf.Tensor]) -> LowRankFactor:
            damping = self._base_damping()
            base_step = tf.nest.map_structure(lambda x: x * _per_coordinate(damping, x), step[0])
            return LowRankFactor(take_base(base_step), *self._turned(pace * step[1], step[2]))

        return (base_gradient, pull, stretch_gradient), take

    def _sides(self) -> tf.Tensor:
        """One for each direction that may only lengthen, and minus one for each that may only shorten."""
        count = self.directions.shape[-2]
        return tf.constant(np.where(np.arange(count) < (count + 1) // 2, 1.0, -1.0), self.directions.dtype)

    def _stretch_limit(self, unit: tf.Tensor | None) -> tf.Tensor | float:
        """Short directions keep the tight bound. Without it, a retreat of all of C would shorten them for ever."""
        if unit is None:
            return _MAX_TERM_INFLUENCE
        return _MAX_TERM_INFLUENCE + _INFLUENCE_SLOPE * row(
            tf.maximum(column(unit) * self._sides() - _MAX_TIGHT_UNIT, 0.0)
        )

    def _base_damping(self) -> tf.Tensor:
        """Rescaling a coordinate also turns the stretched directions through it, so it counts for more than a unit."""
        changes = tf.stack([tf.exp(power * self.log_stretch) for power in (2, -2)], -2) - 1
        longer, shorter = tf.unstack(1 + tf.matmul(changes, tf.square(self.directions)), axis=-2)
        return tf.math.rsqrt(tf.maximum((1 + longer * shorter) / 2, 1.0))

    def _turned(self, step: tf.Tensor, stretch_step: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        side = self._sides()
        step *= column(shrinkage(dot(step, step), MAX_SPECTRAL_STEP))
        inside = tf.matmul(step, self.directions, transpose_b=True)
        outside = step - tf.matmul(inside, self.directions)
        longer, shorter = tf.exp(self.log_stretch), tf.exp(-self.log_stretch)
        gaps = (column(longer) * row(shorter) - column(shorter) * row(longer)) / 2  # the sinh of each difference
        among = (inside + tf.linalg.matrix_transpose(inside)) / 2 * gaps / (gaps * gaps + _SOFT_GAP**2)
        turn = outside / column((longer - shorter) / 2 + side * _SOFT_GAP) + tf.matmul(among, self.directions)
        directions = _orthonormalised(self.directions + turn, iterations=10)
        return directions, side * tf.maximum(side * (self.log_stretch + stretch_step), 0.0)

    def repaired(self) -> "LowRankFactor":
        q, r = tf.linalg.qr(tf.linalg.matrix_transpose(self.directions))
        signs = tf.where(tf.linalg.diag_part(r) < 0, -tf.ones((), r.dtype), tf.ones((), r.dtype))
        return LowRankFactor(self.base.repaired(), tf.linalg.matrix_transpose(q) * signs[..., None], self.log_stretch)


def _per_coordinate(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return x if x.shape.rank == like.shape.rank else row(x)


def with_directions(base: Factor, scale: tf.Tensor, rank: int) -> LowRankFactor:
    """`base`, with room for `rank` long and `rank` short directions. They start as unstretched cosine waves."""
    dim = scale.shape[-1]
    count = min(2 * rank, dim)
    waves = tf.range(count, dtype=tf.float64)[:, None] * (tf.range(dim, dtype=tf.float64) + 0.5)
    directions = tf.cast(normalised(tf.cos(np.pi / dim * waves)), scale.dtype)
    groups = scale.shape[:-1].as_list()
    return LowRankFactor(
        base, tf.broadcast_to(directions, [*groups, count, dim]), tf.zeros([*groups, count], scale.dtype)
    )


@dataclasses.dataclass(frozen=True)
class LowRank(Preconditioner):
    """A scale for each coordinate and a few learnt directions, in O(d·rank).

    Attributes:
      rank: How many unusually long directions can be learnt, and how many unusually short ones.
    """

    rank: int = 8
    name = "low_rank"

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 1)

    def from_scale(self, scale: tf.Tensor) -> LowRankFactor:
        return with_directions(DiagonalFactor(scale), scale, self.rank)
