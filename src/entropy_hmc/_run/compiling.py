"""Whether XLA is worth its seconds: a small model runs as a plain graph until that has cost as much as compiling.

The cost is reckoned from the graph and the steps taken, and never read from a clock, so a seed gives the same draws.
"""

import math
import os
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.operations import is_plain, operation_kinds
from entropy_hmc._run.program import Position
from entropy_hmc._run.records import Records

# What a plain graph loses against XLA, in seconds: on each operation, and on each number that one writes.
_PER_OPERATION, _PER_NUMBER = 2e-6, 2e-9
# A step of the kernel itself runs about this many operations, and writes this many copies of the state.
_KERNEL_OPERATIONS, _KERNEL_COPIES = 400, 100
_COMPILE_SECONDS = 4.0
# A run starts as a plain graph if one of the usual length, on a nearly Gaussian target, would end as one.
_USUAL_STEPS, _USUAL_GRADIENTS = 1500, 2.5
_REVIEW_STEPS = 50
# Where XLA gives NaN for a singular matrix, and so a rejection, these raise an error or fill the log.
_FRAIL = ("Cholesky", "Matrix", "Eig", "Svd", "Lu", "Tridiagonal", "CheckNumerics")


class Compiling:
    def __init__(self, jit_compile: bool | None, model_graph: tf.Graph, state: tf.Tensor, is_alone: bool) -> None:
        """`is_alone` says that no strategy spreads the chains."""
        self.choice = jit_compile  # None for as long as it is open
        if jit_compile is not None:
            return
        on_cpu = all("CPU" in part.device for part in tf.nest.flatten(state))
        has_cache = "tf_xla_persistent_cache_directory" in os.environ.get("TF_XLA_FLAGS", "")
        is_frail = any(word in kind for kind in operation_kinds(model_graph) for word in _FRAIL)
        if has_cache or is_frail or not (is_alone and on_cpu and is_plain(model_graph)):
            self.choice = True
            return
        size = sum(part.shape.num_elements() for part in tf.nest.flatten(state))
        self._per_step = _KERNEL_OPERATIONS * _PER_OPERATION + _KERNEL_COPIES * size * _PER_NUMBER
        self._per_gradient = _overhead(model_graph)
        if _USUAL_STEPS * (self._per_step + _USUAL_GRADIENTS * self._per_gradient) > _COMPILE_SECONDS:
            self.choice = True

    def uses_xla(self, step: int, position: Position, blocks: Sequence[Records]) -> bool:
        """For the steps from `step` on. `blocks` holds the statistics of the earlier ones."""
        if self.choice is not None:
            return self.choice
        learning, reviewed = position.results.adaptation.learning, step - step % _REVIEW_STEPS
        gradients = np.concatenate([[], *(block.stats["leapfrogs_taken"][:, 0] for block in blocks)])[:reviewed].sum()
        has_paid = reviewed * self._per_step + gradients * self._per_gradient > _COMPILE_SECONDS
        if has_paid or learning.hierarchy or learning.flow:
            self.choice = True
        return bool(self.choice)

    def next_review(self, step: int) -> int | None:
        return step - step % _REVIEW_STEPS + _REVIEW_STEPS if self.choice is None else None


def _overhead(graph: tf.Graph) -> float:
    definition = graph.as_graph_def(add_shapes=True)
    bodies = [definition.node, *(function.node_def for function in definition.library.function)]
    nodes = [node for body in bodies for node in body if node.op not in ("Const", "Placeholder", "Identity")]
    shapes = [shape for node in nodes for shape in node.attr["_output_shapes"].list.shape]
    numbers = sum(math.prod(abs(axis.size) for axis in shape.dim) for shape in shapes)
    return len(nodes) * _PER_OPERATION + numbers * _PER_NUMBER
