"""How much of a run XLA compiles: the density alone, or the whole step once that would repay its seconds.

The cost is reckoned from what warm-up learnt, and never read from a clock, so a seed gives the same draws.
"""

import math
import os

import numpy as np
import tensorflow as tf

from entropy_hmc._graph.operations import largest_matrix, operation_kinds
from entropy_hmc._kernel.between_steps import Position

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
# From this size on, XLA factorises and solves on a CPU so slowly that a plain graph wins: thirty times at 85 rows.
_FACTORISATIONS, _LEAST_SLOW_SIZE = ("Cholesky", "MatrixTriangularSolve"), 32
# Those two give NaN for a singular matrix, which is a rejection. These raise an error, unless XLA compiles them.
_OPS_THAT_RAISE_ON_BAD_INPUT = {"Assert", "CheckNumerics", "Lu", "MatrixInverse", "MatrixSolve", "SelfAdjointEigV2"}


def uses_xla(jit_compile: bool | None, state: tf.Tensor, graph: tf.Graph) -> bool:
    if jit_compile is not None or "CPU" not in state.device:
        return jit_compile is None or bool(jit_compile)
    is_slow = largest_matrix(graph, _FACTORISATIONS) >= _LEAST_SLOW_SIZE
    return not is_slow or bool(operation_kinds(graph) & _OPS_THAT_RAISE_ON_BAD_INPUT)


def whole_from(jit_compile: bool | None, position: Position, num_warmup_steps: int) -> int:
    """The step from which XLA compiles the whole step. It is zero, or else after warm-up, and settled only then."""
    size, learning = position.state.shape.num_elements(), position.learning
    per_step, per_gradient = (fixed + size * each for fixed, each in (_PER_STEP, _PER_GRADIENT))
    is_cached = "tf_xla_persistent_cache_directory" in os.environ.get("TF_XLA_FLAGS", "")
    is_long = (num_warmup_steps + _USUAL_STEPS) * per_step > _ADAPTING_SECONDS
    if jit_compile or is_cached or is_long or learning.flow or "CPU" not in position.state.device:
        return 0
    if learning.hierarchy and np.any(learning.hierarchy.is_used):
        per_gradient *= _HIERARCHY_COST
    num_gradients = np.nan_to_num(np.max(learning.trajectory_length / learning.step_size))
    repaid = _FROZEN_SECONDS / (per_step + per_gradient * np.ceil(num_gradients))
    return num_warmup_steps + math.ceil(repaid) * bool(repaid > _USUAL_STEPS)
