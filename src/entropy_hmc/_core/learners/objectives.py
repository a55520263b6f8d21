"""The objectives. A new one is a subclass of `Objective` and an entry in `OBJECTIVES`."""

import abc
from typing import ClassVar, NamedTuple

import tensorflow as tf

from entropy_hmc._core.dynamics import DIVERGENCE_THRESHOLD

# Neither a jump nor its reciprocal counts for more than this many usual ones. 1/x has no finite mean, and after many
# rejections λ is so small that x has no bound. One such term would fill Adam's second moment and bring it to a halt.
_MAX_JUMP_RATIO = 100.0


class Multipliers(NamedTuple):
    beta: tf.Tensor  # the weight of the entropy against acceptance
    gamma: tf.Tensor  # the weight of the eigenvalue's penalty
    mean_jump: tf.Tensor  # λ, the moving average of the accepted squared jump; zero until there has been one


class PathWeights(NamedTuple):
    """For each chain, the derivatives of the objective in the energy error Δ and the squared jump |q_L - q₀|²."""

    energy_error: tf.Tensor
    squared_jump: tf.Tensor


class Objective(abc.ABC):
    """Something to maximise. It sees a trajectory through Δ and the jump, and may add the proposal's entropy."""

    name: ClassVar[str]
    has_entropy: ClassVar[bool] = False
    # Beyond this energy error the objective has no usable gradient, and the factor simply retreats.
    max_energy_error: ClassVar[float] = DIVERGENCE_THRESHOLD
    # Adam's first rate for a linear factor. A scale that is wrong by a factor of 10,000 is right in 60 steps.
    learning_rate: ClassVar[float] = 0.15
    needs_exact_gradients: ClassVar[bool] = False

    @abc.abstractmethod
    def path_weights(self, energy_error: tf.Tensor, squared_jump: tf.Tensor, multipliers: Multipliers) -> PathWeights:
        """The derivatives of the part that depends on the trajectory."""

    def path_scale(self, multipliers: Multipliers) -> tf.Tensor:
        """What that part is multiplied by, after each chain's influence has been bounded."""
        return tf.ones_like(multipliers.beta)


class SpeedMeasure(Objective):
    """The generalised speed measure, divided by β: min(0, -Δ)/β + entropy - γ·penalty."""

    name = "entropy"
    has_entropy = True

    def path_weights(self, energy_error: tf.Tensor, squared_jump: tf.Tensor, multipliers: Multipliers) -> PathWeights:
        return PathWeights(-tf.cast(energy_error > 0, energy_error.dtype), tf.zeros_like(squared_jump))

    def path_scale(self, multipliers: Multipliers) -> tf.Tensor:
        return 1 / multipliers.beta


class JumpObjective(Objective):
    """A function of x = a·|q_L - q₀|²/λ, the accepted squared jump in units of its moving average."""

    max_energy_error = 10.0  # a, and with it the gradient, has vanished
    # The jump hardly depends on the short directions, so noise that enters them early is never corrected.
    learning_rate = 0.05
    # The fast gradient charges a direction for its energy error as the square of its scale, where the truth is a higher
    # power. The entropy outweighs that bias. The jump is also a square, so it loses in every short direction.
    needs_exact_gradients = True

    @abc.abstractmethod
    def slope(self, x: tf.Tensor) -> tf.Tensor:
        """The derivative in log x."""

    def path_weights(self, energy_error: tf.Tensor, squared_jump: tf.Tensor, multipliers: Multipliers) -> PathWeights:
        accepted = tf.exp(-tf.maximum(energy_error, 0.0)) * squared_jump
        x = tf.minimum(tf.math.divide_no_nan(accepted, multipliers.mean_jump[..., None]), _MAX_JUMP_RATIO)
        slope = tf.where(energy_error > self.max_energy_error, tf.zeros_like(x), self.slope(x))
        return PathWeights(-slope * tf.cast(energy_error > 0, slope.dtype), tf.math.divide_no_nan(slope, squared_jump))


class ExpectedSquaredJump(JumpObjective):
    """x itself (Pasarica and Gelman 2010)."""

    name = "esjd"

    def slope(self, x: tf.Tensor) -> tf.Tensor:
        return x


class L2HMC(JumpObjective):
    """x - 1/x, which also punishes a chain that does not move (Levy, Hoffman and Sohl-Dickstein 2018)."""

    name = "l2hmc"

    def slope(self, x: tf.Tensor) -> tf.Tensor:
        return x + 1 / tf.maximum(x, 1 / _MAX_JUMP_RATIO)


OBJECTIVES: dict[str, Objective] = {kind.name: kind() for kind in (SpeedMeasure, ExpectedSquaredJump, L2HMC)}
