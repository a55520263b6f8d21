"""Matching a model's parts with a fit's draws and data, by running the model once in eager mode.

That run also lets TensorFlow refuse an index that is out of range, which compiled code would silently clip.
"""

import contextlib
import enum
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.data_warnings import data_warnings
from entropy_hmc._model.families import Unwrapped, event_rank, family, is_fixed, unwrap
from entropy_hmc._model.observed import as_array, as_tensor, by_dotted_name, fill_gaps, full_shape, pack
from entropy_hmc._model.traced import BAD_INDEX, index_fault
from entropy_hmc._model.walk import walk
from entropy_hmc._nests import Shape, flatten_named
from entropy_hmc._results.record import Origin

Arrays = Mapping[str, np.ndarray]

_NEW_GROUPS = "Give new groups a part of their own, under a new name, and it is drawn from its conditional prior."


def shapes_of(name: str, part: tfd.Distribution) -> dict[str, Shape]:
    """The shape of each tensor of one draw. Needs eager mode."""
    if tf.nest.is_nested(part.dtype):
        return {key: tuple(leaf.shape) for key, leaf in flatten_named(part.sample(seed=(0, 0)), name).items()}
    return {name: full_shape(part)}


def fits(own: Shape, shape: Shape) -> bool:
    """Whether data of `shape` are one draw of a part of shape `own`, or repeat it."""
    return len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))


def draw(part: tfd.Distribution, own: Shape, shape: Shape, seed: Any) -> Any:
    """Draws a value of `shape`, with separate noise for every entry that repeats the part."""
    extra = len(shape) - len(own)
    if shape[extra:] != own:
        part = tfd.BatchBroadcast(part, to_shape=shape[extra : len(shape) - part.event_shape.rank])
    return part.sample(shape[:extra], seed=seed)


def without_nan(part: tfd.Distribution) -> tuple[tfd.Distribution, tf.Tensor]:
    """The part with ones for the NaN among its parameters, and which entries of its value those would reach.

    TFP's samplers turn NaN into a certain zero, or never return. A mask may hide it on purpose.
    """
    changes, is_void, kind = {}, tf.constant(False), family(part)
    is_entrywise = kind in ("Independent", "BatchBroadcast") or (
        kind == "TransformedDistribution" and _acts_entrywise(part.bijector)
    )
    for key, given in part.parameters.items() if kind not in ("", "Masked") else ():
        listed = given if isinstance(given, list | tuple) else [given]
        if listed and all(isinstance(x, tfd.Distribution) for x in listed):
            inner, voids = zip(*map(without_nan, listed), strict=True)
            changes[key] = list(inner) if listed is given else inner[0]
            is_void |= voids[0] if is_entrywise else tf.reduce_any(list(map(tf.reduce_any, voids)))
        elif isinstance(given, tf.Tensor | np.ndarray) and tf.as_dtype(given.dtype).is_floating:
            is_nan = tf.math.is_nan(given)
            if tf.is_symbolic_tensor(given) or np.isnan(given).any():
                changes[key] = tf.where(is_nan, tf.ones_like(given), given)
                is_void |= _by_event(part, key, is_nan)
    return (part.copy(**changes) if changes else part), is_void


def _by_event(part: tfd.Distribution, key: str, is_nan: tf.Tensor) -> tf.Tensor:
    """In a shape that broadcasts against the part's value."""
    rank = None
    with contextlib.suppress(NotImplementedError, KeyError):
        rank = type(part).parameter_properties()[key].event_ndims
    if not isinstance(rank, int) or tf.nest.is_nested(part.dtype):
        return tf.reduce_any(is_nan)
    return tf.reduce_any(is_nan, list(range(-rank, 0)))[(..., *[None] * event_rank(part))]


def pointwise_log_prob(part: tfd.Distribution, value: tf.Tensor) -> tf.Tensor:
    """The log density of each independent entry, in the order of the value's axes, which must all be there.

    Wrappers that only sum independent terms are undone. A part with a joint event gives one number for each event.
    """
    if family(part) in ("Independent", "BatchBroadcast"):
        return pointwise_log_prob(part.distribution, value)
    if family(part) == "Sample":
        rank = event_rank(part.distribution)
        count = event_rank(part) - rank
        inner = pointwise_log_prob(part.distribution, Unwrapped(part, ((count, rank),)).to_core(value))
        return Unwrapped(part, ((count, rank - value.shape.rank + inner.shape.rank),)).from_core(inner)
    if family(part) == "Masked" and part.event_shape.rank:
        inner = pointwise_log_prob(part.distribution, value)
        added = inner.shape.rank - value.shape.rank + part.event_shape.rank
        return tf.where(tf.convert_to_tensor(part.validity_mask)[(..., *[None] * added)], inner, 0)
    if family(part) == "TransformedDistribution" and part.event_shape.rank and _acts_entrywise(part.bijector):
        before = part.bijector.inverse(value)
        if not isinstance(before, tuple):  # As from a bijector that is not injective, such as AbsoluteValue.
            inner = pointwise_log_prob(part.distribution, before)
            # Of one whole event TFP's own density knows better: that of counts has no Jacobian.
            if (rank := value.shape.rank - inner.shape.rank) < part.event_shape.rank:
                return inner + part.bijector.inverse_log_det_jacobian(value, rank)
    return part.log_prob(value)


def _acts_entrywise(bijector: Any) -> bool:
    return bijector.forward_min_event_ndims == bijector.inverse_min_event_ndims == 0


class Role(enum.Enum):
    OBSERVED = enum.auto()  # The fit has data for it.
    PINNED = enum.auto()  # The model fixes it, and the fit has no data for it.
    FITTED = enum.auto()  # The fit has draws of it.
    DERIVED = enum.auto()  # A function of earlier parts.
    OMITTED = enum.auto()  # It was sampled, but its draws were not kept.
    NEW = enum.auto()  # The fit knows nothing of it.


class MatchedPart(NamedTuple):
    """What becomes of one part. The dicts have an entry for each tensor of its value."""

    role: Role
    own_shapes: dict[str, Shape]
    example: dict[str, Any]
    data: dict[str, np.ndarray] | None = None  # In the shape of the predictions, with NaN for gaps. None if none fit.
    is_pinned_anew: bool = False  # Whether the data are a pin, and not the fit's own.
    is_term: bool = False  # Whether the part only adds to the density.


class Matching(NamedTuple):
    distribution: tfd.Distribution
    steps: dict[str, MatchedPart]
    is_own_model: bool

    def leaves(self, *roles: Role) -> list[str]:
        return [key for step in self.steps.values() if step.role in roles for key in step.own_shapes]


def unpin(model: Any) -> tuple[tfd.Distribution, dict[str, np.ndarray]]:
    """Returns the distribution and its pinned values."""
    if isinstance(model, tfp.experimental.distributions.JointDistributionPinned):
        pins = by_dotted_name(model.pins, "pins")
        return model.distribution, {key: as_array(x, f"The pin of '{key}'") for key, x in pins.items()}
    if not isinstance(model, tfd.Distribution):
        raise TypeError(
            f"`model` must be a TFP distribution, not a {type(model).__name__}. If it is a function that yields "
            "distributions, decorate it with @tfd.JointDistributionCoroutine."
        )
    return model, {}


def match_parts(model: Any, draws: Arrays, observed: Arrays, origin: Origin) -> Matching:
    """`model` may be the fit's own or another one."""
    distribution, pins = unpin(model)
    is_own_model = model is origin.model
    repeated = {} if is_own_model else repeated_shapes(draws, observed, origin)
    steps: dict[str, MatchedPart] = {}

    def data_of(key: str, own: Shape) -> np.ndarray | None:
        data = pins.get(key, observed.get(key))
        assert data is not None
        if key not in pins and not is_own_model and own not in (data.shape, repeated.get(key)):
            return None
        if fits(own, data.shape):
            return data
        if not data.ndim:
            return np.broadcast_to(data, own)
        if key in pins:
            raise ValueError(f"'{key}' is pinned to a value of shape {data.shape}, but its part has shape {own}.")
        return None

    def visit(name: str, part: tfd.Distribution) -> Any:
        part = part if is_fixed(part) else without_nan(part)[0]
        shapes = shapes_of(name, part)
        role, data = _role(part, set(shapes), draws, observed, pins, origin), None
        if role in (Role.OBSERVED, Role.PINNED):
            data = {key: x for key, own in shapes.items() if (x := data_of(key, own)) is not None}
            data = data if len(data) == len(shapes) else None
        is_pinned_anew = any(key in pins and not _is_same(pins[key], observed.get(key)) for key in data or ())
        if is_pinned_anew and data is not None and name in data:
            _check_held_out(name, part, data[name])
        if data is not None:
            filled = {key: fill_gaps(key, part, x) if gaps_of(x).any() else x for key, x in data.items()}
            value = pack(name, part, filled)
        elif role is Role.FITTED:
            _check_fitted_shapes(shapes, draws)
            value = pack(name, part, {key: draws[key][0, 0] for key in shapes})
        else:
            value = part.mean() if is_fixed(part) else _example(name, part, shapes, role)
        is_term = family(unwrap(part).core) == "IncrementLogProb"
        steps[name] = MatchedPart(role, shapes, flatten_named(value, name), data, is_pinned_anew, is_term)
        return value

    try:
        walk(distribution, visit)
    except tf.errors.InvalidArgumentError as error:
        if draws and (found := re.search(BAD_INDEX, error.message)):
            raise ValueError(f"The model reads an index that is out of range: {found[0]}. {_NEW_GROUPS}") from None
        if cause := index_fault(error):
            raise ValueError(cause) from None
        raise
    return Matching(distribution, steps, is_own_model)


def repeated_shapes(draws: Arrays, observed: Arrays, origin: Origin) -> dict[str, Shape]:
    """The shape that the fitted model gives each observed part whose data have another one."""
    if origin.model is None or not observed:
        return origin.repeated or {}
    try:
        steps = match_parts(origin.model, draws, observed, origin).steps.values()
    except Exception:  # What the model reads may have changed since the fit, which must not block saving it.
        return {}
    shapes = {key: own for step in steps if step.data is not None for key, own in step.own_shapes.items()}
    return {key: own for key, own in shapes.items() if key in observed and own != observed[key].shape}


def gaps_of(data: np.ndarray) -> np.ndarray:
    return np.isnan(data) if data.dtype.kind == "f" else np.zeros(data.shape, bool)


def _role(
    part: tfd.Distribution, keys: set[str], draws: Arrays, observed: Arrays, pins: Arrays, origin: Origin
) -> Role:
    if keys <= observed.keys():
        return Role.OBSERVED
    if keys <= pins.keys():
        return Role.PINNED
    if is_fixed(part):
        return Role.DERIVED
    if keys <= draws.keys():
        return Role.FITTED
    return Role.NEW if keys.isdisjoint(origin.omitted) else Role.OMITTED


def _is_same(pin: np.ndarray, data: np.ndarray | None) -> bool:
    return data is not None and np.array_equal(pin.astype(data.dtype), data, equal_nan=True)


def _check_held_out(name: str, part: tfd.Distribution, data: np.ndarray) -> None:
    as_tensor(np.nan_to_num(data), part.dtype, f"The pin of '{name}'")
    for text in data_warnings(name, part, data):
        warnings.warn(text.replace(f"observed['{name}']", f"The pin of '{name}'"), stacklevel=2)


def _check_fitted_shapes(shapes: Mapping[str, Shape], draws: Arrays) -> None:
    for key, shape in shapes.items():
        if draws[key].shape[2:] != shape:
            raise ValueError(
                f"'{key}' has shape {shape} in this model, but {draws[key].shape[2:]} in the fit, so its draws do not "
                f"apply. {_NEW_GROUPS}"
            )


def _example(name: str, part: tfd.Distribution, shapes: Mapping[str, Shape], role: Role) -> Any:
    try:
        return part.sample(seed=(0, 0))
    except NotImplementedError:
        if role is Role.NEW:
            raise unsamplable(name, part) from None
        return pack(name, part, {key: np.ones(shape) for key, shape in shapes.items()})


def unsamplable(name: str, part: tfd.Distribution) -> ValueError:
    return ValueError(
        f"'{name}' ({type(part).__name__}) cannot be sampled. Give it a proper distribution that implements `sample`."
    )
