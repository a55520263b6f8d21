"""Multivariate normal parts, x = loc + L·ε, Gaussian processes among them."""

from typing import NamedTuple

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.centring.elements import Elements, standard_normal
from entropy_hmc._model.centring.sites import Sites
from entropy_hmc._model.families import family

# The conditional costs a factorisation in every gradient, which a longer vector with a fixed or structured factor
# would not otherwise pay.
MAX_DENSE_SIZE = 1000

_NORMALS = (
    "MultivariateNormalDiag",
    "MultivariateNormalTriL",
    "MultivariateNormalFullCovariance",
    "MultivariateNormalLinearOperator",
    "MultivariateNormalDiagPlusLowRank",
)
_PROCESSES = ("GaussianProcess", "GaussianProcessRegressionModel")


class Vectors(NamedTuple):
    """Under the prior times the sites, ε has the precision I + Lᵀ·diag(precision)·L = U·Uᵀ, and u is ε whitened.

    U is upper triangular, so L·U⁻ᵀ is the Cholesky factor of x's covariance, and becomes diagonal as the sites grow.
    With a lower U it would keep turning with L. The algebra is in float64, as that precision squares L's condition.
    """

    loc: tf.Tensor
    factor: tf.Tensor  # Lower triangular.

    @property
    def is_symmetric(self) -> bool:
        return True

    @property
    def is_normal(self) -> bool:
        return True

    def locations(self) -> list[tf.Tensor]:
        return [self.loc]

    def scales(self) -> list[tf.Tensor]:
        return [self.factor]

    def forward(self, u: tf.Tensor, sites: Sites) -> tuple[tf.Tensor, tf.Tensor]:
        loc, factor, upper, shift = self._condition(sites)
        whitened = (_wide(u) + shift)[..., None]
        noise = tf.linalg.triangular_solve(upper, whitened, lower=False, adjoint=True)[..., 0]
        x = loc + tf.reduce_sum(factor * noise[..., None, :], -1)
        log_prob = standard_normal(noise) - tf.math.log(tf.linalg.diag_part(upper))
        return tf.cast(x, u.dtype), tf.cast(log_prob, u.dtype)

    def inverse(self, x: tf.Tensor, sites: Sites) -> tf.Tensor:
        loc, factor, upper, shift = self._condition(sites)
        noise = tf.linalg.triangular_solve(factor, (_wide(x) - loc)[..., None])
        return tf.cast(tf.reduce_sum(upper * noise, -2) - shift, x.dtype)

    def _condition(self, sites: Sites) -> tuple[tf.Tensor, ...]:
        loc, factor, precision, pull = map(_wide, (self.loc, self.factor, sites.precision, sites.pull))
        gram = tf.matmul(factor, precision[..., None] * factor, transpose_a=True)
        gram += tf.eye(factor.shape[-1], dtype=tf.float64)
        upper = tf.reverse(tf.linalg.cholesky(tf.reverse(gram, [-2, -1])), [-2, -1])
        force = tf.reduce_sum(factor * (pull - precision * loc)[..., None], -2)
        return loc, factor, upper, tf.linalg.triangular_solve(upper, force[..., None], lower=False)[..., 0]


def read_vectors(part: tfd.Distribution) -> Vectors | Elements | None:
    """Describes a multivariate normal, or returns None for another family."""
    if family(part) in _PROCESSES:
        part = part.get_marginal_distribution()
    if family(part) not in _NORMALS:
        return None
    loc, operator = tf.zeros([], part.dtype) if part.loc is None else tf.convert_to_tensor(part.loc), part.scale
    diagonal = tf.linalg.LinearOperatorDiag | tf.linalg.LinearOperatorIdentity | tf.linalg.LinearOperatorScaledIdentity
    if isinstance(operator, diagonal):
        return Elements(loc, tf.abs(operator.diag_part()), standard_normal)
    if operator.shape[-1] is None or operator.shape[-1] > MAX_DENSE_SIZE:
        return None
    is_triangular = isinstance(operator, tf.linalg.LinearOperatorLowerTriangular)
    return Vectors(loc, operator.to_dense() if is_triangular else tf.linalg.cholesky(part.covariance()))


def _wide(tensor: tf.Tensor) -> tf.Tensor:
    return tf.cast(tensor, tf.float64)
