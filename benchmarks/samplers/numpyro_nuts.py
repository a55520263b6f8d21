"""NumPyro's NUTS as one compiled program for all chains: its MCMC driver would compile once per chain."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS

from benchmarks.common.score import DRAWS, PEER_WARM_UP
from benchmarks.samplers import Run
from benchmarks.targets.base import Target


def sample(target: Target, start: np.ndarray, seed: int, dense: bool) -> Run:
    kernel = NUTS(potential_fn=lambda x: -target.log_prob(x), dense_mass=dense)

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    def chain(key_and_start: Any) -> Any:
        key, point = key_and_start
        return jax.lax.scan(step, kernel.init(key, PEER_WARM_UP, point), length=PEER_WARM_UP + DRAWS)[1]

    keys = jax.random.split(jax.random.PRNGKey(seed), len(start))
    draws, steps = jax.device_get(jax.jit(lambda *args: jax.lax.map(chain, args))(keys, start))
    warm_up, kept = np.split(steps, [PEER_WARM_UP], axis=1)
    return Run(np.swapaxes(draws, 0, 1)[PEER_WARM_UP:], int(warm_up.sum()), int(kept.sum()))
