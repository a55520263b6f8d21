"""Running a joint distribution's model once, part by part, for a single point.

A single point needs no batch semantics, so every flavour of joint distribution means the same thing here, whether or
not its author wrote it for batches: the product of its parts.
"""

from collections.abc import Callable, Mapping
from typing import Any

import tensorflow as tf
from tensorflow_probability import distributions as tfd

Visit = Callable[[str, tfd.Distribution], Any]


def walk(distribution: tfd.Distribution, visit: Visit, name: str = "") -> Any:
    """Calls `visit(name, part)` on each part in order, and conditions the later parts on the value it returns.

    The parts of a nested joint distribution are named "outer.inner". Any other distribution is a single part.
    """

    def descend(key: str, part: tfd.Distribution) -> Any:
        return walk(part, visit, f"{name}.{key}" if name else key)

    if isinstance(distribution, tfd.JointDistributionCoroutine):
        return _walk_coroutine(distribution, descend)
    if isinstance(distribution, tfd.JointDistribution) and hasattr(distribution, "resolve_graph"):
        return _walk_makers(distribution, descend)
    return visit(name or _given_name(distribution) or "x", distribution)


def part_names(joint: tfd.JointDistribution) -> list[str] | None:
    """Returns the names by which TFP knows the parts, or None if a `sample_dtype` hides them."""
    if hasattr(joint, "resolve_graph"):
        return [name for name, _ in joint.resolve_graph()]
    return None if joint.parameters.get("sample_dtype") is not None else list(joint.dtype._fields)


def _walk_coroutine(joint: tfd.JointDistributionCoroutine, descend: Visit) -> Any:
    names = part_names(joint)
    generator = joint.model()
    values: list[Any] = []
    while True:
        try:
            part = generator.send(values[-1] if values else None)
        except StopIteration:
            break
        if isinstance(part, tfd.JointDistributionCoroutine.Root):
            part = part.distribution
        index = len(values)
        values.append(descend(names[index] if names else _given_name(part) or f"var{index}", part))
    return type(joint.dtype)(*values) if names else tf.nest.pack_sequence_as(joint.dtype, values)


def _walk_makers(joint: tfd.JointDistribution, descend: Visit) -> Any:
    makers = joint.model
    is_named = isinstance(makers, Mapping) or hasattr(makers, "_asdict")
    by_name = makers._asdict() if hasattr(makers, "_asdict") else makers
    values: dict[str, Any] = {}
    for index, (name, parents) in enumerate(joint.resolve_graph()):
        maker = by_name[name] if is_named else makers[index]
        if hasattr(maker, "log_prob") and not isinstance(maker, type):
            part = maker
        elif is_named:
            part = maker(**{parent: values[parent] for parent in parents})
        else:
            part = maker(*list(values.values())[::-1][: len(parents)])
        values[name] = descend(name, part)
    if not is_named:
        return list(values.values())
    return values if isinstance(makers, Mapping) else type(joint.dtype)(**values)


def _given_name(distribution: tfd.Distribution) -> str | None:
    """TFP's default names contain the class's name."""
    name = distribution.parameters.get("name")
    return None if not name or type(distribution).__name__ in name else name
