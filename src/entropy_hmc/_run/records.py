"""What is kept of each step, and the few flat buffers in which it leaves the compiled program.

A buffer for each variable and statistic would be one more kernel to compile, and to launch in every step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf


class Records(NamedTuple):
    """What is kept of some steps: arrays [step, chain, ...] by name."""

    draws: dict[str, Any]
    stats: dict[str, Any]


class Chunk(NamedTuple):
    """Records as the program returns them."""

    buffers: Records  # [capacity, chain, n], one for each dtype, which names it
    template: Records  # of no steps, for the names, shapes and dtypes


def _carrier(dtype: tf.DType, fields: dict[str, Any], is_stat: bool) -> tf.DType:
    """Flags and counts of steps are small enough to travel exactly among the other statistics."""
    return fields["energy"].dtype if is_stat and not dtype.is_floating else dtype


def _as_columns(columns: list[tf.Tensor]) -> tf.Tensor:
    """Joins tensors [chain, 1]. XLA fuses these choices into one kernel, but compiles each input of a concatenation."""
    rows = tf.broadcast_to(columns[0], [columns[0].shape[0], len(columns)])
    for index, column in enumerate(columns[1:], 1):
        rows = tf.where(np.arange(len(columns)) == index, column, rows)
    return rows


def pack(step: Records) -> Records:
    """Joins one step's tensors [chain, ...] into rows [chain, n]."""

    def joined(fields: dict[str, Any], is_stat: bool) -> dict[str, tf.Tensor]:
        groups: dict[str, list[tf.Tensor]] = {}
        for name in sorted(fields):
            x = tf.cast(fields[name], _carrier(fields[name].dtype, fields, is_stat))
            groups.setdefault(x.dtype.name, []).append(tf.reshape(x, [x.shape[0], math.prod(x.shape[1:])]))
        return {dtype: _as_columns(group) if is_stat else tf.concat(group, 1) for dtype, group in groups.items()}

    return Records(joined(step.draws, False), joined(step.stats, True))


def unpack(buffers: Records, template: Records) -> Records:
    """Undoes `pack` for buffers [step, chain, n]. The arrays are copies, which keep no buffer alive."""

    def parted(rows: dict[str, np.ndarray], fields: dict[str, Any], is_stat: bool) -> dict[str, np.ndarray]:
        rows, arrays = dict(rows), {}
        for name in sorted(fields):
            dtype, shape = fields[name].dtype, tuple(fields[name].shape[2:])
            key = _carrier(dtype, fields, is_stat).name
            own, rows[key] = np.split(rows[key], [math.prod(shape)], 2)
            arrays[name] = own.reshape(own.shape[:2] + shape).astype(dtype.as_numpy_dtype, order="C")
        return {name: arrays[name] for name in fields}

    return Records(parted(buffers.draws, template.draws, False), parted(buffers.stats, template.stats, True))
