"""What a traced graph shows about how one tensor depends on others. Unlike a trial, it holds at every point."""

from collections.abc import Iterable, Mapping

import tensorflow as tf

_SHAPE_ONLY = ("Shape", "ShapeN", "Size", "Rank", "ZerosLike", "OnesLike")
_SUMS = ("Add", "AddV2", "AddN", "Sub", "Neg", "Identity", "BroadcastTo", "EnsureShape")


def sources_of(tensors: Iterable[tf.Tensor], sources: Mapping[str, str]) -> set[str]:
    """Returns the labels of the nearest `sources`, which are given by tensor name, that the values depend on."""
    found, seen = set(), set()
    pending = [tensor for tensor in tensors if tf.is_symbolic_tensor(tensor)]
    while pending:
        tensor = pending.pop()
        if tensor.name in sources:
            found.add(sources[tensor.name])
        elif tensor.name not in seen and tensor.op.type not in _SHAPE_ONLY:
            seen.add(tensor.name)
            pending.extend(tensor.op.inputs)
    return found


def depends_on(tensor: tf.Tensor, source: tf.Tensor) -> bool:
    return bool(sources_of([tensor], {source.name: ""}))


def is_elementwise_affine(tensor: tf.Tensor, source: tf.Tensor) -> bool:
    """Whether each element of `tensor` is a·x + b, where x is the same element of `source`."""
    if not depends_on(tensor, source) or tensor.name == source.name:
        return True
    inputs = list(tensor.op.inputs)
    varying = [index for index, x in enumerate(inputs) if depends_on(x, source)]
    kind = tensor.op.type
    is_linear = kind in _SUMS or (kind == "Mul" and len(varying) == 1) or (kind == "RealDiv" and varying == [0])
    return is_linear and tensor.shape == source.shape and all(is_elementwise_affine(inputs[i], source) for i in varying)
