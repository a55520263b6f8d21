"""What the integrator and the learner ask of a preconditioner."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import tensorflow as tf

from entropy_hmc._core.arrays import dot, row, shrinkage

# One update may change the whitened coordinates by at most this spectral norm. Entry by entry Adam's steps are small,
# but d² of them that agree would fold the factor over.
MAX_SPECTRAL_STEP = 0.35
# The power iteration starts from up to this many rows. XLA calls a library for those, but compiles a kernel for one.
_POWER_ROWS = 32


class OuterProducts(NamedTuple):
    """The d×d matrix `identity`·I + Σₖ leftₖ rightₖᵀ, never formed.

    Every objective's gradient has this form in whitened coordinates, that is in E for the change C ← C(I + E). Only
    its symmetric part matters, since rotating C changes nothing.
    """

    left: tf.Tensor  # [*groups, terms, d]
    right: tf.Tensor
    identity: tf.Tensor  # a scalar
    unit: tf.Tensor | None = None  # for each group, the size of an ordinary term, if that is not one

    def join(self, other: "OuterProducts") -> "OuterProducts":
        left, right = tf.concat([self.left, other.left], -2), tf.concat([self.right, other.right], -2)
        return OuterProducts(left, right, self.identity + other.identity)

    def mirrored(self) -> tf.Tensor:
        """All the vectors, in an order whose reverse puts each one's partner in its place."""
        return tf.concat([self.left, tf.reverse(self.right, [-2])], -2)

    def symmetrised(self) -> "OuterProducts":
        both = self.mirrored()
        return OuterProducts(both / 2, tf.reverse(both, [-2]), self.identity)

    def diagonal(self) -> tf.Tensor:
        return self.identity + tf.reduce_sum(self.left * self.right, -2)


class BaseProducts(OuterProducts):
    """The same for B in C = BM. Rotating B does change C, so the antisymmetric part matters too."""


def outer(left: tf.Tensor, right: tf.Tensor) -> OuterProducts:
    return OuterProducts(left, right, tf.zeros((), left.dtype))


class Factor(Protocol):
    """A linear map C, with CCᵀ the inverse mass matrix: a named tuple of tensors that lead with the group axes."""

    def apply(self, x: tf.Tensor) -> tf.Tensor:
        """Cx for each row x."""

    def apply_transpose(self, x: tf.Tensor) -> tf.Tensor:
        """Cᵀx for each row x."""

    def solve(self, x: tf.Tensor) -> tf.Tensor:
        """C⁻¹x for each row x."""

    def log_determinant(self) -> tf.Tensor: ...

    def scaled(self, scale: tf.Tensor) -> Self:
        """diag(scale)·C."""

    def zero_step(self) -> Any:
        """A step in the structure's local coordinates, in which one unit changes the whitened scale by about e."""

    def project(self, terms: OuterProducts) -> tuple[Any, Callable[[Any], Self]]:
        """The gradient in those coordinates, and the function that takes a step in them."""

    def repaired(self) -> Self:
        """A valid factor from the entrywise mean of several."""

    @property
    def name(self) -> str: ...


class Image(NamedTuple):
    """Where a transform takes some whitened points."""

    position: tf.Tensor
    pull_back: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]  # from ∇U there, the force and the log-Jacobian


class Transform(abc.ABC):
    """A map q = T(z) of any kind, as the dynamics see it: whitened coordinates around the chains' positions.

    Points are reached by a shift from those positions, the anchor, so a chain far from the centre loses no digits.
    """

    origin: tf.Tensor  # the whitened coordinates z of the anchor

    @abc.abstractmethod
    def at(self, shift: tf.Tensor) -> Image: ...

    def enter(self, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The pull-back at the anchor, with which a trajectory begins."""
        return self.at(tf.zeros_like(gradient)).pull_back(gradient)


class LinearTransform(Transform):
    """q = centre + Cz."""

    def __init__(self, factor: Factor, centre: tf.Tensor, anchor: tf.Tensor) -> None:
        self.factor, self.centre, self.anchor = factor, centre, anchor

    @functools.cached_property
    def origin(self) -> tf.Tensor:
        """Computed on demand, since a frozen leapfrog step has no use for it."""
        return self.whitened()

    def whitened(self) -> tf.Tensor:
        return self.factor.solve(self.anchor - row(self.centre))

    def at(self, shift: tf.Tensor) -> Image:
        return Image(self.anchor + self.factor.apply(shift), self.enter)

    def enter(self, gradient: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self.factor.apply_transpose(gradient), tf.zeros((), gradient.dtype)


class Preconditioner(abc.ABC):
    """A choice of structure, with its options."""

    name: ClassVar[str]
    chooses_structure: ClassVar[bool] = False  # whether warm-up may drop the factor's correlations, or add a band

    @abc.abstractmethod
    def from_scale(self, scale: tf.Tensor) -> Factor:
        """The factor of this structure that equals diag(scale)."""

    def first_factor(self, scale: tf.Tensor, num_chains: int | None) -> Factor:
        """The same, for a structure that depends on how many chains will learn it."""
        return self.from_scale(scale)

    def from_matrix(self, matrix: tf.Tensor) -> Factor:
        """The factor that stands for a dense one. Most structures keep only its marginal scales."""
        return self.from_scale(tf.sqrt(dot(matrix, matrix)))


def spectral_shrinkage(
    apply: Callable[[tf.Tensor], tf.Tensor],
    apply_transpose: Callable[[tf.Tensor], tf.Tensor],
    start: tf.Tensor,
) -> tf.Tensor:
    """The multiplier that keeps a step E within `MAX_SPECTRAL_STEP`, by two power iterations on EᵀE from some rows."""
    last = apply(apply_transpose(apply(start[..., :_POWER_ROWS, :])))
    image = apply_transpose(last)
    after, before = (tf.reduce_sum(tf.square(x), [-2, -1]) for x in (image, last))
    return shrinkage(after / tf.maximum(before, 1e-30), MAX_SPECTRAL_STEP)
