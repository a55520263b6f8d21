"""A log density function with an initial state, as a model whose state keeps the user's structure."""

import collections
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.gradients import gradient_of
from entropy_hmc._graph.vectorise import Outputs, Vectorised
from entropy_hmc._model.check.comparison import Comparison, Constraining
from entropy_hmc._model.check.reference import WHOLE_MODEL, Reading, Reference
from entropy_hmc._model.evaluation import from_rows
from entropy_hmc._model.model import DEFAULT_NUM_CHAINS
from entropy_hmc._model.names import Data, flatten_named, pack_named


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
        self.chain_shape = tf.convert_to_tensor(self._call(state)).shape.as_list()
        rank = len(self.chain_shape)
        for name, part in flatten_named(state).items():
            if part.shape[:rank] != self.chain_shape:
                raise ValueError(
                    f"The log density has shape {tuple(self.chain_shape)}, but '{name}' in `initial_state` has shape "
                    f"{tuple(part.shape)}. The density must be a scalar, or one number for each chain along the "
                    "state's leading axes. Is a tf.reduce_sum missing?"
                )
        self.num_chains = int(np.prod(self.chain_shape)) if rank else num_chains or DEFAULT_NUM_CHAINS
        if num_chains not in (None, self.num_chains):
            raise ValueError(
                f"num_chains={num_chains}, but the log density at `initial_state` has shape {tuple(self.chain_shape)}"
                f", which makes {self.num_chains} chains. Leave `num_chains` out, or give a single point at which the "
                "density is a scalar. Is a tf.reduce_sum missing?"
            )

        def with_one_chain_axis(part: tf.Tensor) -> tf.Tensor:
            shape = [self.num_chains, *part.shape[rank:]]
            return tf.reshape(part, shape) if rank else tf.broadcast_to(part, shape)

        self.vectorised = None if rank else Vectorised(self._outputs, state, {})
        self._start = tf.nest.map_structure(with_one_chain_axis, state)
        ends = np.cumsum([0] + [part.shape[1:].num_elements() for part in tf.nest.flatten(self._start)]).tolist()
        self.spans = flatten_named(tf.nest.pack_sequence_as(state, list(map(slice, ends, ends[1:]))))
        self.reference = Reference(self._read, {name: x[0] for name, x in flatten_named(self._start).items()})
        is_hard = self.vectorised is not None and (self.vectorised.has_moving_shape or self.vectorised.has_open_loop)
        self.once_misread = (WHOLE_MODEL,) * is_hard

    def outline(self) -> dict[str, Any]:
        """The state's structure as plain data, from which `from_outline` builds the model again."""
        return {"state": _outline(self._start), "chain_shape": self.chain_shape}

    @classmethod
    def from_outline(cls, log_prob_fn: Callable[..., tf.Tensor], outline: Any, rows: np.ndarray) -> "DensityModel":
        state, chain_shape = from_rows(rows, _from_outline(outline["state"])), outline["chain_shape"]

        def as_given(x: tf.Tensor) -> tf.Tensor:
            return tf.reshape(x, [-1, *chain_shape[1:], *x.shape[1:]]) if chain_shape else x[0]

        return cls(log_prob_fn, tf.nest.map_structure(as_given, state), len(rows))

    def log_prob(self, state: Any, observed: Data) -> tf.Tensor:
        if self.vectorised is not None:
            return self.vectorised.log_prob(state, {})
        num_chains = tf.nest.flatten(state)[0].shape[0]
        state = tf.nest.map_structure(lambda x: tf.reshape(x, [-1, *self.chain_shape[1:], *x.shape[1:]]), state)
        # This also restores the static shape, which tf.numpy_function loses.
        return tf.reshape(self._call(state), [num_chains])

    def give_up(self, rewrite: str) -> None:
        assert self.vectorised is not None
        self.vectorised.is_trusted = False

    def comparison(self, sites: Any = ()) -> Comparison:
        def latents(rows: np.ndarray) -> Any:
            return {
                name: rows[:, self.spans[name]].reshape(-1, *x.shape) for name, x in self.reference.specs.items()
            }, {}

        return Comparison(
            self.reference, Constraining(latents, None, tf.nest.flatten(self._start)[0].dtype.as_numpy_dtype)
        )

    def _read(self, values: dict[str, tf.Tensor], chain: tf.Tensor) -> Reading:
        """A function that is written for a batch gets the point in every place, since each may have its own target."""
        parts = {name: tf.broadcast_to(x, [*self.chain_shape, *x.shape]) for name, x in values.items()}
        log_prob = tf.reshape(self._call(pack_named(self._start, parts, "")), [-1])
        return Reading({WHOLE_MODEL: tf.gather(log_prob, chain if self.chain_shape else 0)}, {}, {})

    def constrain(self, state: Any, observed: Data) -> dict[str, tf.Tensor]:
        parts = flatten_named(state)
        return {name: parts[name] for name in self._names}

    def propose_start(self, rng: np.random.Generator, attempt: int) -> Any:
        return None if attempt else self._start

    def prior_start(self, rng: np.random.Generator) -> None:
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


def _outline(state: Any) -> list[Any]:
    if hasattr(state, "_asdict") or isinstance(state, Mapping):
        kind, named = ("dict", state) if isinstance(state, Mapping) else ("fields", state._asdict())
        return [kind, {key: _outline(child) for key, child in named.items()}]
    if isinstance(state, list | tuple):
        return ["list", list(map(_outline, state))]
    return [state.dtype.name, state.shape[1:].as_list()]


def _from_outline(outline: list[Any]) -> Any:
    kind, content = outline
    if kind == "list":
        return list(map(_from_outline, content))
    if kind not in ("dict", "fields"):
        return tf.TensorSpec([None, *content], kind)
    named = {key: _from_outline(child) for key, child in content.items()}
    return named if kind == "dict" else collections.namedtuple("State", named)(**named)
