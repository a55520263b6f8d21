"""The supports of a joint distribution's latent parts as one TFP bijector, for code that keeps TFP's batches."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.data.values import by_dotted_name
from entropy_hmc._model.families import is_fixed
from entropy_hmc._model.names import flatten_named, pack_named
from entropy_hmc._model.supports import support_of
from entropy_hmc._model.walk import walk, walk_with_names


class JointSupport(tfp.bijectors.Bijector):
    """From values in the structure of the unpinned parts to a list with one `[..., *batch, size]` tensor for each.

    Attributes:
      names: Those of the state's parts, as `sample` knows them.
      sizes: Their last axes.
      free_shapes: Those axes before they are flattened.
      latents: For each part that is neither pinned nor fixed, the names of its tensors.
      all_names: Those of the pinned parts too, in the structure of the whole model.
    """

    def __init__(self, model: Any, batch_shape: list[int], event_shapes: list[list[int]]) -> None:
        self._model, self._batch_shape, self._event_shapes = model, batch_shape, event_shapes
        self._joint = model.distribution if hasattr(model, "pins") else model
        self._pins = _pins_by_name(getattr(model, "pins", {}))
        self.free_shapes: dict[str, list[int]] = {}
        self._pinned: dict[str, tuple[tf.DType, int]] = {}  # The dtype and the rank of each such tensor.
        self.latents: dict[str, list[str]] = {}
        fresh_function(self._look).get_concrete_function()  # traced and never run, so that nothing is sampled
        self.sizes = [math.prod(self.free_shapes[name]) for name in self.names]
        super().__init__(
            forward_min_event_ndims=tf.nest.pack_sequence_as(model.dtype, list(map(len, event_shapes))),
            inverse_min_event_ndims=[1] * len(self.names),
            dtype=model.dtype,
            name="joint_support",
        )

    def _look(self) -> None:
        shapes: dict[str, Any] = {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            value = part.sample(seed=(0, 0))
            leaves = flatten_named(value, name)
            if name in self._pins:
                self._pins |= flatten_named(self._pins[name], name) if tf.nest.is_nested(value) else {}
                self._pinned.update({key: (x.dtype, x.shape.rank) for key, x in leaves.items()})
                return self._pin(name, part)
            if not is_fixed(part):
                self.latents[name], free = list(leaves), flatten_named(support_of(name, part).inverse(value), name)
                shapes.update({key: (x.shape.rank, free[key].shape) for key, x in leaves.items()})
            return value

        self.all_names = walk_with_names(self._joint, visit)
        self.names = [name for name in tf.nest.flatten(self.all_names) if name not in self._pinned]
        for name, event in zip(self.names, self._event_shapes, strict=True):
            rank, shape = shapes.get(name, (len(event), tf.TensorShape([0])))
            self.free_shapes[name] = shape[rank - len(event) :].as_list()

    def pins_of(self, chain: tf.Tensor, chains: list[int]) -> dict[str, tf.Tensor]:
        """Those of one chain, by its flat index. A pin's axes beyond its part's own hold a batch of data sets."""
        pins = {}
        for name, (dtype, rank) in self._pinned.items():
            pin = tf.cast(tf.convert_to_tensor(self._pins[name], dtype_hint=dtype), dtype)
            if (batch := pin.shape[: max(pin.shape.rank - rank, 0)]).rank:
                members = np.broadcast_to(np.arange(batch.num_elements()).reshape(batch), chains).ravel()
                pin = tf.gather(tf.reshape(pin, [-1, *pin.shape[batch.rank :]]), tf.gather(members, chain))
            pins[name] = pin
        return pins

    def _pin(self, name: str, part: tfd.Distribution) -> Any:
        return tf.nest.map_structure(
            lambda dtype, x: tf.cast(tf.convert_to_tensor(x, dtype_hint=dtype), dtype), part.dtype, self._pins[name]
        )

    def _forward(self, values: Any) -> list[tf.Tensor]:
        leaves = tf.nest.flatten(values)
        return self._over_samples(self._unconstrained, leaves, leaves[0].shape.rank - len(self._event_shapes[0]))

    def _inverse(self, state: list[tf.Tensor]) -> Any:
        return self.constrained(state)[0]

    def _inverse_log_det_jacobian(self, state: list[tf.Tensor]) -> tf.Tensor:
        return self.constrained(state)[1]

    def forward_dtype(self, dtype: Any = None, name: str = "forward_dtype") -> list[tf.DType]:
        return tf.nest.flatten(self._model.dtype)

    def inverse_dtype(self, dtype: Any = None, name: str = "inverse_dtype") -> Any:
        return self._model.dtype

    def constrained(self, state: Any) -> tuple[Any, tf.Tensor]:
        """The values, and the log-Jacobian of the way there."""
        values, log_det, _ = self.mapped(state)
        return tf.nest.pack_sequence_as(self._model.dtype, [values[name] for name in self.names]), log_det

    def mapped(self, state: Any) -> Any:
        """The values by name, that log-Jacobian, and the auxiliary variables of the parts that have any."""
        return self._over_samples(self._constrained, list(state), state[0].shape.rank - 1)

    def _constrained(self, state: list[tf.Tensor]) -> Any:
        auxiliary: dict[str, tf.Tensor] = {}
        leading = tf.shape(state[0])[:-1]
        given, values, log_dets = dict(zip(self.names, state, strict=True)), {}, [tf.zeros(leading, state[0].dtype)]

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name in self._pins:
                return self._pin(name, part)
            if is_fixed(part):
                value = tf.broadcast_to(
                    part.mean(),
                    tf.concat([leading, tf.constant(self._event_shapes[self.names.index(name)], tf.int32)], 0),
                )
            else:
                keys = flatten_named(part.dtype, name)
                free = {
                    k: tf.reshape(given[k], tf.concat([leading, tf.constant(self.free_shapes[k], tf.int32)], 0))
                    for k in keys
                }
                value, log_det, extra = support_of(name, part).forward(pack_named(part.dtype, free, name))
                if log_det is not None:  # A model that TFP batches automatically takes a part's batch for its event.
                    own_axes = list(range(state[0].shape.rank - 1, log_det.shape.rank))
                    log_dets.append(tf.cast(tf.reduce_sum(log_det, own_axes), state[0].dtype))
                if extra is not None:
                    auxiliary[name] = extra
            values.update(flatten_named(value, name))
            return value

        walk(self._joint, visit)
        return {name: values[name] for name in self.names}, sum(log_dets), auxiliary

    def _unconstrained(self, leaves: list[tf.Tensor]) -> list[tf.Tensor]:
        leading = tf.shape(leaves[0])[: leaves[0].shape.rank - len(self._event_shapes[0])]
        given, state = dict(zip(self.names, leaves, strict=True)), {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name in self._pins:
                return self._pin(name, part)
            value = pack_named(part.dtype, given, name)
            state.update(
                flatten_named(
                    tf.zeros([0], part.dtype) if is_fixed(part) else support_of(name, part).inverse(value), name
                )
            )
            return value

        walk(self._joint, visit)
        return [
            tf.reshape(state[name], tf.concat([leading, [size]], 0))
            for name, size in zip(self.names, self.sizes, strict=True)
        ]

    def _over_samples(self, function: Any, parts: list[tf.Tensor], leading_rank: int) -> Any:
        """A model that TFP batches automatically is written for one point, and so may one within another be."""
        rank = leading_rank - len(self._batch_shape)
        if not rank or not (self._joint.use_vectorized_map or any("." in name for name in self.names)):
            return function(parts)
        samples = tf.shape(parts[0])[:rank]
        count = parts[0].shape[:rank].num_elements() or tf.reduce_prod(samples)
        mapped = tf.vectorized_map(function, [tf.reshape(x, [count, *x.shape[rank:]]) for x in parts], warn=False)
        return tf.nest.map_structure(lambda x: tf.reshape(x, tf.concat([samples, tf.shape(x)[1:]], 0)), mapped)


def _pins_by_name(pins: Mapping[str, Any]) -> dict[str, Any]:
    """A pin of an inner joint distribution stands under its parts' names too."""
    inner = {name: pin for name, pin in pins.items() if isinstance(pin, Mapping) or hasattr(pin, "_fields")}
    return {**pins, **by_dotted_name(inner, "pins")}
