"""Where each latent part lies in the flat unconstrained point, and the model's values and density at such a point."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._memory import check_run_size
from entropy_hmc._model.data.values import full_shape
from entropy_hmc._model.densities import log_prob_terms, log_prob_terms_around
from entropy_hmc._model.earlier import REVISION, innermost_at
from entropy_hmc._model.families import has_own_density, is_fixed
from entropy_hmc._model.names import Data, flatten_named
from entropy_hmc._model.supports import support_of
from entropy_hmc._model.walk import walk

# `place(name, part, coordinates)` gives a latent part's unconstrained value and that value's log density, or None for
# a density that is the part's own.
Place = Callable[[str, tfd.Distribution, Any], tuple[Any, tf.Tensor | None]]


class Slot(NamedTuple):
    """Where one tensor of a latent part lies in the flat point."""

    offset: int
    shape: tuple[int, ...]
    dtype: tf.DType

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def shaped(self, entries: tf.Tensor) -> tf.Tensor:
        return tf.cast(tf.reshape(entries, [*entries.shape[:-1], *self.shape]), self.dtype)


class Latent(NamedTuple):
    template: Any  # The unconstrained value's nest.
    slots: list[Slot]
    values: Any  # Those of the origin.
    is_on_surface: bool  # Whether the values have more entries than degrees of freedom.

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    @property
    def span(self) -> slice:
        return slice(self.slots[0].offset, self.slots[0].offset + self.size)

    @property
    def columns(self) -> np.ndarray:
        """Its places in the flat point, in the shape of its coordinates if they are one tensor."""
        return np.arange(self.span.start, self.span.stop).reshape(self.slots[0].shape if len(self.slots) == 1 else -1)


class Visit(NamedTuple):
    """One part in a run of the model."""

    part: tfd.Distribution
    value: Any
    pieces: list[tf.Tensor]  # They add up to its log density, Jacobians included.
    auxiliary: tf.Tensor | None = None


class Trace:
    """The model at one point."""

    def __init__(self, visits: dict[str, Visit], point: tf.Tensor, names: list[str]) -> None:
        self.visits = visits
        self._point = point
        self._names = names

    def values(self) -> dict[str, tf.Tensor]:
        """Returns the values that the user sees."""
        values = {k: x for name, visit in self.visits.items() for k, x in flatten_named(visit.value, name).items()}
        return {name: values[name] for name in self._names}

    def latents(self, names: Iterable[str]) -> tuple[dict[str, tf.Tensor], dict[str, tf.Tensor]]:
        """Returns the values of these parts, and the auxiliary variables of those that have any."""
        visits = {name: self.visits[name] for name in names}
        values = {k: x for name, visit in visits.items() for k, x in flatten_named(visit.value, name).items()}
        return values, {name: visit.auxiliary for name, visit in visits.items() if visit.auxiliary is not None}

    @functools.cached_property
    def terms(self) -> dict[str, tf.Tensor]:
        """Each part's share of the log density."""
        totals = {name: [self._total(piece) for piece in visit.pieces] for name, visit in self.visits.items()}
        return {name: sum(pieces[1:], pieces[0]) for name, pieces in totals.items() if pieces}

    def stacked_terms(self) -> tf.Tensor:
        return tf.stack([tf.broadcast_to(term, self._point.shape[:-1]) for term in self.terms.values()], -1)

    @functools.cached_property
    def log_prob(self) -> tf.Tensor:
        """At a single point."""
        return tf.add_n(list(self.terms.values()))

    def _total(self, piece: tf.Tensor) -> tf.Tensor:
        piece, first = tf.cast(piece, self._point.dtype), self._point.shape.rank - 1
        if piece.shape.rank == 0:
            return piece
        return tf.reduce_sum(piece, list(range(1, piece.shape.rank)) if first else None)


def as_written(name: str, part: tfd.Distribution, coordinates: Any) -> tuple[Any, None]:
    return coordinates, None


class Layout:
    """A point is [d], or [chains, d] for a model that is known to take batches."""

    def __init__(self, distribution: tfd.Distribution, revision: int = REVISION) -> None:
        self.distribution = distribution
        self.support = functools.partial(support_of, innermost=innermost_at(revision))
        self.latents: dict[str, Latent] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}  # Of the values that the user sees, derived ones included.
        self.gaps: dict[str, np.ndarray] = {}  # The entries of observed parts that the density leaves out.
        self.left_out: dict[str, Any] = {}  # Parts that no datum depends on, with values that stand in for them.
        self.size, self.revision = 0, revision

    @functools.cached_property
    def dtype(self) -> tf.DType:
        return max((slot.dtype for part in self.latents.values() for slot in part.slots), key=lambda d: d.size)

    def add(self, name: str, part: tfd.Distribution) -> Any:
        """Gives an unobserved part its slots, and returns its value at the origin."""
        value = part.mean() if is_fixed(part) else self._add_latent(name, part)
        self.shapes.update({key: tuple(leaf.shape) for key, leaf in flatten_named(value, name).items()})
        return value

    def leave_out(self, parts: dict[str, Any]) -> None:
        """Takes back the slots of those that have any."""
        hidden = {key for name, value in parts.items() for key in flatten_named(value, name)}
        self.shapes = {key: shape for key, shape in self.shapes.items() if key not in hidden}
        self.left_out, self.size, latents, self.latents = parts, 0, self.latents, {}
        for name in (name for name in latents if name not in parts):
            self._give_slots(name, latents[name])

    def split(self, point: tf.Tensor) -> dict[str, Any]:
        """Returns each latent part's coordinates. The gradient of one split is one concatenation."""
        pieces = iter(tf.split(point, [slot.size for part in self.latents.values() for slot in part.slots], -1))
        return {
            name: tf.nest.pack_sequence_as(part.template, [slot.shaped(next(pieces)) for slot in part.slots])
            for name, part in self.latents.items()
        }

    def join(self, parts: dict[str, Any], batch_shape: tuple[int, ...] = ()) -> tf.Tensor:
        """Undoes `split`."""
        tensors = tf.nest.flatten([parts[name] for name in self.latents])
        return tf.concat([tf.reshape(tf.cast(x, self.dtype), [*batch_shape, -1]) for x in tensors], -1)

    def run(self, point: tf.Tensor, observed: Data, place: Place = as_written, with_density: bool = True) -> Trace:
        """Runs the model once at `point`.

        A part's density is taken before the model goes on, since a function within it may read a name that is reused.
        """
        coordinates, is_one = self.split(point), point.shape.rank == 1
        visits: dict[str, Visit] = {}
        by_parts = with_density and not has_own_density(self.distribution)

        def latent(name: str, part: tfd.Distribution) -> Visit:
            free, log_prob = place(name, part, coordinates[name])
            value, log_det, auxiliary = self.support(name, part).forward(free)
            pieces = [log_prob]
            if log_prob is None and with_density:
                pieces = [log_prob_terms(part, value, is_one) if by_parts else None, log_det]
            return Visit(part, value, [piece for piece in pieces if piece is not None], auxiliary)

        def likelihood(name: str, part: tfd.Distribution) -> tf.Tensor:
            if name in self.gaps:
                return log_prob_terms_around(self.gaps[name], part, observed[name])
            return log_prob_terms(part, observed[name], is_one)

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name in self.left_out:
                return self.left_out[name]
            if name in observed:
                visits[name] = Visit(part, observed[name], [likelihood(name, part)] if by_parts else [])
            else:
                visits[name] = latent(name, part) if name in self.latents else Visit(part, part.mean(), [])
            return visits[name].value

        value = walk(self.distribution, visit)
        if with_density and not by_parts:
            if self.gaps:
                raise ValueError("A joint distribution with a `log_prob` of its own cannot leave out missing values.")
            visits["the model"] = Visit(self.distribution, (), [self.distribution.log_prob(value)])
        return Trace(visits, point, list(self.shapes))

    def _add_latent(self, name: str, part: tfd.Distribution) -> Any:
        support = self.support(name, part)
        if tf.nest.is_nested(part.dtype) or tf.nest.is_nested(support.rank):
            free = tf.nest.map_structure(tf.zeros_like, support.inverse(part.sample(seed=(0, 0))))
        else:
            check_run_size(1, 0, 0, state_size=self.size + math.prod(shape := full_shape(part)))
            free = tf.zeros(support.shape(shape), part.dtype)
        values, _, auxiliary = support.forward(free)
        num_values, size = (sum(x.shape.num_elements() for x in tf.nest.flatten(nest)) for nest in (values, free))
        self._give_slots(name, Latent(free, [], values, num_values != size or auxiliary is not None))
        return values

    def _give_slots(self, name: str, latent: Latent) -> None:
        slots = []
        for tensor in tf.nest.flatten(latent.template):
            slots.append(Slot(self.size, tuple(tensor.shape), tensor.dtype))
            self.size += math.prod(tensor.shape)
        self.latents[name] = latent._replace(slots=slots)
