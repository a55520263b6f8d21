"""Limits on a step of the factor, for objectives that cannot correct every error in it. The paper has none of them.

Adam moves at its full rate on noise alone. Where nothing pulls back, the factor therefore wanders, and since steps
multiply, it wanders towards a singular matrix.
"""

import dataclasses
from typing import Any

import tensorflow as tf

from entropy_hmc._core.arrays import leading, select, shrinkage
from entropy_hmc._core.maps.base import Factor, OuterProducts

# Noise in the correlations may shrink C by this share of the learning rate in a step, which the scales easily undo.
_MAX_VOLUME_LOSS = 0.2


@dataclasses.dataclass(frozen=True)
class Restraint:
    is_blind: tf.Tensor  # for each group, whether its correlations have nothing to go by, and so must stay as they are
    compensates_volume_loss: bool

    def applied(self, step: Any, factor: Factor, centre: tf.Tensor, rate: tf.Tensor, momentum: float) -> Any:
        """What is left of a step that Adam took at this rate and with this momentum."""
        # The gradient of log det C is one for each scale of a structure, and zero for each of its correlations.
        nothing = tf.zeros_like(centre[..., None, :])
        is_scale, _ = factor.project(OuterProducts(nothing, nothing, tf.ones((), centre.dtype)))
        scales = tf.nest.map_structure(tf.multiply, step, is_scale)
        step = select(self.is_blind, scales, step)
        if not self.compensates_volume_loss:
            return step

        # A random shear keeps the volume, but lengthens the long directions at the cost of the short ones, by about
        # its variance. Acceptance trims only the long ones, so unless that volume is given back the short ones vanish.
        # This is of second order in the rate, and so leaves the optimum where it is as the rate falls.
        shear = tf.nest.map_structure(tf.subtract, step, scales)
        squares = [
            tf.reduce_sum(x * x, list(range(centre.shape.rank - 1, x.shape.rank))) for x in tf.nest.flatten(shear)
        ]
        volume_loss = (1 + momentum) / (1 - momentum) * sum(squares) / centre.shape[-1]  # momentum repeats each shear
        kept = shrinkage(volume_loss / (_MAX_VOLUME_LOSS * rate), 1.0)
        growth = kept * kept * volume_loss
        return tf.nest.map_structure(
            lambda own, mask, x: own + leading(growth, x) * mask + leading(kept, x) * x, scales, is_scale, shear
        )
