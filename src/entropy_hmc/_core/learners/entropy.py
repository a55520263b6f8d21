"""The entropy of the proposal, log det C + log det(I + D), and the penalty that keeps D a contraction.

D = -κÃ, where Ã is the whitened Hessian, and its log-determinant is estimated by Russian roulette.
Gradients are for ascent, in whitened coordinates, with one term for each chain.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from entropy_hmc._core.arrays import bounded, column, dot, finite_or_zero, mean_square, select, shaped_like
from entropy_hmc._core.maps.base import OuterProducts, outer
from entropy_hmc._core.plan import AdaptationSettings

# κ = h²(L² - 1)/6 at the step h = √(2/(L² - 1)). The entropy of a Gaussian's proposal peaks where D = -I/3, so with
# this κ the best factor is the one that whitens the target.
CURVATURE_WEIGHT = 1 / 3


class Series(NamedTuple):
    """For each chain, with probe ε and y = Σⱼ (-D)ʲε / P(N ≥ j), an unbiased estimate of (I + D)⁻¹ε."""

    log_determinant: tf.Tensor
    of_resolvent: tf.Tensor  # Ãy
    of_direction: tf.Tensor  # Ãb
    direction: tf.Tensor  # b, the last power iterate, with entries of root mean square one
    ideal_weight: tf.Tensor  # 2κÃy = ideal_weight·ε if Ã = I. Its mean is one.

    @property
    def eigenvalue(self) -> tf.Tensor:
        """μ, the power iteration's estimate of the eigenvalue of D that is furthest from zero."""
        return -CURVATURE_WEIGHT * tf.reduce_mean(self.direction * self.of_direction, -1)


def draw_num_products(uniform: tf.Tensor, settings: AdaptationSettings) -> tf.Tensor:
    """N + 1, for a truncation level N that is geometric beyond the exact terms."""
    return 1 + settings.exact_terms + tf.cast(tf.math.log(uniform) / math.log(settings.continue_prob), tf.int32)


def roulette(
    product: Callable[[tf.Tensor], tf.Tensor], probe: tf.Tensor, num_products: tf.Tensor, settings: AdaptationSettings
) -> Series:
    """Sum the series with `num_products` products by Ã. With none, all sums are zero."""

    def add_term(j: tf.Tensor, unit: tf.Tensor, weight: tf.Tensor, series: Series) -> tuple[Any, ...]:
        # The term is weight·unit. Products see only unit vectors, which is what a finite difference needs.
        image, count = product(unit), tf.cast(j + 1, probe.dtype)
        num_chances = tf.maximum(count - (1 + settings.exact_terms), 0.0)
        summed = Series(
            series.log_determinant - CURVATURE_WEIGHT * weight * dot(probe, image) / count,
            series.of_resolvent + column(weight) * image,
            image,
            unit,
            series.ideal_weight + 2 * CURVATURE_WEIGHT**count * settings.continue_prob**-num_chances,
        )
        growth = mean_square(image) ** 0.5
        following = select(growth > 0, image / column(growth), unit)
        smaller = weight * tf.minimum(CURVATURE_WEIGHT * growth, settings.spectral_bound)  # spectral normalisation
        smaller = tf.where(j < settings.exact_terms, smaller, smaller * (1 / settings.continue_prob))
        return shaped_like((j + 1, following, smaller, summed), (j, unit, weight, series))

    zeros = tf.zeros_like(probe)
    empty = Series(zeros[..., 0], zeros, zeros, zeros, tf.zeros((), probe.dtype))
    start = (tf.constant(0), probe, 1 + zeros[..., 0], empty)
    return tf.while_loop(lambda j, *_: j < num_products, add_term, start)[-1]


def entropy_gradient(series: Series, probe: tf.Tensor, settings: AdaptationSettings) -> tf.Tensor:
    """The vectors that, times εᵀ, give the gradient I - 2κÃ(I + D)⁻¹, less its I if there is no control variate.

    The paper's two terms Ãεyᵀ and Ãyεᵀ have the same mean, so one of them is counted twice. The control variate
    writes I as a multiple of εεᵀ that cancels the curvature term exactly at a Gaussian's optimum.
    """
    left = -bounded(2 * CURVATURE_WEIGHT * series.of_resolvent, settings.max_influence)
    if settings.control_variate:
        left += tf.minimum(series.ideal_weight, settings.max_influence) * probe
    return tf.where(column(tf.math.is_finite(series.log_determinant)), left, tf.zeros((), left.dtype))


def penalty(eigenvalue: tf.Tensor, threshold: float) -> tuple[tf.Tensor, tf.Tensor]:
    """The penalty on μ and its slope in μ: zero up to the threshold, quadratic for one more unit, then linear."""
    excess = tf.maximum(tf.abs(finite_or_zero(eigenvalue)) - threshold, 0.0)
    bent = tf.minimum(excess, 1.0)
    return bent * (2 * excess - bent), 2 * bent * tf.sign(finite_or_zero(eigenvalue))


def penalty_gradient(series: Series, gamma: tf.Tensor, settings: AdaptationSettings) -> OuterProducts:
    """The gradient of -γ·penalty(μ), from ∂μ = -2κÃbbᵀ for a unit vector b."""
    _, slope = penalty(series.eigenvalue, settings.eigenvalue_threshold)
    weight = 2 * CURVATURE_WEIGHT * gamma[..., None] * slope / series.direction.shape[-1]
    return outer(bounded(weight[..., None] * series.of_direction, settings.max_influence), series.direction)


def spread_gradient(position: tf.Tensor, force: tf.Tensor, limit: float) -> OuterProducts:
    """zzᵀ - g̃g̃ᵀ, from the whitened position and force, at no cost in gradients.

    By Stein's identity I - g̃g̃ᵀ has the mean I - Ã, which is the entropy's gradient to first order. zzᵀ - I adds
    what curvature cannot show: how far the draws reach. Together they descend the Fisher divergence |z - g̃|²/2,
    whose noise vanishes on a whitened Gaussian.
    """
    return outer(bounded(position - force, limit), bounded(position + force, 2 * limit))
