"""A log density function with an initial state, as a model whose state keeps the user's structure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.vectorise import Outputs, Vectorised, gradient_of
from entropy_hmc._model.model import DEFAULT_NUM_CHAINS, Data, flatten_named


class DensityModel:
    """The density's shape at the initial state tells whether that is one point (a scalar) or a point per chain."""

    def __init__(self, log_prob_fn: Callable[..., tf.Tensor], initial_state: Any, num_chains: int | None) -> None:
        self.observed: Data = {}
        self.has_initial_state = True
        self.warnings: tuple[str, ...] = ()
        self.missing: dict[str, np.ndarray] = {}
        self.centring = None
        self._log_prob_fn = log_prob_fn
        state = _as_tensors(initial_state)
        self._names = list(flatten_named(state))
        self._chain_shape = tf.convert_to_tensor(self._call(state)).shape.as_list()
        rank = len(self._chain_shape)
        for name, part in flatten_named(state).items():
            if part.shape[:rank] != self._chain_shape:
                raise ValueError(
                    f"The log density has shape {tuple(self._chain_shape)}, but '{name}' in `initial_state` has shape "
                    f"{tuple(part.shape)}. The density must be a scalar, or one number for each chain along the "
                    "state's leading axes. Is a tf.reduce_sum missing?"
                )
        self.num_chains = int(np.prod(self._chain_shape)) if rank else num_chains or DEFAULT_NUM_CHAINS
        if num_chains not in (None, self.num_chains):
            raise ValueError(
                f"num_chains={num_chains}, but the log density at `initial_state` has shape {tuple(self._chain_shape)}"
                f", which makes {self.num_chains} chains. Leave `num_chains` out, or give a single point at which the "
                "density is a scalar. Is a tf.reduce_sum missing?"
            )

        def with_one_chain_axis(part: tf.Tensor) -> tf.Tensor:
            shape = [self.num_chains, *part.shape[rank:]]
            return tf.reshape(part, shape) if rank else tf.broadcast_to(part, shape)

        self._vectorised = None if rank else Vectorised(self._outputs, state, {})
        self._start = tf.nest.map_structure(with_one_chain_axis, state)
        ends = np.cumsum([0] + [part.shape[1:].num_elements() for part in tf.nest.flatten(self._start)]).tolist()
        self.spans = flatten_named(tf.nest.pack_sequence_as(state, list(map(slice, ends, ends[1:]))))

    def log_prob(self, state: Any, observed: Data) -> tf.Tensor:
        if self._vectorised is not None:
            return self._vectorised.log_prob(state, {})
        num_chains = tf.nest.flatten(state)[0].shape[0]
        state = tf.nest.map_structure(lambda x: tf.reshape(x, [-1, *self._chain_shape[1:], *x.shape[1:]]), state)
        # This also restores the static shape, which tf.numpy_function loses.
        return tf.reshape(self._call(state), [num_chains])

    def constrain(self, state: Any, observed: Data) -> dict[str, tf.Tensor]:
        parts = flatten_named(state)
        return {name: parts[name] for name in self._names}

    def propose_start(self, rng: np.random.Generator, attempt: int) -> Any:
        return None if attempt else self._start

    def rival_start(self, rng: np.random.Generator) -> None:
        return None

    def explain_bad_start(self, state: Any) -> str:
        return "The log density or its gradient is not finite at `initial_state`. Start inside the support."

    def _outputs(self, point: Any, observed: Data, with_density: bool) -> Outputs:
        value = tf.reshape(self._call(point), [])
        return {"log_prob": lambda: value, "gradient": lambda: gradient_of(value, tf.nest.flatten(point))}

    def _call(self, state: Any) -> tf.Tensor:
        if isinstance(state, Mapping):
            return self._log_prob_fn(**state)
        return self._log_prob_fn(*state) if isinstance(state, list | tuple) else self._log_prob_fn(state)


def _as_tensors(initial_state: Any) -> Any:
    """Python numbers have no dtype of their own, so they take that of the other parts."""
    dtypes = [tf.as_dtype(part.dtype) for part in tf.nest.flatten(initial_state) if hasattr(part, "dtype")]
    hint = next((dtype for dtype in dtypes if dtype.is_floating), tf.float32)
    state = tf.nest.map_structure(
        lambda part: tf.convert_to_tensor(part, None if hasattr(part, "dtype") else hint), initial_state
    )
    for name, part in flatten_named(state).items():
        if not part.dtype.is_floating:
            raise TypeError(f"'{name}' in `initial_state` is {part.dtype.name}. HMC needs float32 or float64.")
    return state
