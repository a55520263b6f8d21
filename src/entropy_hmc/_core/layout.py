"""The user's nest of state parts, seen as one `[*groups, chains, d]` array."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._nests import paths_of


def part_names(state: Any, name: str = "state") -> list[str]:
    """How an error refers to each leaf of the state, in the order of `tf.nest.flatten`."""
    return [name + "".join(f"[{key!r}]" for key in path) for path in paths_of(state)]


def state_parts(state: Any, name: str = "state") -> list[tf.Tensor]:
    """The leaves of the state as tensors of one float type, which plain Python numbers take from the others."""
    leaves, names = tf.nest.flatten(state), part_names(state, name)
    if not leaves:
        raise ValueError("The state has no parts. Pass a tensor, or a list, tuple or dict of tensors.")
    typed = [tf.as_dtype(leaf.dtype) for leaf in leaves if hasattr(leaf, "dtype")]
    hint = next((dtype for dtype in typed if dtype.is_floating), tf.float32)
    parts = [tf.convert_to_tensor(leaf, dtype_hint=None if hasattr(leaf, "dtype") else hint) for leaf in leaves]
    for label, part in zip(names, parts, strict=True):
        if part.dtype not in (tf.float32, tf.float64):
            raise TypeError(
                f"`{label}` has dtype {part.dtype.name}, but the sampler moves only float32 and float64 values. "
                "Cast a continuous variable; sum a discrete one out, or update it in a Gibbs step of its own."
            )
        if part.dtype != parts[0].dtype:
            raise TypeError(
                f"`{label}` is {part.dtype.name} while `{names[0]}` is {parts[0].dtype.name}. "
                "Cast all parts of the state to one dtype."
            )
        if part.shape.rank is None:
            raise ValueError(f"`{label}` has an unknown rank. Give it one with `tf.ensure_shape`.")
    return parts


def in_dtype(value: Any, dtype: tf.DType) -> tf.Tensor:
    """A Python, NumPy or tensor value of any width, in the given dtype."""
    return tf.cast(value, dtype) if tf.is_tensor(value) else tf.constant(np.asarray(value, dtype.as_numpy_dtype))


def _reshaped(x: tf.Tensor, shape: list[Any]) -> tf.Tensor:
    if all(isinstance(size, int) for size in shape) and x.shape == shape:
        return x
    return tf.reshape(x, shape or tf.zeros([0], tf.int32))


class StateLayout:
    """Moves arrays between the user's shapes and the core's.

    The rank of the log density tells how many leading axes of each part index chains. Those named in
    `separate_axes` become the group axes, and the others merge into one.
    """

    def __init__(
        self, state: Any, density_shape: tf.TensorShape, separate_axes: Sequence[int], name: str = "state"
    ) -> None:
        self.parts = state_parts(state, name)
        self.names = part_names(state, name)
        self.dtype = self.parts[0].dtype
        self._structure = state
        rank = density_shape.rank
        self.chain_shape = self._agreed_chain_shape(density_shape)
        self._events = [self._event_shape(name, part, rank) for name, part in zip(self.names, self.parts, strict=True)]
        self._sizes = [math.prod(event) for event in self._events]
        self.dim = sum(self._sizes)
        if not self.dim:
            raise ValueError("Every part of the state is empty, so there is nothing to sample.")

        if any(not -rank <= axis < rank for axis in separate_axes):
            raise ValueError(
                f"separate_chain_axes={tuple(separate_axes)} names an axis that the chains do not have: the log "
                f"density has shape {self.chain_shape}. Name axes of that shape."
            )
        separate = sorted({axis % rank for axis in separate_axes})
        pooled = [axis for axis in range(rank) if axis not in separate]
        self._order = separate + pooled
        self._chain_sizes = [
            tf.shape(self.parts[0])[axis] if size is None else size for axis, size in enumerate(self.chain_shape)
        ]
        self.groups = [self.chain_shape[axis] for axis in separate]
        if None in self.groups:
            raise ValueError(f"The separate chain axes of {self.chain_shape} need static sizes: use `tf.ensure_shape`.")
        pooled_sizes = [self.chain_shape[axis] for axis in pooled]
        self.num_chains = None if None in pooled_sizes else math.prod(pooled_sizes)
        self._flat_chains = [*self.groups, math.prod(self._chain_sizes[axis] for axis in pooled)]

    def _agreed_chain_shape(self, density_shape: tf.TensorShape) -> tf.TensorShape:
        shape = density_shape
        for name, part in zip(self.names, self.parts, strict=True):
            if part.shape.rank < shape.rank or not part.shape[: shape.rank].is_compatible_with(shape):
                raise ValueError(
                    f"The log density has shape {density_shape}, but `{name}` has shape {part.shape}, which does not "
                    "start with it. The density must be one number per chain, and every part must lead with the chain "
                    "axes. A sum over the last axes is likely missing (`tf.reduce_sum(..., axis=-1)` without "
                    "`keepdims`, or `tfd.Independent`)."
                )
            shape = shape.merge_with(part.shape[: shape.rank])
        return shape

    @staticmethod
    def _event_shape(name: str, part: tf.Tensor, rank: int) -> list[int]:
        if not part.shape[rank:].is_fully_defined():
            raise ValueError(
                f"`{name}` has shape {part.shape}. Only the {rank} chain axes may be unknown when tracing, because the "
                "preconditioner needs a size: fix the others with `tf.ensure_shape`."
            )
        return part.shape[rank:].as_list()

    def group(self, x: tf.Tensor, trailing: Sequence[int] = ()) -> tf.Tensor:
        """From `[*chain_shape, ...]` to `[*groups, chains, *trailing]`."""
        if self._order != sorted(self._order):
            x = tf.transpose(x, [*self._order, *range(len(self._order), x.shape.rank)])
        return _reshaped(x, [*self._flat_chains, *trailing])

    def ungroup(self, x: tf.Tensor, trailing: Sequence[int] = ()) -> tf.Tensor:
        """From `[*groups, chains, ...]` to `[*chain_shape, *trailing]`."""
        x = _reshaped(x, [*(self._chain_sizes[axis] for axis in self._order), *trailing])
        if self._order != sorted(self._order):
            x = tf.transpose(x, [*np.argsort(self._order), *range(len(self._order), x.shape.rank)])
        return x

    def join(self, parts: Sequence[tf.Tensor]) -> tf.Tensor:
        flat = [self.group(part, [size]) for part, size in zip(parts, self._sizes, strict=True)]
        return flat[0] if len(flat) == 1 else tf.concat(flat, -1)

    def split(self, x: tf.Tensor) -> list[tf.Tensor]:
        flat = [x] if len(self._sizes) == 1 else tf.split(x, self._sizes, -1)
        return [self.ungroup(part, event) for part, event in zip(flat, self._events, strict=True)]

    def broadcast(self, step_size: Any) -> tf.Tensor:
        """Stock HMC's step size, which may differ by part, coordinate and chain, as one for each number."""
        steps = [in_dtype(step, self.dtype) for step in tf.nest.flatten(step_size)]
        steps *= len(self.parts) if len(steps) == 1 else 1
        try:
            return self.join([tf.broadcast_to(x, tf.shape(part)) for x, part in zip(steps, self.parts, strict=True)])
        except (ValueError, tf.errors.InvalidArgumentError) as error:
            raise ValueError(
                f"`step_size` has shapes {[step.shape for step in steps]}, which do not broadcast to the state's "
                f"{[part.shape for part in self.parts]}. Give one number, one entry for each part, or none at all."
            ) from error

    def pack(self, parts: Sequence[tf.Tensor]) -> Any:
        """Parts in the structure of the user's state."""
        return tf.nest.pack_sequence_as(self._structure, list(parts))
