"""How much of a run XLA compiles: at first the density alone, and the whole step once that would repay its seconds.

The cost is reckoned from the steps taken, and never read from a clock, so a seed gives the same draws.
"""

import enum
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.operations import largest_matrix, operation_kinds
from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._run.kept import Records

# What a sampler in a plain graph loses against XLA, in seconds, on a step and on a gradient: so much at once, and so
# much for each number in the state.
_PER_STEP, _PER_GRADIENT = (7e-4, 1e-7), (5e-5, 1.5e-8)
# The hierarchical map multiplies the loss on a gradient by this. That counts after warm-up alone, since the map's
# learners take far longer to compile than they would save.
_HIERARCHY_COST = 10
# The seconds that compiling takes, with the learners and without.
_ADAPTING_SECONDS, _FROZEN_SECONDS = 8.0, 3.5
# Warm-up is taken to be followed by this many steps. The true number would make the first draws depend on the last.
_USUAL_STEPS = 1000
_REVIEW_STEPS = 50
# From this size on, XLA factorises and solves on a CPU so slowly that a plain graph wins: thirty times at 85 rows.
_FACTORISATIONS, _LEAST_SLOW_SIZE = ("Cholesky", "MatrixTriangularSolve"), 32
# Those two give NaN for a singular matrix, which is a rejection. These raise an error, unless XLA compiles them.
_OPS_THAT_RAISE_ON_BAD_INPUT = {"Assert", "CheckNumerics", "Lu", "MatrixInverse", "MatrixSolve", "SelfAdjointEigV2"}


class Engine(enum.Enum):
    PLAIN = enum.auto()
    DENSITY = enum.auto()  # a plain graph that calls the compiled density
    WHOLE = enum.auto()
    FROZEN = enum.auto()  # the whole step, less the learners


class EngineChoice:
    def __init__(self, jit_compile: bool | None, state: Any, num_warmup_steps: int, graph: tf.Graph) -> None:
        parts, self._num_warmup_steps = tf.nest.flatten(state), num_warmup_steps
        size = sum(part.shape.num_elements() for part in parts)
        self._per_step, self._per_gradient = (fixed + size * each for fixed, each in (_PER_STEP, _PER_GRADIENT))
        is_cached = "tf_xla_persistent_cache_directory" in os.environ.get("TF_XLA_FLAGS", "")
        is_large = (num_warmup_steps + _USUAL_STEPS) * self._per_step > _ADAPTING_SECONDS
        is_on_cpu = all("CPU" in part.device for part in parts)
        if jit_compile is None and is_on_cpu and _is_slow_in_xla(graph):
            jit_compile = False
        elif jit_compile is None and (is_cached or is_large or not is_on_cpu):
            jit_compile = True
        self.settled = {None: None, True: Engine.WHOLE, False: Engine.PLAIN}[jit_compile]

    def at(self, step: int, position: Position, blocks: Sequence[Records]) -> Engine:
        """For the steps from `step` on. `blocks` holds the statistics of the earlier ones."""
        if self.settled is not None:
            return self.settled
        end = self._num_warmup_steps
        reviewed = step - (step - end) % _REVIEW_STEPS
        gradients = np.concatenate([[], *(block.stats["leapfrogs_taken"][:, 0] for block in blocks)])
        gradients, learning = gradients[: max(reviewed, 0)], position.learning
        lost = self._per_step + self._per_gradient * gradients
        if learning.flow or lost[: max(end - _REVIEW_STEPS, 0)].sum() > _ADAPTING_SECONDS:
            self.settled = Engine.WHOLE
        elif step >= end:
            if learning.hierarchy and np.any(learning.hierarchy.is_used):
                lost = self._per_step + _HIERARCHY_COST * self._per_gradient * gradients
            expected = _USUAL_STEPS * lost[:end][-_REVIEW_STEPS:].sum() / _REVIEW_STEPS
            self.settled = Engine.FROZEN if max(expected, lost[end:].sum()) > _FROZEN_SECONDS else None
        return self.settled or Engine.DENSITY

    def next_review(self, step: int) -> int | None:
        return None if self.settled else step + _REVIEW_STEPS - (step - self._num_warmup_steps) % _REVIEW_STEPS


def _is_slow_in_xla(graph: tf.Graph) -> bool:
    is_large = largest_matrix(graph, _FACTORISATIONS) >= _LEAST_SLOW_SIZE
    return is_large and not operation_kinds(graph) & _OPS_THAT_RAISE_ON_BAD_INPUT
