"""A pinned joint distribution as a density of a flat, unconstrained state, with TFP's meaning of batches."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.check.comparison import Comparison
from entropy_hmc._model.layout import Layout
from entropy_hmc._model.mends import mended
from entropy_hmc._model.observed import by_dotted_name
from entropy_hmc._model.walk import walk_with_names
from entropy_hmc._nests import Data, children_of, dotted, flatten_named, paths_of, side_by_side
from entropy_hmc.drop_in._chains import static_shape

_PINNED = tfp.experimental.distributions.JointDistributionPinned


class JointPosterior(tfp.bijectors.Bijector):
    """It is also the bijector that a `trace_fn` gets: from the model's values to a list of `[..., *batch, size]` parts.

    Attributes:
      names: Those of the unpinned parts' tensors, in `tf.nest`'s order.
      log_prob: The density of the state, Jacobian included.
    """

    def __init__(self, joint: Any, pins: Data) -> None:
        if not isinstance(joint, tfd.JointDistribution | _PINNED):
            raise TypeError(
                f"`joint_dist` must be a `tfd.JointDistribution`, pinned or not, but it is {joint!r:.80}. "
                "`entropy_hmc.sample` takes other distributions, and log densities."
            )
        self.model = joint.experimental_pin(**pins) if pins else joint
        is_pinned = isinstance(self.model, _PINNED)
        whole = self.model.distribution if is_pinned else joint
        self._mended = mended(whole).experimental_pin(**self.model.pins) if is_pinned else mended(joint)
        if not tf.nest.flatten(self.model.dtype):
            raise ValueError("Every part of the model is pinned, so there is nothing to sample.")
        self._events = _static_shapes(self.model.event_shape, self.model.event_shape_tensor(), "An event shape")
        self.layout = Layout(whole, batch_shape=_batch_shape(self.model))
        self._pins, self._pin_ranks = self._lay_out(self.model.pins if is_pinned else {})
        self.names = [name for name in tf.nest.flatten(self._all_names) if name not in self._pin_ranks]
        self.log_prob = fresh_function(self._log_prob)
        ranks = self._packed(map(len, self._events))
        super().__init__(
            forward_min_event_ndims=ranks, inverse_min_event_ndims=[1] * len(self.names), name="joint_support"
        )

    def _lay_out(self, pins: Data) -> tuple[dict[str, Any], dict[str, int]]:
        """Returns the pins by part, and the rank that the model gives each of their tensors."""
        inner = {name: pin for name, pin in pins.items() if isinstance(pin, Mapping) or hasattr(pin, "_fields")}
        pins, pinned = {**pins, **by_dotted_name(inner, "pins")}, {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name not in pins:
                return self.layout.add(name, part)
            pinned[name] = part.sample(seed=(0, 0))
            return pinned[name]

        def trace() -> None:
            self._all_names = walk_with_names(self.layout.distribution, visit)

        trace_model(trace)  # and never run, so that nothing is sampled
        values = {name: tf.nest.map_structure(_as_dtype_of, like, pins[name]) for name, like in pinned.items()}
        return values, {name: x.shape.rank for name, x in flatten_named(pinned).items()}

    def parts(self, state: tf.Tensor) -> list[tf.Tensor]:
        """A part that is a function of others has no coordinates."""
        pieces, rank = flatten_named(self.layout.split(state)), state.shape.rank - 1
        return [side_by_side(pieces.get(name, state[..., :0]), rank) for name in self.names]

    def joined(self, parts: list[tf.Tensor]) -> tf.Tensor:
        """The inverse of `parts`."""
        order = [dotted(path, name) for name, x in self.layout.latents.items() for path in paths_of(x.coordinates)]
        return tf.concat([parts[self.names.index(name)] for name in order], -1)

    def constrained(self, state: tf.Tensor) -> tuple[dict[str, tf.Tensor], tf.Tensor, dict[str, tf.Tensor]]:
        """The values by name, the log-Jacobian of the way there, and the auxiliary variables of the parts with any."""

        def at(point: tf.Tensor) -> Any:
            run, leading = self.layout.run(point, self._pins, with_density=False), tf.shape(point)[:-1]
            found, log_det = run.values(), tf.zeros(leading, point.dtype)
            # A model that TFP batches automatically takes a part's batch for its event.
            for x in (visit.log_det for visit in run.visits.values() if visit.log_det is not None):
                log_det += tf.cast(tf.reduce_sum(x, list(range(point.shape.rank - 1, x.shape.rank))), point.dtype)
            values = {
                name: tf.broadcast_to(found[name], tf.concat([leading, tf.constant(event, tf.int32)], 0))
                for name, event in zip(self.names, self._events, strict=True)
            }
            return values, log_det, run.latents(self.layout.latents)[1]

        return self._over_samples(at, state, state.shape.rank - 1)

    def unconstrained(self, leaves: list[tf.Tensor]) -> tf.Tensor:
        def at(leaves: list[tf.Tensor]) -> tf.Tensor:
            values = dict(zip(self.names, leaves, strict=True))
            return self.layout.point_of(lambda *_: values, self._pins, leaves[0].shape.rank - len(self._events[0]))

        return self._over_samples(at, leaves, leaves[0].shape.rank - len(self._events[0]))

    def values(self, state: tf.Tensor) -> Any:
        """In the model's structure."""
        return self._packed(map(self.constrained(state)[0].get, self.names))

    def _forward(self, values: Any) -> list[tf.Tensor]:
        return self.parts(self.unconstrained(tf.nest.flatten(values)))

    def _inverse(self, parts: list[tf.Tensor]) -> Any:
        return self.values(self.joined(parts))

    def _inverse_log_det_jacobian(self, parts: list[tf.Tensor]) -> tf.Tensor:
        return self.constrained(self.joined(parts))[1]

    def forward_dtype(self, dtype: Any = None, name: str = "forward_dtype") -> list[tf.DType]:
        return tf.nest.flatten(self.model.dtype)

    def inverse_dtype(self, dtype: Any = None, name: str = "inverse_dtype") -> Any:
        return self.model.dtype

    def _over_samples(self, function: Callable[[Any], Any], nest: Any, leading_rank: int) -> Any:
        """A model that TFP batches automatically is written for one point, and so may one within another be."""
        rank, first = leading_rank - len(self.layout.batch_shape), tf.nest.flatten(nest)[0]
        if not rank or not (self.layout.distribution.use_vectorized_map or any("." in name for name in self.names)):
            return function(nest)
        samples = tf.shape(first)[:rank]
        count = first.shape[:rank].num_elements() or tf.reduce_prod(samples)
        rows = tf.nest.map_structure(lambda x: tf.reshape(x, [count, *x.shape[rank:]]), nest)
        mapped = tf.vectorized_map(function, rows, warn=False)
        return tf.nest.map_structure(lambda x: tf.reshape(x, tf.concat([samples, tf.shape(x)[1:]], 0)), mapped)

    def _packed(self, leaves: Any) -> Any:
        return tf.nest.pack_sequence_as(self.model.dtype, list(leaves))

    def _log_prob(self, state: tf.Tensor) -> tf.Tensor:
        values, log_det, _ = self.constrained(state)
        return self._mended.unnormalized_log_prob(self._packed(map(values.get, self.names))) + log_det

    def comparison(self, chains: list[int]) -> Comparison:
        """A point of this check is one chain of all the members of the model's batch."""

        def latents(rows: tf.Tensor) -> Any:
            values, _, auxiliary = self.constrained(tf.reshape(rows, [rows.shape[0], *self.shape([])]))
            return {name: values[name] for x in self.layout.latents.values() for name in x.values}, auxiliary

        def pins_in(chain: tf.Tensor) -> Data:
            """A pin's axes beyond its part's own hold a batch of data sets."""
            pins = flatten_named(self._pins)
            for name, pin in pins.items():
                if (batch := pin.shape[: max(pin.shape.rank - self._pin_ranks[name], 0)]).rank:
                    members = np.broadcast_to(np.arange(batch.num_elements()).reshape(batch), chains).ravel()
                    pins[name] = tf.gather(tf.reshape(pin, [-1, *pin.shape[batch.rank :]]), tf.gather(members, chain))
            return pins

        reference = self.layout.reference(self._all_names, pins_in)
        return Comparison(reference, self.layout.constraining(fresh_function(latents)))

    def shape(self, chains: list[int]) -> list[int]:
        return [*chains, *self.layout.batch_shape, self.layout.size]

    def count_separate_axes(self, chains: list[int]) -> int:
        """How many trailing axes index different posteriors: the model's batch axes, and any that the pins add."""
        shape = self.log_prob.get_concrete_function(tf.TensorSpec(self.shape([]), self.layout.dtype)).output_shapes
        whole = self.shape(chains)[:-1]
        if shape.rank is None:
            return len(self.layout.batch_shape)
        if shape.rank > len(whole) or any(
            a not in (None, 1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False)
        ):
            raise ValueError(
                f"At a single point the log density has shape {shape}, but the chains and the model's batch have shape "
                f"{whole}. If the pinned values are one data set, sum over them with `tfd.Independent`, `tfd.Sample` "
                "or an auto-batched joint distribution. If they are a batch of data sets, end `n_chains` in its shape."
            )
        # Leading axes of size one only broadcast.
        return max(len(self.layout.batch_shape), len(np.trim_zeros([size != 1 for size in shape], "f")))

    def flatten(self, given: Any, keyword: str) -> list[Any]:
        """The leaves of something in the model's structure, for which a dict or a list may stand in."""

        def matched(structure: Any, value: Any) -> Any:
            if (wanted := children_of(structure)) is None:
                return tf.convert_to_tensor(value, dtype_hint=structure)
            named = children_of(value) or {}
            if list(named) == list(range(len(wanted))):
                named = dict(zip(wanted, named.values(), strict=True))
            if named.keys() != wanted.keys():
                raise ValueError(
                    f"`{keyword}` must have one entry for each unpinned part of the model: {list(wanted)}."
                )
            children = {key: matched(child, named[key]) for key, child in wanted.items()}
            return children if isinstance(structure, Mapping) else list(children.values())

        return tf.nest.flatten(matched(self.model.dtype, given))

    def start_at(self, given: Any, default_chains: list[int]) -> tf.Tensor:
        """The state for the user's values. If they have no chain axes, all of `default_chains` start from them."""
        values, tails = self.flatten(given, "current_state"), [[*self.layout.batch_shape, *x] for x in self._events]
        heads = [value.shape[: max(value.shape.rank - len(tail), 0)] for value, tail in zip(values, tails, strict=True)]
        chains = static_shape(max(heads, key=len), None, "The number of chains in `current_state`") or default_chains
        for value, tail in zip(values, tails, strict=True):
            if not any(value.shape.is_compatible_with(shape) for shape in (tail, chains + tail)):
                raise ValueError(
                    f"A part of `current_state` has shape {value.shape}. It needs the shape {chains + tail}, with or "
                    f"without the chains' {chains} in front."
                )
        values = [tf.broadcast_to(value, chains + tail) for value, tail in zip(values, tails, strict=True)]
        return tf.ensure_shape(self.unconstrained(values), self.shape(chains))


def _as_dtype_of(like: tf.Tensor, value: Any) -> tf.Tensor:
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=like.dtype), like.dtype)


def _static_shapes(shapes: Any, tensors: Any, what: str) -> list[list[int]]:
    pairs = zip(tf.nest.flatten(shapes), tf.nest.flatten(tensors), strict=True)
    return [static_shape(shape, tensor, f"{what} of the model") for shape, tensor in pairs]


def _batch_shape(model: Any) -> list[int]:
    first, *others = _static_shapes(model.batch_shape, model.batch_shape_tensor(), "A batch shape")
    if any(shape != first for shape in others):
        raise ValueError(
            f"The latent parts have different batch shapes, {[first, *others]}. A batch stands for separate "
            "posteriors, so if this is one model, use `tfd.Independent` or an auto-batched joint distribution."
        )
    return first
