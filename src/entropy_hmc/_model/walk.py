"""Running a joint distribution's model once, part by part, for a single point.

A single point needs no batch semantics, so every flavour of joint distribution means the same thing here, whether or
not its author wrote it for batches: the product of its parts.
"""

import collections
import contextlib
import graphlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.dependencies import sources_of
from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._model.families import has_own_density
from entropy_hmc._model.mends import mended
from entropy_hmc._nests import flatten_named

Visit = Callable[[str, tfd.Distribution], Any]


def walk(distribution: tfd.Distribution, visit: Visit) -> Any:
    """Calls `visit(name, part)` on each part in order, and conditions the later parts on the value it returns.

    The parts of a nested joint distribution are named "outer.inner". Any other distribution is a single part. The
    parts are mended, unless the model has a density of its own, which reads them as they are.
    """
    mend = (lambda part: part) if has_own_density(distribution) else mended

    def naming(name: str, part: tfd.Distribution) -> Any:
        try:
            return visit(name, mend(part))
        except Exception as error:
            if f"'{name}'" not in str(error):
                error.add_note(f"This comes from the model's part '{name}' ({type(part).__name__}).")
            raise

    return _walk(distribution, naming, "")


def _walk(distribution: tfd.Distribution, visit: Visit, name: str) -> Any:
    def descend(key: str, part: tfd.Distribution) -> Any:
        return _walk(part, visit, f"{name}.{key}" if name else key)

    if name and has_own_density(distribution):
        return visit(name, distribution)
    if isinstance(distribution, tfd.JointDistributionCoroutine):
        return _walk_coroutine(distribution, descend, is_nested=bool(name))
    if isinstance(distribution, tfd.JointDistribution) and hasattr(distribution, "resolve_graph"):
        return _walk_makers(distribution, descend)
    return visit(name or _given_name(distribution) or "x", distribution)


def walk_with_names(distribution: tfd.Distribution, visit: Visit) -> Any:
    """Walks, and returns the dotted name of each tensor in the structure that the model gives its values."""
    names: dict[int, str] = {}

    def named(name: str, part: tfd.Distribution) -> Any:
        value = tf.nest.map_structure(tf.identity, visit(name, part))
        names.update({id(leaf): key for key, leaf in flatten_named(value, name).items()})
        return value

    return tf.nest.map_structure(lambda leaf: names[id(leaf)], walk(distribution, named))


def parents_of(distribution: tfd.Distribution, values: Mapping[str, Any]) -> dict[str, set[str]]:
    """For each part in order, those that it reads, from one trace with values like these."""
    parents: dict[str, set[str]] = {}
    sources: dict[str, str] = {}

    def trace(unknown: list[Any]) -> None:
        """The values are arguments, since TensorFlow would build a constant into the shapes that follow from it."""
        by_name = dict(zip(values, unknown, strict=True))

        def visit(name: str, part: tfd.Distribution) -> Any:
            parents[name] = sources_of([part.log_prob(by_name[name])], sources)
            sources.update({leaf.name: name for leaf in tf.nest.flatten(by_name[name])})
            return by_name[name]

        walk(distribution, visit)

    trace_model(trace, list(values.values()))
    return parents


def _walk_coroutine(joint: tfd.JointDistributionCoroutine, descend: Visit, is_nested: bool) -> Any:
    """Names the parts as TFP does. Asking it would sample the model, which is slow and needs proper priors."""
    structure = joint.parameters.get("sample_dtype")
    generator = joint.model()
    names: list[str] = []
    values: list[Any] = []
    while True:
        try:
            part = generator.send(values[-1] if values else None)
        except StopIteration:
            break
        if isinstance(part, tfd.JointDistributionCoroutine.Root):
            part = part.distribution
        if not hasattr(part, "parameters"):
            raise TypeError(f"The model yields a {type(part).__name__}. Wrap a derived value in tfd.Deterministic.")
        name = _given_name(part)
        if not name or (structure is None and name == _default_name(type(part))):
            name = f"var{len(names)}"
        if name in names:
            raise ValueError(f"Two parts of the model are named '{name}'. Give each its own name.")
        names.append(name)
        values.append(descend(name, part))
    if structure is not None:
        return tf.nest.pack_sequence_as(structure, values)
    if is_nested:
        with contextlib.suppress(NotImplementedError):
            return type(joint.dtype)(*values)
    return collections.namedtuple("Parts", names, rename=True)(*values)


def _default_name(kind: Any) -> Any:
    parameter = inspect.signature(kind.__init__).parameters.get("name")
    return None if parameter is None else parameter.default


def _walk_makers(joint: tfd.JointDistribution, descend: Visit) -> Any:
    makers = joint.model
    is_named = isinstance(makers, Mapping) or hasattr(makers, "_asdict")
    by_name = makers._asdict() if hasattr(makers, "_asdict") else makers
    values: dict[str, Any] = {}
    for index, (name, parents) in enumerate(_graph(joint)):
        maker = by_name[name] if is_named else makers[index]
        if _is_part(maker):
            part = maker
        elif is_named:
            part = maker(**{parent: values[parent] for parent in parents})
        else:
            part = maker(*list(values.values())[::-1][: len(parents)])
        values[name] = descend(name, part)
    if not is_named:
        return list(values.values())
    return values if isinstance(makers, Mapping) else type(makers)(**values)


def _graph(joint: tfd.JointDistribution) -> list[tuple[str, tuple[str, ...]]]:
    """Returns each part's name and the arguments of its maker, parents first.

    TFP samples the model for this, which an improper prior does not allow, and wants a name for each part of a
    sequence that no other has.
    """
    try:
        return [(str(name), parents) for name, parents in joint.resolve_graph()]
    except (NotImplementedError, ValueError, TypeError):
        makers = joint.model._asdict() if hasattr(joint.model, "_asdict") else joint.model
    if isinstance(makers, Mapping):
        keys = tuple(makers)
        parents = {name: _arguments(makers[name], keys[:index]) for index, name in enumerate(keys)}
        return [(name, parents[name]) for name in graphlib.TopologicalSorter(parents).static_order()]
    arguments = [_arguments(maker, ("_",) * index) for index, maker in enumerate(makers)]
    names = [(_is_part(maker) and _given_name(maker)) or "" for maker in makers]
    for index, parents_of_one in enumerate(arguments):
        for distance, parent in enumerate(parents_of_one, 1):
            if parent != "_":
                names[index - distance] = parent
    names = [name if names.count(name) == 1 else "" for name in names]
    spare = (name for name in ("x", *(f"x{index + 1}" for index in range(2 * len(names)))) if name not in names)
    return list(zip([name or next(spare) for name in names[::-1]][::-1], arguments, strict=True))


def _arguments(maker: Any, earlier: tuple[str, ...]) -> tuple[str, ...]:
    """A maker that takes any number of arguments gets all the earlier parts."""
    parameters = () if _is_part(maker) else inspect.signature(maker).parameters.values()
    named = tuple(x.name for x in parameters if x.default is x.empty and x.kind is x.POSITIONAL_OR_KEYWORD)
    takes_all = any(x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD) for x in parameters)
    return named + tuple(x for x in earlier if x not in named) * takes_all


def _is_part(maker: Any) -> bool:
    return hasattr(maker, "log_prob") and not isinstance(maker, type)


def _given_name(distribution: tfd.Distribution) -> str | None:
    """TFP's default names contain the class's name."""
    name = distribution.parameters.get("name")
    return None if not name or type(distribution).__name__ in name else name
