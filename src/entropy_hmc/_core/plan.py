"""The kernel's options as the core reads them, and the constants of the learning rule that a user may set."""

import dataclasses
import math
from typing import Any

import tensorflow as tf

from entropy_hmc._core.learners.objectives import Objective
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps import Linear
from entropy_hmc._core.maps.base import Preconditioner

# A shorter warm-up has too few draws to fit a hierarchical map, and in a larger state its weights fill gigabytes.
_MIN_HIERARCHY_WARM_UP, _MAX_HIERARCHY_SIZE = 150, 50_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptationSettings:
    """Constants of the optimiser, the roulette estimator and the controllers. The defaults need no tuning.

    Attributes:
      learning_rate_decay: The last learning rate as a fraction of the first. 1 keeps it constant.
      adam_beta_1: Adam's memory of the gradient. It is short because the gradient changes as fast as the factor.
      adam_beta_2: Adam's memory of the squared gradient.
      adam_epsilon: Whitened gradients below this take proportionally smaller steps, so the factor comes to rest.
      exact_terms: How many powers of D_L the roulette always includes.
      continue_prob: The probability of including each further one.
      spectral_bound: δ', the most by which one term of the series may exceed the last.
      eigenvalue_threshold: δ, the size of D_L's largest eigenvalue beyond which the penalty acts.
      beta_rate: ρ_β, how fast the weight of the entropy follows the acceptance rate.
      beta_range: The least and greatest β. The least is far below the paper's, which MALA in high dimension needs.
      gamma_rate: ρ_γ, how fast the weight of the penalty grows while the penalty acts.
      gamma_range: The first and greatest γ.
      control_variate: Whether to write the gradient of log det C with the roulette's own probe, which cancels
        the noise near the optimum.
      max_influence: The most that one chain adds to a gradient, as a multiple of its usual size at the optimum.
      guided_start: Whether to take the first scales from the first gradient, forgive the rounding errors of a far
        start, let a chain that keeps rejecting shorten its own steps during warm-up, and have MALA and the rival
        objectives learn only scales until the chains have arrived.
    """

    learning_rate_decay: float = 0.015
    adam_beta_1: float = 0.5
    adam_beta_2: float = 0.95
    adam_epsilon: float = 0.1
    exact_terms: int = 1
    continue_prob: float = 0.4
    spectral_bound: float = 0.75
    eigenvalue_threshold: float = 0.75
    beta_rate: float = 0.2
    beta_range: tuple[float, float] = (1e-5, 1e2)
    gamma_rate: float = 1.0
    gamma_range: tuple[float, float] = (4.0, 1e2)
    control_variate: bool = True
    max_influence: float = 3.0
    guided_start: bool = True

    def __post_init__(self) -> None:
        for name in ("adam_beta_1", "adam_beta_2"):
            self._require(name, 0 <= getattr(self, name) < 1, "at least 0 and below 1")
        for name in ("continue_prob", "spectral_bound", "eigenvalue_threshold", "beta_rate"):
            self._require(name, 0 < getattr(self, name) < 1, "between 0 and 1")
        for name in ("adam_epsilon", "gamma_rate", "max_influence"):
            self._require(name, getattr(self, name) > 0, "positive")
        for name in ("beta_range", "gamma_range"):
            bounds = getattr(self, name)
            is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
            self._require(name, is_pair and 0 < bounds[0] <= bounds[1], "a pair of positive numbers in rising order")
        self._require("learning_rate_decay", 0 < self.learning_rate_decay <= 1, "above 0 and at most 1")
        self._require(
            "exact_terms", isinstance(self.exact_terms, int) and self.exact_terms >= 0, "an integer from 0 up"
        )

    def _require(self, name: str, holds: bool, allowed: str) -> None:
        if not holds:
            raise ValueError(f"`{name}` must be {allowed}, not {getattr(self, name)!r}.")

    @classmethod
    def paper(cls, **changes: Any) -> "AdaptationSettings":
        """The paper's thresholds and ranges, with stock Adam at a constant rate and none of the safeguards.

        Use them with a fixed `num_leapfrog_steps`, `target_accept_prob=0.67`, a `learning_rate` picked for the target
        and a long warm-up.
        """
        settings = cls(
            learning_rate_decay=1.0,
            adam_beta_1=0.9,
            adam_beta_2=0.999,
            adam_epsilon=1e-7,
            spectral_bound=0.99,
            beta_rate=0.02,
            beta_range=(1e-2, 1e2),
            gamma_rate=1e2,
            gamma_range=(1e3, 1e5),
            control_variate=False,
            max_influence=math.inf,
            guided_start=False,
        )
        return dataclasses.replace(settings, **changes)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The kernel's options, checked, with numbers as tensors of the state's dtype."""

    num_adaptation_steps: tf.Tensor
    num_leapfrog_steps: tf.Tensor | None  # None for automatic trajectories
    max_leapfrog_steps: tf.Tensor
    preconditioner: Preconditioner | None  # None for the automatic choice
    objective: Objective
    learning_rate: tf.Tensor | None
    target_accept_prob: tf.Tensor | None
    exact_gradients: bool
    rescue_chains: bool
    changing_target: bool
    has_step_size: bool  # whether the user gave one
    has_factor: bool  # likewise
    has_curved_map: bool  # likewise a flow or a hierarchical map, in a warm start
    settings: AdaptationSettings

    @property
    def structure(self) -> Preconditioner:
        """What makes the linear factor."""
        return self.preconditioner or Linear()

    @property
    def may_adapt(self) -> bool:
        return tf.get_static_value(self.num_adaptation_steps) != 0

    def may_take_up_hierarchy(self, learning: Learning) -> bool:
        """Whether the automatic choice considers the map. Draws of a changing target are no guide to the next one."""
        if self.preconditioner or learning.flow or self.changing_target or self.num_leapfrog_steps is not None:
            return False
        steps = tf.get_static_value(self.num_adaptation_steps)
        is_long = steps is None or steps >= _MIN_HIERARCHY_WARM_UP
        return bool(is_long and learning.centre.shape.num_elements() <= _MAX_HIERARCHY_SIZE)

    def nominal_step_size(self, dtype: tf.DType) -> tf.Tensor:
        """The step of greatest entropy when C whitens the target: √(2/(L² - 1)), or 1 if L is 1 or free."""
        if self.num_leapfrog_steps is None:
            return tf.ones((), dtype)
        return tf.sqrt(2 / tf.maximum(tf.cast(self.num_leapfrog_steps, dtype) ** 2 - 1, 2.0))

    def with_true_length(self, learning: Learning) -> Learning:
        """With a fixed number of steps the time follows from the step size, and a warm start reads it."""
        if self.num_leapfrog_steps is None:
            return learning
        steps = tf.cast(self.num_leapfrog_steps, learning.step_size.dtype)
        return learning._replace(trajectory_length=learning.step_size * steps)
