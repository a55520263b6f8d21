"""A tensor of the replayed graph, and running one of that graph's operations on other inputs."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

# Operations that act element by element, and broadcast their inputs.
_BROADCASTING_NAMES = """
Abs Acos Acosh Asin Asinh Atan Atanh BesselI0e BesselI1e Cast Ceil Cos Cosh Digamma Elu Erf Erfc Erfinv Exp Expm1
Floor IsFinite IsInf IsNan Lgamma Log Log1p LogicalNot Ndtri Neg Reciprocal Relu Round Rsqrt Sigmoid Sign Sin Sinh
Softplus Sqrt Square StopGradient Tan Tanh Add AddV2 Atan2 Div DivNoNan Equal FloorDiv FloorMod Greater GreaterEqual
Less LessEqual LogicalAnd LogicalOr Maximum Minimum Mul MulNoNan NotEqual Pow RealDiv SelectV2 SquaredDifference Sub
Xdivy Xlog1py Xlogy
"""
BROADCASTING = frozenset(_BROADCASTING_NAMES.split())


class NotBatchable(Exception):
    """The graph does something that a replay cannot."""


class Value(NamedTuple):
    """A tensor that `varies` between chains has one axis more than in the traced graph, the last."""

    tensor: tf.Tensor
    varies: bool = False
    constant: tf.Tensor | None = None  # Its eager value, if that is known while tracing.

    @classmethod
    def known(cls, tensor: tf.Tensor) -> "Value":
        return cls(tensor, constant=tensor)

    @property
    def is_constant(self) -> bool:
        return self.constant is not None

    @property
    def shape(self) -> list[int]:
        """As at one point."""
        if not self.tensor.shape.is_fully_defined():
            raise NotBatchable
        return self.tensor.shape.as_list()[: -1 if self.varies else None]

    def numbers(self) -> Any:
        """Returns axes, sizes or bounds as Python numbers."""
        if self.constant is None:
            raise NotBatchable
        return self.constant.numpy().tolist()

    def aligned(self) -> tf.Tensor:
        """Returns a tensor that broadcasts against those that vary."""
        return self.tensor if self.varies or not self.shape else tf.expand_dims(self.tensor, -1)

    def spread(self, num_chains: int) -> tf.Tensor:
        """Returns a tensor with a copy for each chain."""
        return self.tensor if self.varies else tf.broadcast_to(self.aligned(), [*self.shape, num_chains])


def chains_first(tensor: tf.Tensor) -> tf.Tensor:
    rank = tensor.shape.rank
    return tf.transpose(tensor, [rank - 1, *range(rank - 1)]) if rank > 1 else tensor


def chains_last(tensor: tf.Tensor) -> tf.Tensor:
    rank = tensor.shape.rank
    return tf.transpose(tensor, [*range(1, rank), 0]) if rank > 1 else tensor


def run(op: tf.Operation, inputs: Sequence[Any], **attributes: Any) -> list[tf.Tensor]:
    """Applies the operation to `inputs`, with its own attributes except for those given."""
    function, names = _raw_op(op.type)
    remaining, arguments = list(inputs), []
    for argument in op.op_def.input_arg:
        if argument.number_attr or argument.type_list_attr:
            count = op.get_attr(argument.number_attr or argument.type_list_attr)
            arguments.append([remaining.pop(0) for _ in range(count if argument.number_attr else len(count))])
        else:
            arguments.append(remaining.pop(0))
    # The function has the attributes that its inputs do not imply, those with a default last. A few are renamed.
    implied = {name for x in op.op_def.input_arg for name in (x.type_attr, x.number_attr, x.type_list_attr)}
    own = sorted((x for x in op.op_def.attr if x.name not in implied), key=lambda x: x.HasField("default_value"))
    settings = {name: op.get_attr(x.name) for name, x in zip(names[len(arguments) :], own, strict=True)} | attributes
    return tf.nest.flatten(function(**dict(zip(names, arguments, strict=False)), **settings))


@functools.cache
def _raw_op(kind: str) -> tuple[Any, list[str]]:
    function = getattr(tf.raw_ops, kind)
    return function, [name for name in inspect.signature(function).parameters if name != "name"]
