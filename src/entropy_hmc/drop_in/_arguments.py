"""Counts and shapes, in the forms that TFP's functions take them."""

from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._checks import check_count


def as_count_or_tensor(name: str, value: Any, least: int) -> int | tf.Tensor:
    """An integer if its value is known, which XLA needs of some counts, and otherwise an int32 tensor."""
    known = tf.get_static_value(tf.convert_to_tensor(value)) if tf.is_tensor(value) else value
    if known is None and value is not None:
        return tf.cast(value, tf.int32)
    plain = np.asarray(known).tolist()
    count = int(plain) if isinstance(plain, float) and plain.is_integer() else plain
    check_count(name, count, least)
    return count


def as_chain_shape(name: str, value: Any) -> list[int]:
    """One size, or a sequence of them."""
    known = tf.get_static_value(value) if tf.is_tensor(value) else value
    sizes = [value] if known is None else list(known) if np.iterable(known) else [known]
    counts = [as_count_or_tensor(name, size, 1) for size in sizes]
    if any(tf.is_tensor(count) for count in counts):
        raise ValueError(f"`{name}` must be known when the function is traced. Pass Python integers.")
    return counts


def static_shape(shape: tf.TensorShape, as_tensor: Any, what: str) -> list[int]:
    """`as_tensor` is the same shape as a tensor, whose value is sometimes known where the static shape is not."""
    known = shape if shape.is_fully_defined() else tf.get_static_value(as_tensor)
    if known is None:
        raise ValueError(
            f"{what} is {shape} when traced, but the preconditioner needs a size. Give the tensors that it comes from "
            "their shapes with `tf.ensure_shape`."
        )
    return [int(size) for size in known]
