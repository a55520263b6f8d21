"""The entropy of the proposal, log det C + log det(I + D), and the penalty that keeps D a contraction.

Gradients are for ascent, in whitened coordinates, with one term for each chain.
"""

import tensorflow as tf

from entropy_hmc._core.arrays import bounded, column, finite_or_zero, is_finite
from entropy_hmc._core.learners.roulette import CURVATURE_WEIGHT, Series
from entropy_hmc._core.maps.base import OuterProducts, outer
from entropy_hmc._core.settings import AdaptationSettings


def is_usable(series: Series) -> tf.Tensor:
    """For each chain, whether all its products were finite."""
    return is_finite(series.log_determinant)


def entropy_gradient(series: Series, probe: tf.Tensor, settings: AdaptationSettings) -> tf.Tensor:
    """The vectors that, times εᵀ, give the gradient I - 2κÃ(I + D)⁻¹, less its I if there is no control variate.

    The paper's two terms Ãεyᵀ and Ãyεᵀ have the same mean, so one of them is counted twice. The control variate
    writes I as a multiple of εεᵀ that cancels the curvature term exactly at a Gaussian's optimum.
    """
    left = -bounded(2 * CURVATURE_WEIGHT * series.of_resolvent[0], settings.max_influence)
    if settings.control_variate:
        left += tf.minimum(series.ideal_weight, settings.max_influence) * probe
    return tf.where(column(is_usable(series)), left, tf.zeros((), left.dtype))


def penalty(eigenvalue: tf.Tensor, threshold: float) -> tuple[tf.Tensor, tf.Tensor]:
    """The penalty on μ and its slope in μ: zero up to the threshold, quadratic for one more unit, then linear."""
    excess = tf.maximum(tf.abs(finite_or_zero(eigenvalue)) - threshold, 0.0)
    bent = tf.minimum(excess, 1.0)
    return bent * (2 * excess - bent), 2 * bent * tf.sign(finite_or_zero(eigenvalue))


def penalty_gradient(series: Series, gamma: tf.Tensor, settings: AdaptationSettings) -> OuterProducts:
    """The gradient of -γ·penalty(μ), from ∂μ = -2κÃbbᵀ for a unit vector b."""
    _, slope = penalty(series.eigenvalue, settings.eigenvalue_threshold)
    weight = 2 * CURVATURE_WEIGHT * gamma[..., None] * slope / series.direction.shape[-1]
    return outer(bounded(weight[..., None] * series.of_direction[0], settings.max_influence), series.direction)


def spread_gradient(position: tf.Tensor, force: tf.Tensor, limit: float) -> OuterProducts:
    """zzᵀ - g̃g̃ᵀ, from the whitened position and force, at no cost in gradients.

    By Stein's identity I - g̃g̃ᵀ has the mean I - Ã, which is the entropy's gradient to first order. zzᵀ - I adds
    what curvature cannot show: how far the draws reach. Together they descend the Fisher divergence |z - g̃|²/2,
    whose noise vanishes on a whitened Gaussian.
    """
    return outer(bounded(position - force, limit), bounded(position + force, 2 * limit))
