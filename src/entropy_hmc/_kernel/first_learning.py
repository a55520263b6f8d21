"""The learning that a kernel starts from: nothing, the user's step size or factor, or an earlier run's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._kernel.options import as_tensor, known_value
from entropy_hmc._kernel.results import find_learning, holds_learning
from entropy_hmc._layout import Layout
from entropy_hmc._learners.learner import nominal_step_size
from entropy_hmc._learners.state import Plan
from entropy_hmc._learners.trajectory_length import QUARTER_PERIOD
from entropy_hmc._learning import Learning
from entropy_hmc._maps import Cholesky, Flow
from entropy_hmc._maps.automatic import automatic_structure
from entropy_hmc._maps.base import Factor, Preconditioner
from entropy_hmc._maps.cholesky import check_dense_size
from entropy_hmc._maps.couplings import Couplings

_DIAGONAL_OPERATORS = (
    tf.linalg.LinearOperatorDiag,
    tf.linalg.LinearOperatorScaledIdentity,
    tf.linalg.LinearOperatorIdentity,
)


def _step_size_and_scale(step_size: Any, layout: Layout) -> tuple[tf.Tensor, tf.Tensor]:
    """Stock HMC's step size, which may differ by part, coordinate and chain, as one step times a diagonal scale."""
    ones = tf.ones([*layout.groups, layout.dim], layout.dtype)
    steps = [as_tensor(step, layout.dtype) for step in tf.nest.flatten(step_size)]
    if len(steps) == 1 and steps[0].shape.rank == 0:
        return steps[0], ones
    steps *= len(layout.parts) if len(steps) == 1 else 1
    try:
        pairs = zip(steps, layout.parts, strict=True)
        logs = layout.join([tf.math.log(tf.broadcast_to(step, tf.shape(part))) for step, part in pairs])
    except (ValueError, tf.errors.InvalidArgumentError) as error:
        raise ValueError(
            f"`step_size` has shapes {[step.shape for step in steps]}, which do not broadcast to the state's "
            f"{[part.shape for part in layout.parts]}. Give one number, one entry for each part, or none at all."
        ) from error
    step = tf.exp(tf.reduce_mean(logs, [-2, -1]))
    return step, tf.exp(tf.reduce_mean(logs, -2)) / step[..., None]


def _broadcast(factor: tf.Tensor, shape: list[int], layout: Layout) -> tf.Tensor:
    sizes = factor.shape.as_list()
    if len(sizes) > len(shape) or any(a not in (None, 1, b) for a, b in zip(sizes[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"`initial_factor` has shape {factor.shape}, but the flattened state has {layout.dim} dimensions, with "
            f"separate chain axes of shape {layout.groups}. Give a number, {layout.dim} scales or a square matrix. "
            "Under a bijector, the factor is that of the unconstrained state."
        )
    return tf.broadcast_to(factor, shape)


def _given_factor(given: Any, plan: Plan, layout: Layout) -> Factor:
    is_diagonal = isinstance(given, _DIAGONAL_OPERATORS)
    if is_diagonal:
        given = given.diag_part()
    elif isinstance(given, tf.linalg.LinearOperator):
        check_dense_size(layout.dim)
        given = given.to_dense()
    factor = as_tensor(given, layout.dtype)
    is_diagonal = is_diagonal or factor.shape.rank < 2
    known = known_value(factor)
    is_square = is_diagonal or factor.shape[-2:].is_compatible_with([layout.dim] * 2)
    if not is_square:
        raise ValueError(
            f"`initial_factor` has shape {factor.shape}, but a matrix must be {layout.dim}×{layout.dim}, the size of "
            "the flattened, unconstrained state. Give a batch of scales as a `tf.linalg.LinearOperatorDiag`."
        )
    if known is not None and not (
        np.isfinite(known).all() and (known if is_diagonal else np.linalg.slogdet(known)[0]).all()
    ):
        raise ValueError("`initial_factor` must be finite and invertible: a C for which CCᵀ is about the covariance.")
    shape = [*layout.groups, layout.dim]
    if is_diagonal:
        structure = plan.preconditioner or automatic_structure(layout.dim, layout.num_chains)
        return structure.from_scale(tf.abs(_broadcast(factor, shape, layout)))
    check_dense_size(layout.dim)
    return (plan.preconditioner or Cholesky()).from_matrix(_broadcast(factor, [*shape, layout.dim], layout))


def _shapes(nest: Any) -> list[tf.TensorShape]:
    return [x.shape for x in tf.nest.flatten(nest)]


def _fitted_to(structure: Preconditioner | None, learning: Learning) -> Learning:
    """Check earlier learning against the structure that was asked for. A flow can start from a linear map."""
    if structure is None:
        if learning.flow and not isinstance(learning.flow, Couplings):
            raise ValueError("The earlier learning is for a `bijector_fn`. Pass the same `Flow` as `preconditioner`.")
        return learning
    if isinstance(structure, Flow):
        weights = structure.initial_weights(learning.centre)
        learning = learning._replace(flow=learning.flow or weights)
        fits = _shapes(weights) == _shapes(learning.flow)
    else:
        wanted = structure.from_scale(tf.ones_like(learning.centre))
        fits = not learning.flow and wanted.name == learning.factor.name and _shapes(wanted) == _shapes(learning.factor)
    if not fits:
        raise ValueError(
            f"The earlier learning, of the structure {'flow' if learning.flow else learning.factor.name!r}, does not "
            f'fit {structure}. Leave `preconditioner` at "auto" to keep its structure.'
        )
    return learning


def _earlier_learning(source: Any, plan: Plan, layout: Layout) -> Learning:
    learning = find_learning(source)
    if list(learning.centre.shape) != [*layout.groups, layout.dim]:
        raise ValueError(
            f"The earlier learning has shape {tuple(learning.centre.shape)} (separate chain axes, then the flattened "
            f"state), but this state needs {(*layout.groups, layout.dim)}. Use learning from the same model, bijectors "
            "and `separate_chain_axes`, and not a trace of results."
        )
    flag = tf.convert_to_tensor(learning.is_diagonal)
    learning = tf.nest.map_structure(lambda x: as_tensor(x, layout.dtype), learning)._replace(is_diagonal=flag)
    learning = _fitted_to(plan.preconditioner, learning)
    if plan.num_leapfrog_steps is None:
        return learning
    step_size = learning.trajectory_length / tf.cast(plan.num_leapfrog_steps, layout.dtype)
    return learning._replace(step_size=step_size, frequency=tf.zeros_like(learning.frequency))


def first_learning(options: Mapping[str, Any], plan: Plan, layout: Layout) -> Learning:
    """Cheap and deterministic, since replica exchange bootstraps in every step."""
    zero = tf.zeros(layout.groups, layout.dtype)
    step_size, scale = _step_size_and_scale(
        options["step_size"] if plan.has_step_size else nominal_step_size(plan, layout.dtype), layout
    )
    source = options["initial_factor"] if options["warm_start"] is None else options["warm_start"]
    if holds_learning(source):
        learning = _earlier_learning(source, plan, layout)
        if not plan.has_step_size:
            return learning
        return plan.with_true_length(
            learning._replace(step_size=zero + step_size, factor=learning.factor.scaled(scale))
        )
    if source is None:
        factor = (plan.preconditioner or automatic_structure(layout.dim, layout.num_chains)).from_scale(scale)
    else:
        factor = _given_factor(source, plan, layout).scaled(scale)
    centre = tf.zeros_like(scale)
    flow = plan.preconditioner.initial_weights(centre) if isinstance(plan.preconditioner, Flow) else ()
    is_diagonal = tf.zeros(layout.groups, tf.bool)
    return plan.with_true_length(
        Learning(factor, centre, zero + step_size, zero + QUARTER_PERIOD, zero, is_diagonal, flow)
    )
