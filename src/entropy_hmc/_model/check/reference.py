"""The model's own log density, as a plain graph at one point."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.editing import in_float64
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.check.parts import is_curved, log_prob_around_gaps, on_surface
from entropy_hmc._model.families import has_own_density, is_fixed
from entropy_hmc._model.mends import mended

Tensors = dict[str, tf.Tensor]
Arrays = dict[str, np.ndarray]
WHOLE_MODEL = "the model"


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
            slopes = tf.gradients(sum(terms.values()), list(values.values()), unconnected_gradients="zero")
            return reading._replace(terms=terms), dict(zip(values, map(tf.convert_to_tensor, slopes), strict=True))

        self.read, self.specs = read, {name: tf.TensorSpec(x.shape, x.dtype) for name, x in example.items()}
        self._function = fresh_function(with_gradient).get_concrete_function(self.specs, tf.TensorSpec([], tf.int32))
        tensors = (x for op in self._function.graph.get_operations() for x in op.outputs if x.dtype.is_floating)
        self.longest_sum = max((x.shape.num_elements() or 1 for x in tensors), default=1)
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


def read_distribution(model: tfd.Distribution, facts: Facts, latents: Tensors, *_: Any) -> Reading:
    """Each part's own `log_prob`, given its parents."""
    values, reading, is_whole = (
        {**facts.observed, **facts.left_out, **latents},
        Reading({}, {}, {}),
        has_own_density(model),
    )

    def visit(part: tfd.Distribution, names: Any) -> Any:
        first, *others = tf.nest.flatten(names)
        part = part if is_whole else mended(part)
        if first not in values and is_fixed(part):
            values[first] = reading.derived[first] = part.sample(seed=(0, 0))
        elif first in facts.gaps:
            reading.terms[first] = log_prob_around_gaps(part, values[first], tf.constant(facts.gaps[first]))
        elif first in facts.on_surfaces and not others and is_curved(part):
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
