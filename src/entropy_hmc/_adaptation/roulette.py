"""log det(I + D) and its gradient by Russian roulette, where D = -κÃ and Ã is the whitened Hessian."""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._arrays import dot, mean_square, shaped_like
from entropy_hmc._settings import AdaptationSettings

# κ = h²(L² - 1)/6 at the step h = √(2/(L² - 1)). The entropy of a Gaussian's proposal peaks where D = -I/3, so with
# this κ the best factor is the one that whitens the target.
CURVATURE_WEIGHT = 1 / 3

# Maps whitened vectors x to Ãx, and to any other images of x, linear in it, that the caller wants summed alongside.
Product = Callable[[tf.Tensor], tuple[tf.Tensor, ...]]


class Series(NamedTuple):
    """For each chain, with probe ε and y = Σⱼ (-D)ʲε / P(N ≥ j), an unbiased estimate of (I + D)⁻¹ε."""

    log_determinant: tf.Tensor
    resolvent: tf.Tensor  # y
    of_probe: tuple[tf.Tensor, ...]  # the product's images of ε
    of_resolvent: tuple[tf.Tensor, ...]  # of y
    of_direction: tuple[tf.Tensor, ...]  # and of b
    direction: tf.Tensor  # b, the last power iterate, with entries of root mean square one
    ideal_weight: tf.Tensor  # 2κÃy = ideal_weight·ε if Ã = I. Its mean is one.

    @property
    def eigenvalue(self) -> tf.Tensor:
        """μ, the power iteration's estimate of the eigenvalue of D that is furthest from zero."""
        return -CURVATURE_WEIGHT * tf.reduce_mean(self.direction * self.of_direction[0], -1)


def draw_num_products(uniform: tf.Tensor, settings: AdaptationSettings) -> tf.Tensor:
    """N + 1, for a truncation level N that is geometric beyond the exact terms."""
    return 1 + settings.exact_terms + tf.cast(tf.math.log(uniform) / math.log(settings.continue_prob), tf.int32)


def roulette(
    product: Product, probe: tf.Tensor, num_products: tf.Tensor, settings: AdaptationSettings, num_images: int = 1
) -> Series:
    """Sum the series with `num_products` products. With none, all sums are zero."""

    def add_term(
        j: tf.Tensor, unit: tf.Tensor, size: tf.Tensor, series: Series
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, Series]:
        # The term is size·unit. Products see only unit vectors, which is what a finite difference needs.
        power = tf.cast(j, probe.dtype)
        inverse_prob = settings.continue_prob ** -tf.maximum(power - settings.exact_terms, 0.0)
        images = product(unit)
        weight = inverse_prob * size
        summed = Series(
            series.log_determinant - CURVATURE_WEIGHT * weight * dot(probe, images[0]) / (power + 1),
            series.resolvent + weight[..., None] * unit,
            tuple(tf.where(j == 0, new, old) for new, old in zip(images, series.of_probe, strict=True)),
            tuple(old + weight[..., None] * new for new, old in zip(images, series.of_resolvent, strict=True)),
            images,
            unit,
            series.ideal_weight + 2 * CURVATURE_WEIGHT ** (power + 1) * inverse_prob,
        )
        growth = tf.sqrt(mean_square(images[0]))
        following = tf.where(growth[..., None] > 0, images[0] / growth[..., None], unit)
        smaller = size * tf.minimum(CURVATURE_WEIGHT * growth, settings.spectral_bound)  # spectral normalisation
        return shaped_like((j + 1, following, smaller, summed), (j, unit, size, series))

    zeros = tf.zeros_like(probe)
    images = (zeros,) * num_images
    empty = Series(zeros[..., 0], zeros, images, images, images, zeros, tf.zeros((), probe.dtype))
    start = (tf.constant(0), probe, 1 + zeros[..., 0], empty)
    return tf.while_loop(lambda j, *_: j < num_products, add_term, start)[-1]
