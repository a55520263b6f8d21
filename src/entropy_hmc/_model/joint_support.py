"""The supports of a joint distribution's latent parts as one TFP bijector, for code that keeps TFP's batches."""

import math
from collections.abc import Mapping
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.data.values import by_dotted_name
from entropy_hmc._model.families import is_fixed
from entropy_hmc._model.names import flatten_named, pack_named
from entropy_hmc._model.supports import support_bijector
from entropy_hmc._model.walk import walk


class JointSupport(tfp.bijectors.Bijector):
    """From values in the structure of the unpinned parts to a list with one `[..., *batch, size]` tensor for each.

    Attributes:
      names: Those of the state's parts, as `sample` knows them.
      sizes: Their last axes.
    """

    def __init__(self, model: Any, batch_shape: list[int], event_shapes: list[list[int]]) -> None:
        self._model, self._batch_shape, self._event_shapes = model, batch_shape, event_shapes
        self._joint = model.distribution if hasattr(model, "pins") else model
        self._pins = _pins_by_name(getattr(model, "pins", {}))
        self._free_shapes: dict[str, list[int]] = {}
        self.names: list[str] = []
        fresh_function(self._look).get_concrete_function()  # traced and never run, so that nothing is sampled
        self.sizes = [math.prod(self._free_shapes[name]) for name in self.names]
        super().__init__(
            forward_min_event_ndims=tf.nest.pack_sequence_as(model.dtype, list(map(len, event_shapes))),
            inverse_min_event_ndims=[1] * len(self.names),
            dtype=model.dtype,
            name="joint_support",
        )

    def _look(self) -> None:
        names: dict[str, str] = {}
        shapes: dict[str, Any] = {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name in self._pins:
                return self._pin(name, part)
            bijector = None if is_fixed(part) else support_bijector(name, part)
            value = tf.nest.map_structure(tf.identity, part.sample(seed=(0, 0)))
            free = value if bijector is None else bijector.inverse(value)
            for (key, x), y in zip(flatten_named(value, name).items(), flatten_named(free).values(), strict=True):
                names[x.name], shapes[key] = key, None if bijector is None else (x.shape.rank, y.shape)
            return value

        self.names = [names[x.name] for x in tf.nest.flatten(walk(self._joint, visit)) if x.name in names]
        for name, event in zip(self.names, self._event_shapes, strict=True):
            self._free_shapes[name] = (
                [0] if shapes[name] is None else shapes[name][1][shapes[name][0] - len(event) :].as_list()
            )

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
        *leaves, log_det = self._over_samples(self._constrained, list(state), state[0].shape.rank - 1)
        return tf.nest.pack_sequence_as(self._model.dtype, leaves), log_det

    def _constrained(self, state: list[tf.Tensor]) -> list[tf.Tensor]:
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
                keys, bijector = flatten_named(part.dtype, name), support_bijector(name, part)
                free = {
                    k: tf.reshape(given[k], tf.concat([leading, tf.constant(self._free_shapes[k], tf.int32)], 0))
                    for k in keys
                }
                ranks = pack_named(part.dtype, {k: len(self._free_shapes[k]) for k in keys}, name)
                value = bijector.forward(free := pack_named(part.dtype, free, name))
                log_dets.append(tf.cast(bijector.forward_log_det_jacobian(free, ranks), state[0].dtype))
            values.update(flatten_named(value, name))
            return value

        walk(self._joint, visit)
        return [*(values[name] for name in self.names), sum(log_dets)]

    def _unconstrained(self, leaves: list[tf.Tensor]) -> list[tf.Tensor]:
        leading = tf.shape(leaves[0])[: leaves[0].shape.rank - len(self._event_shapes[0])]
        given, state = dict(zip(self.names, leaves, strict=True)), {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name in self._pins:
                return self._pin(name, part)
            value = pack_named(part.dtype, given, name)
            state.update(
                flatten_named(
                    tf.zeros([0], part.dtype) if is_fixed(part) else support_bijector(name, part).inverse(value), name
                )
            )
            return value

        walk(self._joint, visit)
        return [
            tf.reshape(state[name], tf.concat([leading, [size]], 0))
            for name, size in zip(self.names, self.sizes, strict=True)
        ]

    def _over_samples(self, function: Any, parts: list[tf.Tensor], leading_rank: int) -> list[tf.Tensor]:
        """A model that TFP batches automatically is written for one point, and so may one within another be."""
        rank = leading_rank - len(self._batch_shape)
        if not rank or not (self._joint.use_vectorized_map or any("." in name for name in self.names)):
            return function(parts)
        samples = tf.shape(parts[0])[:rank]
        count = parts[0].shape[:rank].num_elements() or tf.reduce_prod(samples)
        mapped = tf.vectorized_map(function, [tf.reshape(x, [count, *x.shape[rank:]]) for x in parts], warn=False)
        return [tf.reshape(x, tf.concat([samples, tf.shape(x)[1:]], 0)) for x in mapped]


def _pins_by_name(pins: Mapping[str, Any]) -> dict[str, Any]:
    """A pin of an inner joint distribution stands under its parts' names too."""
    inner = {name: pin for name, pin in pins.items() if isinstance(pin, Mapping) or hasattr(pin, "_fields")}
    return {**pins, **by_dotted_name(inner, "pins")}
