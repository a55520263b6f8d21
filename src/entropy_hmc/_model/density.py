"""A log density function with an initial state, as a model."""

import collections
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.layout import StateLayout, state_parts
from entropy_hmc._core.maps.linear import DEFAULT_NUM_CHAINS
from entropy_hmc._core.target import call_density, no_gradient
from entropy_hmc._graph.gradients import gradient_of
from entropy_hmc._graph.vectorise import Outputs, Vectorised
from entropy_hmc._model.check.comparison import Comparison, Constraining
from entropy_hmc._model.check.reference import WHOLE_MODEL, Reading, Reference
from entropy_hmc._model.model import Model
from entropy_hmc._nests import Data, children_of, columns_of, flatten_named, from_rows, pack_named, side_by_side


class DensityModel(Model):
    """The density's shape at the initial state tells whether that is one point (a scalar) or a point per chain."""

    def __init__(self, log_prob_fn: Callable[..., tf.Tensor], initial_state: Any, num_chains: int | None) -> None:
        self.observed, self.missing, self.has_initial_state, self._log_prob_fn = {}, {}, True, log_prob_fn
        state = tf.nest.pack_sequence_as(initial_state, state_parts(initial_state, "initial_state"))
        layout = StateLayout(state, tf.convert_to_tensor(call_density(log_prob_fn, state)).shape, (), "initial_state")
        self.size, self.dtype, self.chain_shape = layout.dim, layout.dtype, layout.chain_shape.as_list()
        self.num_chains = math.prod(self.chain_shape) if self.chain_shape else num_chains or DEFAULT_NUM_CHAINS
        if num_chains not in (None, self.num_chains):
            raise ValueError(
                f"num_chains={num_chains}, but the log density at `initial_state` has shape {tuple(self.chain_shape)}"
                f", which makes {self.num_chains} chains. Leave `num_chains` out, or give a single point at which the "
                "density is a scalar. Is a tf.reduce_sum missing?"
            )
        self.structure = tf.nest.map_structure(
            lambda x: tf.TensorSpec(x.shape[len(self.chain_shape) :], x.dtype), state
        )
        self._start = tf.broadcast_to(layout.join(layout.parts), [self.num_chains, self.size])
        self._columns = flatten_named(columns_of(self.structure))
        self.spans = {name: slice(x.min(), x.max() + 1) for name, x in self._columns.items() if x.size}
        self.vectorised = None if self.chain_shape else Vectorised(self._outputs, self._start[0], {})
        self.reference = Reference(self._read, flatten_named(self.structure))
        for name in self.reference.unread:
            raise no_gradient(f"initial_state['{name}']")

    def outline(self) -> dict[str, Any]:
        """The state's structure as plain data, from which `from_outline` builds the model again."""
        return {"state": _outline(self.structure), "chain_shape": self.chain_shape}

    @classmethod
    def from_outline(cls, log_prob_fn: Callable[..., tf.Tensor], outline: Any, rows: np.ndarray) -> "DensityModel":
        state = rows.reshape(-1, *outline["chain_shape"][1:], rows.shape[1]) if outline["chain_shape"] else rows[0]
        return cls(log_prob_fn, from_rows(state, _from_outline(outline["state"])), len(rows))

    def log_prob(self, state: tf.Tensor, observed: Data, sites: Any = ()) -> tf.Tensor:
        if self.vectorised is not None:
            return self.vectorised.log_prob(state, {})
        parts = from_rows(tf.reshape(state, [-1, *self.chain_shape[1:], self.size]), self.structure)
        # This also restores the static shape, which tf.numpy_function loses.
        return tf.reshape(call_density(self._log_prob_fn, parts), state.shape[:1])

    def constrain(self, state: tf.Tensor, observed: Data, sites: Any = ()) -> dict[str, tf.Tensor]:
        return flatten_named(from_rows(state, self.structure))

    def comparison(self, sites: Any = ()) -> Comparison:
        def latents(rows: np.ndarray) -> Any:
            return {name: rows[:, columns] for name, columns in self._columns.items()}, {}

        return Comparison(self.reference, Constraining(latents, None, self.dtype.as_numpy_dtype))

    def propose_start(self, rng: np.random.Generator, attempt: int) -> tf.Tensor | None:
        return None if attempt else self._start

    def flat_options(self, options: dict[str, Any]) -> dict[str, Any]:
        step_size, product = options["step_size"], options["hessian_vector_product"]
        if tf.nest.is_nested(step_size) or np.ndim(step_size):
            steps = StateLayout(from_rows(self._start, self.structure), self._start.shape[:1], ()).broadcast(step_size)
            step_size = steps[0] if np.all(steps == steps[0]) else steps

        def flat_product(*both: tf.Tensor) -> tf.Tensor:
            return side_by_side(product(*(from_rows(x, self.structure) for x in both)))

        return options | {
            "step_size": step_size,
            "hessian_vector_product": flat_product if callable(product) else product,
        }

    def _read(self, values: dict[str, tf.Tensor], chain: tf.Tensor) -> Reading:
        """A function that is written for a batch gets the point in every place, since each may have its own target."""
        parts = {name: tf.broadcast_to(x, [*self.chain_shape, *x.shape]) for name, x in values.items()}
        log_prob = tf.reshape(call_density(self._log_prob_fn, pack_named(self.structure, parts)), [-1])
        return Reading({WHOLE_MODEL: tf.gather(log_prob, chain if self.chain_shape else 0)}, {}, {})

    def _outputs(self, point: tf.Tensor, observed: Data, with_density: bool) -> Outputs:
        value = tf.reshape(call_density(self._log_prob_fn, from_rows(point, self.structure)), [])
        return {"log_prob": lambda: value, "gradient": lambda: gradient_of(value, [point])}


def _outline(structure: Any) -> list[Any]:
    if (children := children_of(structure)) is None:
        return [structure.dtype.name, structure.shape.as_list()]
    kind = "dict" if isinstance(structure, Mapping) else "fields" if hasattr(structure, "_fields") else "list"
    outlines = {key: _outline(child) for key, child in children.items()}
    return [kind, list(outlines.values()) if kind == "list" else outlines]


def _from_outline(outline: list[Any]) -> Any:
    kind, content = outline
    if kind == "list":
        return list(map(_from_outline, content))
    if kind not in ("dict", "fields"):
        return tf.TensorSpec(content, kind)
    named = {key: _from_outline(child) for key, child in content.items()}
    return named if kind == "dict" else collections.namedtuple("State", named)(**named)
