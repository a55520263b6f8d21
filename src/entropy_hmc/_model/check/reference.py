"""The model's own log density, as a plain graph at one point.

A plain `log_prob` will not do for a part with gaps, or for one whose values lie on a surface.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._checks import Phrase
from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._graph.operations import in_float64
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.families import event_rank, family, has_own_density, is_fixed, move_axis, within
from entropy_hmc._model.mends import mended

Tensors = dict[str, tf.Tensor]
Arrays = dict[str, np.ndarray]
WHOLE_MODEL = Phrase("the model")


def _sample_axes(part: tfd.Distribution, rank: int) -> list[int]:
    """The order that puts the axes of a `Sample` first, in a value of this rank."""
    own = range(rank - event_rank(part), rank - event_rank(part.distribution))
    return [*own, *(axis for axis in range(rank) if axis not in own)]


def log_prob_around_gaps(part: tfd.Distribution, value: tf.Tensor, gaps: tf.Tensor) -> tf.Tensor:
    if family(part) == "Sample":
        order = _sample_axes(part, value.shape.rank)
        value, gaps = tf.transpose(value, order), tf.transpose(gaps, order)
    if family(part) in ("Sample", "Independent", "BatchBroadcast"):
        return log_prob_around_gaps(part.distribution, value, gaps)
    terms = part.log_prob(value)
    return tf.where(tf.reduce_any(gaps, list(range(terms.shape.rank, gaps.shape.rank))), tf.zeros_like(terms), terms)


# TFP's density of these is not per area of the surface on which their values lie, but per volume of these functions.
_CHARTS: dict[str, Callable[[Any, tf.Tensor], tf.Tensor]] = {
    "CholeskyLKJ": lambda part, x: x - tf.linalg.band_part(x, 0, -1),
    "ExpRelaxedOneHotCategorical": lambda part, x: x - x[..., :1],
    **dict.fromkeys(
        ("LKJ", "WishartTriL", "WishartLinearOperator"),
        lambda part, x: tf.matmul(x, x, transpose_b=True) if part.input_output_cholesky else x,
    ),
}


def has_own_measure(part: tfd.Distribution) -> bool:
    """Whether a part whose values lie on a surface may have its density in another measure than that surface's area."""
    return any(family(inner) in (*_CHARTS, "TransformedDistribution") for inner in within(part))


def on_surface(part: tfd.Distribution, value: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The log density, and the numbers whose density it is, which have the value's axes in front of its events.

    TFP has no one measure for a transformed surface, so its base stands in.
    """
    kind, rank = family(part), value.shape.rank - event_rank(part)
    if kind == "TransformedDistribution" and not tf.nest.is_nested(part.distribution.dtype):
        return on_surface(part.distribution, part.bijector.inverse(value))
    if kind == "MarkovChain":
        states, batch = move_axis(value, rank, 0), value.shape[:rank]
        first = on_surface(part.initial_state_prior, states[0])
        rest = on_surface(part.transition_fn(tf.range(states.shape[0] - 1), states[:-1]), states[1:])
        charts = first[1], move_axis(rest[1], 0, rank)
        return first[0] + tf.reduce_sum(rest[0], 0), tf.concat([tf.reshape(x, [*batch, -1]) for x in charts], -1)
    if kind not in ("Sample", "Independent", "BatchBroadcast", "BatchReshape", "Masked"):
        for inner in within(part):
            if family(inner) in _CHARTS:
                return part.log_prob(value), _CHARTS[family(inner)](inner, value)
        return part.log_prob(value), value
    held, leading = part.distribution, value.shape[: value.shape.rank - event_rank(part.distribution)]
    if kind == "Sample":
        order = _sample_axes(part, value.shape.rank)
        log_prob, chart = on_surface(held, tf.transpose(value, order))
        back = list(np.argsort(order[: leading.rank]))
        log_prob, chart = (tf.transpose(x, [*back, *range(leading.rank, x.shape.rank)]) for x in (log_prob, chart))
    elif kind == "BatchReshape":
        log_prob, chart = on_surface(held, tf.reshape(value, [-1, *held.batch_shape, *held.event_shape]))
        log_prob, chart = tf.reshape(log_prob, leading), tf.reshape(chart, [*leading, -1])
    else:
        log_prob, chart = on_surface(held, value)
    if kind == "Masked":
        log_prob = tf.where(part.validity_mask, log_prob, tf.zeros_like(log_prob))
    return tf.reduce_sum(log_prob, list(range(rank, leading.rank))), chart


class Reading(NamedTuple):
    """What a model says of some latent values.

    Attributes:
      terms: By part, and adding up to the log density.
      derived: The values of the parts that are functions of others.
      charts: For a value on a curved surface, the numbers whose density its `log_prob` is.
    """

    terms: Any
    derived: Any
    charts: Any


class Reference:
    """`read(values, chain)` is traced once, for latent values like `example`."""

    def __init__(self, read: Callable[[Tensors, tf.Tensor], Reading], example: Mapping[str, Any]) -> None:
        def with_gradient(values: Tensors, chain: tf.Tensor) -> tuple[Reading, Tensors]:
            reading = read(dict(values), chain)
            terms = {name: tf.reduce_sum(tf.cast(x, tf.float64)) for name, x in reading.terms.items()}
            slopes = zip(values, tf.gradients(sum(terms.values()), list(values.values())), strict=True)
            return reading._replace(terms=terms), {name: tf.convert_to_tensor(x) for name, x in slopes if x is not None}

        self.read, self.specs = read, {name: tf.TensorSpec(x.shape, x.dtype) for name, x in example.items()}
        self._function = trace_model(with_gradient, self.specs, tf.TensorSpec([], tf.int32))
        self.graph = self._function.graph
        tensors = (x for op in self.graph.get_operations() for x in op.outputs if x.dtype.is_floating)
        self.longest_sum = max((x.shape.num_elements() or 1 for x in tensors), default=1)
        slopes = self._function.structured_outputs[1]
        self.unread = [name for name, x in self.specs.items() if name not in slopes and x.shape.num_elements()]
        self.is_single = any(x.dtype == tf.float32 for x in self.specs.values())

    def __call__(self, values: Arrays, chains: np.ndarray, is_exact: bool = False) -> tuple[Reading, Arrays]:
        """At each row of the values, with the gradient in them. If `is_exact`, in float64 where that can be had."""
        function = (self._in_float64 if is_exact else None) or self._function
        points = (self.point(values, row) for row in range(len(chains)))
        results = [function(point, tf.constant(chain, tf.int32)) for point, chain in zip(points, chains, strict=True)]
        return tf.nest.map_structure(lambda *rows: np.array(rows, float), *results)

    def point(self, values: Arrays, row: int) -> Tensors:
        return {name: tf.constant(values[name][row], spec.dtype) for name, spec in self.specs.items()}

    def charted(self, values: Arrays) -> Arrays:
        """The values, with its chart in place of each that has one."""
        if not self._function.structured_outputs[0].charts:
            return values
        rows = [self._charts(self.point(values, row)) for row in range(len(next(iter(values.values()))))]
        return values | tf.nest.map_structure(lambda *x: np.array(x, float), *rows)

    @functools.cached_property
    def _charts(self) -> Callable[[Tensors], Tensors]:
        """TensorFlow prunes the density from this."""
        return fresh_function(lambda x: self._function(x, tf.constant(0))[0].charts).get_concrete_function(self.specs)

    @functools.cached_property
    def _in_float64(self) -> Any:
        return in_float64(self._function)


class Facts(NamedTuple):
    """What the reference is told of a distribution.

    Attributes:
      names: Of each tensor, in the structure of the distribution's values.
      observed: The data by those names.
      gaps: The entries of the data that are missing.
      left_out: Stand-ins for the parts on which nothing that is known depends.
      on_surfaces: The latent values that have more entries than degrees of freedom.
    """

    names: Any
    observed: Mapping[str, tf.Tensor]
    gaps: Mapping[str, np.ndarray]
    left_out: Mapping[str, tf.Tensor]
    on_surfaces: Collection[str]


def read_distribution(model: tfd.Distribution, facts: Facts, latents: Tensors) -> Reading:
    """Each part's own `log_prob`, given its parents."""
    values = {**facts.observed, **facts.left_out, **latents}
    reading, is_whole = Reading({}, {}, {}), has_own_density(model)

    def visit(part: tfd.Distribution, names: Any) -> Any:
        first, *others = tf.nest.flatten(names)
        part = part if is_whole else mended(part)
        if first not in values and is_fixed(part):
            values[first] = reading.derived[first] = part.sample(seed=(0, 0))
        elif first in facts.gaps:
            reading.terms[first] = log_prob_around_gaps(part, values[first], tf.constant(facts.gaps[first]))
        elif first in facts.on_surfaces and not others and has_own_measure(part):
            reading.terms[first], reading.charts[first] = on_surface(part, values[first])
            if is_whole:
                reading.terms[first] = tf.reduce_sum(reading.terms[first]) - tf.reduce_sum(part.log_prob(values[first]))
        elif first not in facts.left_out and not is_whole:
            reading.terms[first] = part.log_prob(tf.nest.map_structure(values.get, names))

    _run(model, facts.names, visit, values.get)
    if is_whole:
        reading.terms[WHOLE_MODEL] = model.log_prob(tf.nest.map_structure(values.get, facts.names))
    return reading


def _run(joint: Any, names: Any, visit: Callable[[Any, Any], None], value_of: Callable[[str], Any]) -> Any:
    """Hands `visit` each part and its names, and gives the model back the values of those names."""

    def inner(part: Any, names: Any) -> Any:
        if has_own_density(part):
            visit(part, names)
            return tf.nest.map_structure(value_of, names)
        return _run(part, names, visit, value_of)

    def made(maker: Any, *args: Any, **kwargs: Any) -> Any:
        return maker if isinstance(maker, tfd.Distribution) else maker(*args, **kwargs)

    if isinstance(joint, tfd.JointDistributionCoroutine):
        generator, value = joint.model(), None
        for own in names if joint.parameters.get("sample_dtype") is None else tf.nest.flatten(names):
            part = generator.send(value)
            value = inner(part.distribution if isinstance(part, joint.Root) else part, own)
    elif not hasattr(joint, "resolve_graph"):
        visit(joint, names)
    elif isinstance(joint.model, Mapping) or hasattr(joint.model, "_asdict"):
        makers, by_key = (x._asdict() if hasattr(x, "_asdict") else x for x in (joint.model, names))

        @functools.cache
        def value_at(key: str) -> Any:
            parents = _parents(makers[key], list(makers)[: list(makers).index(key)])
            return inner(made(makers[key], **{parent: value_at(parent) for parent in parents}), by_key[key])

        for key in by_key:
            value_at(key)
    else:
        latest: list[Any] = []
        for maker, own in zip(joint.model, names, strict=True):
            latest.insert(0, inner(made(maker, *latest[: len(_parents(maker, range(len(latest))))]), own))
    return tf.nest.map_structure(value_of, names)


def _parents(maker: Any, earlier: Any) -> list[Any]:
    """The arguments that a maker must be given: its own, and all the earlier parts if it takes any number."""
    if isinstance(maker, tfd.Distribution):
        return []
    spec = inspect.getfullargspec(maker)
    own = spec.args[inspect.isclass(maker) or inspect.ismethod(maker) : len(spec.args) - len(spec.defaults or ())]
    return [*own, *earlier] if spec.varargs or spec.varkw else own
