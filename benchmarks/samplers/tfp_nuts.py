"""TFP's `windowed_adaptive_nuts`: NUTS with a diagonal mass matrix."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from benchmarks.common.score import DRAWS, PEER_WARM_UP
from benchmarks.samplers import Run
from benchmarks.targets.base import Target

# TFP loads its modules at first use, which would otherwise be on the clock.
windowed_adaptive_nuts = tfp.experimental.mcmc.windowed_adaptive_nuts


def sample(target: Target, start: np.ndarray, seed: int) -> Run:
    class Flat(tfp.distributions.MultivariateNormalDiag):
        """The driver takes a joint distribution. This one lends the target a shape and an identity bijector."""

        def _log_prob(self, x: tf.Tensor) -> tf.Tensor:
            return target.log_prob(x)

    model = tfp.distributions.JointDistributionNamed({"x": Flat(np.zeros(target.dim, start.dtype))})

    @tf.function(jit_compile=True, autograph=False)
    def run(state: tf.Tensor) -> Any:
        return windowed_adaptive_nuts(
            DRAWS,
            model,
            n_chains=len(start),
            num_adaptation_steps=PEER_WARM_UP,
            current_state={"x": state},
            discard_tuning=False,
            seed=(seed, 0),
        )

    draws, trace = run(tf.constant(start))
    warm_up, kept = np.split(trace["n_steps"].numpy(), [PEER_WARM_UP])
    return Run(draws["x"].numpy()[PEER_WARM_UP:], int(warm_up.sum()), int(kept.sum()))
