"""Where each latent part lies in the flat unconstrained point, and the model's values and density at such a point."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._driver.models.constraints import support_bijector
from entropy_hmc._driver.models.model import Data, flatten_named
from entropy_hmc._driver.models.walk import walk

# `place(name, part, coordinates)` gives a latent part's unconstrained value and that value's log density, or None for
# a density that is the part's own.
Place = Callable[[str, tfd.Distribution, Any], tuple[Any, tf.Tensor | None]]
# `record(name, part, value, pieces)` sees every part. `pieces()` gives tensors that add up to its log density.
Record = Callable[[str, tfd.Distribution, Any, Callable[[], list[tf.Tensor]]], Any]


class Slot(NamedTuple):
    """Where one tensor of a latent part lies in the flat point."""

    offset: int
    shape: tuple[int, ...]
    dtype: tf.DType

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.shape))

    def read(self, point: tf.Tensor) -> tf.Tensor:
        return tf.cast(tf.reshape(point[..., self.span], [*point.shape[:-1], *self.shape]), self.dtype)


class Latent(NamedTuple):
    template: Any  # The unconstrained value's nest.
    slots: list[Slot]

    @property
    def size(self) -> int:
        return sum(math.prod(slot.shape) for slot in self.slots)

    @property
    def span(self) -> slice:
        return slice(self.slots[0].offset, self.slots[0].offset + self.size)

    def read(self, point: tf.Tensor) -> Any:
        return tf.nest.pack_sequence_as(self.template, [slot.read(point) for slot in self.slots])


def as_written(name: str, part: tfd.Distribution, coordinates: Any) -> tuple[Any, None]:
    return coordinates, None


class Layout:
    """A point is [d], or [chains, d] for a model that is known to take batches."""

    def __init__(self, distribution: tfd.Distribution) -> None:
        self.distribution = distribution
        self.latents: dict[str, Latent] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}  # Of the values that the user sees, derived ones included.
        self.size = 0

    @property
    def dtype(self) -> tf.DType:
        return max((slot.dtype for part in self.latents.values() for slot in part.slots), key=lambda d: d.size)

    def add(self, name: str, part: tfd.Distribution) -> Any:
        """Gives an unobserved part its slots, and returns its value at the origin."""
        if isinstance(part, tfd.Deterministic | tfd.VectorDeterministic):
            value = part.mean()
        else:
            value = self._add_latent(name, part)
        self.shapes.update({key: tuple(leaf.shape) for key, leaf in flatten_named(value, name).items()})
        return value

    def run(self, point: tf.Tensor, observed: Data, record: Record, place: Place = as_written) -> None:
        """Runs the model once at `point`."""

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name in observed:
                record(name, part, observed[name], lambda: [part.log_prob(observed[name])])
                return observed[name]
            if name not in self.latents:
                value = part.mean()
                record(name, part, value, list)
                return value
            bijector = support_bijector(name, part)
            free, log_prob = place(name, part, self.latents[name].read(point))
            value = bijector.forward(free)

            def pieces() -> list[tf.Tensor]:
                if log_prob is not None:
                    return [log_prob]
                ranks = tf.nest.map_structure(lambda tensor: tensor.shape.rank - point.shape.rank + 1, free)
                return [part.log_prob(value), bijector.forward_log_det_jacobian(free, event_ndims=ranks)]

            record(name, part, value, pieces)
            return value

        walk(self.distribution, visit)

    def values(self, point: tf.Tensor, observed: Data, place: Place = as_written) -> dict[str, tf.Tensor]:
        """Returns the values that the user sees."""
        values: dict[str, tf.Tensor] = {}
        self.run(point, observed, lambda name, _, value, __: values.update(flatten_named(value, name)), place)
        return {name: values[name] for name in self.shapes}

    def terms(self, point: tf.Tensor, observed: Data, place: Place = as_written) -> dict[str, tf.Tensor]:
        """Returns each part's share of the log density, Jacobians included."""
        terms = {}

        def total(piece: tf.Tensor) -> tf.Tensor:
            piece = tf.cast(piece, point.dtype)
            return tf.reduce_sum(piece, None if point.shape.rank == 1 else list(range(1, piece.shape.rank)))

        def record(name: str, part: tfd.Distribution, value: Any, pieces: Callable[[], list[tf.Tensor]]) -> None:
            if totals := [total(piece) for piece in pieces()]:
                terms[name] = sum(totals[1:], totals[0])

        self.run(point, observed, record, place)
        return terms

    def stacked_terms(self, point: tf.Tensor, observed: Data, place: Place = as_written) -> tf.Tensor:
        terms = self.terms(point, observed, place).values()
        return tf.stack([tf.broadcast_to(term, point.shape[:-1]) for term in terms], -1)

    def _add_latent(self, name: str, part: tfd.Distribution) -> Any:
        bijector = support_bijector(name, part)
        if tf.nest.is_nested(part.dtype):
            free = tf.nest.map_structure(tf.zeros_like, bijector.inverse(part.sample(seed=(0, 0))))
        else:
            shape = tf.concat([part.batch_shape_tensor(), part.event_shape_tensor()], 0)
            free = tf.zeros(bijector.inverse_event_shape_tensor(shape), part.dtype)
        slots = []
        for tensor in tf.nest.flatten(free):
            slots.append(Slot(self.size, tuple(tensor.shape), tensor.dtype))
            self.size += math.prod(tensor.shape)
        self.latents[name] = Latent(free, slots)
        return bijector.forward(free)
