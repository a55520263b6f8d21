"""A pinned joint distribution as a density of flat, unconstrained parts, with TFP's meaning of batches."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.check.comparison import Comparison, Constraining
from entropy_hmc._model.check.reference import Facts, Reading, Reference, read_distribution
from entropy_hmc._model.joint_support import JointSupport
from entropy_hmc._model.mends import mended
from entropy_hmc.drop_in._arguments import static_shape
from entropy_hmc.drop_in._chains import State, on_rows, state_columns

_PINNED = tfp.experimental.distributions.JointDistributionPinned


class JointPosterior:
    """The state is a list with one `[*chains, *batch, size]` tensor for each latent part, in `tf.nest`'s order.

    Attributes:
      bijector: From values in the model's structure to that state.
      batch_shape: The model's batch shape.
      log_prob: The density of the state, Jacobian included.
    """

    def __init__(self, joint: Any, pins: Mapping[str, Any]) -> None:
        if not isinstance(joint, tfd.JointDistribution | _PINNED):
            raise TypeError(
                f"`joint_dist` must be a `tfd.JointDistribution`, pinned or not, but it is {joint!r:.80}. "
                "`entropy_hmc.sample` takes other distributions, and log densities."
            )
        self.model = joint.experimental_pin(**pins) if pins else joint
        is_pinned = isinstance(self.model, _PINNED)
        self._whole = self.model.distribution if is_pinned else joint
        self._mended = mended(self._whole).experimental_pin(**self.model.pins) if is_pinned else mended(joint)
        self._dtypes = tf.nest.flatten(self.model.dtype)
        if not self._dtypes:
            raise ValueError("Every part of the model is pinned, so there is nothing to sample.")
        self.batch_shape = _batch_shape(self.model)
        self._event_shapes = _static_shapes(self.model.event_shape, self.model.event_shape_tensor(), "An event shape")
        self.bijector = JointSupport(self.model, self.batch_shape, self._event_shapes)
        self.log_prob = fresh_function(self._log_prob)

    def _packed(self, leaves: Any) -> Any:
        return tf.nest.pack_sequence_as(self.model.dtype, list(leaves))

    def _log_prob(self, *state: tf.Tensor) -> tf.Tensor:
        values, log_det = self.bijector.constrained(state)
        return self._mended.unnormalized_log_prob(values) + log_det

    def comparison(self, chains: list[int]) -> Comparison:
        """A point of this check is one chain of all the members of the model's batch."""
        support = self.bijector
        columns = state_columns(self.specs([]))
        parts = {
            part: (keys, np.concatenate([columns[support.names.index(key)].ravel() for key in keys]))
            for part, keys in support.latents.items()
        }
        for part, (keys, flat) in parts.items():
            parts[part] = keys, flat.reshape(self.batch_shape + support.free_shapes[part] if keys == [part] else -1)

        def latents(state: State) -> Any:
            values, _, auxiliary = support.mapped(state)
            return {key: values[key] for keys in support.latents.values() for key in keys}, auxiliary

        on_host, example = on_rows(latents, self.specs([]))
        surfaces = example[1].keys() | {k for k, x in example[0].items() if k in parts and x.shape != parts[k][1].shape}

        def read(values: dict[str, tf.Tensor], chain: tf.Tensor) -> Reading:
            facts = Facts(support.all_names, support.pins_of(chain, chains), {}, {}, surfaces)
            return read_distribution(self._whole, facts, values)

        return Comparison(Reference(read, example[0]), Constraining(on_host, parts, self._dtypes[0].as_numpy_dtype))

    def specs(self, chains: list[int]) -> list[tf.TensorSpec]:
        pairs = zip(self.bijector.sizes, self._dtypes, strict=True)
        return [tf.TensorSpec([*chains, *self.batch_shape, size], dtype) for size, dtype in pairs]

    def count_separate_axes(self, chains: list[int]) -> int:
        """How many trailing axes index different posteriors: the model's batch axes, and any that the pins add."""
        shape = self.log_prob.get_concrete_function(*self.specs([])).output_shapes
        whole = [*chains, *self.batch_shape]
        if shape.rank is None:
            return len(self.batch_shape)
        if shape.rank > len(whole) or any(
            a not in (None, 1, b) for a, b in zip(shape[::-1], whole[::-1], strict=False)
        ):
            raise ValueError(
                f"At a single point the log density has shape {shape}, but the chains and the model's batch have shape "
                f"{whole}. If the pinned values are one data set, sum over them with `tfd.Independent`, `tfd.Sample` "
                "or an auto-batched joint distribution. If they are a batch of data sets, end `n_chains` in its shape."
            )
        # Leading axes of size one only broadcast.
        return max(len(self.batch_shape), len(np.trim_zeros([size != 1 for size in shape], "f")))

    def flatten(self, given: Any, keyword: str) -> list[Any]:
        """The leaves of something in the model's structure, for which a dict or a list may stand in."""

        def leaves(structure: Any, value: Any) -> list[Any]:
            if not tf.nest.is_nested(structure):
                return [value]
            named = value._asdict() if hasattr(value, "_asdict") else value
            wanted = structure._asdict() if hasattr(structure, "_asdict") else structure
            keys = list(wanted) if isinstance(wanted, Mapping) else list(range(len(wanted)))
            if not isinstance(named, Mapping) and tf.nest.is_nested(named) and len(named) == len(keys):
                named = dict(zip(keys, named, strict=True))
            if not isinstance(named, Mapping) or set(named) != set(keys):
                raise ValueError(f"`{keyword}` must have one entry for each unpinned part of the model: {keys}.")
            order = sorted(keys) if isinstance(structure, Mapping) else keys
            return [leaf for key in order for leaf in leaves(wanted[key], named[key])]

        return leaves(self.model.dtype, given)

    def unconstrain(self, given: Any, default_chains: list[int]) -> State:
        """The state for the user's values. If they have no chain axes, all of `default_chains` start from them."""
        leaves = zip(self.flatten(given, "current_state"), self._dtypes, strict=True)
        values = [tf.cast(tf.convert_to_tensor(leaf, dtype_hint=dtype), dtype) for leaf, dtype in leaves]
        tails = [[*self.batch_shape, *event] for event in self._event_shapes]
        heads = [value.shape[: max(value.shape.rank - len(tail), 0)] for value, tail in zip(values, tails, strict=True)]
        chains = static_shape(max(heads, key=len), None, "The number of chains in `current_state`") or default_chains
        for value, tail in zip(values, tails, strict=True):
            if not any(value.shape.is_compatible_with(shape) for shape in (tail, chains + tail)):
                raise ValueError(
                    f"A part of `current_state` has shape {value.shape}. It needs the shape {chains + tail}, with or "
                    f"without the chains' {chains} in front."
                )
        values = [tf.broadcast_to(value, chains + tail) for value, tail in zip(values, tails, strict=True)]
        state = self.bijector.forward(self._packed(values))
        return [tf.ensure_shape(part, spec.shape) for part, spec in zip(state, self.specs(chains), strict=True)]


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
