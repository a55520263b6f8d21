"""The learning that a kernel starts from: nothing, the user's step size or factor, or an earlier run's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.layout import StateLayout, in_dtype
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps import Flow, Hierarchical
from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.base import Factor, Preconditioner
from entropy_hmc._core.maps.cholesky import check_dense_size
from entropy_hmc._core.maps.diagonal import DiagonalFactor
from entropy_hmc._core.maps.flow import Couplings
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.maps.low_rank import LowRankFactor
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.proposals import QUARTER_PERIOD
from entropy_hmc._kernel.options import earlier_learning, known_value

_DIAGONAL_OPERATORS = (
    tf.linalg.LinearOperatorDiag,
    tf.linalg.LinearOperatorScaledIdentity,
    tf.linalg.LinearOperatorIdentity,
)


def _shapes(nest: Any) -> list[tf.TensorShape]:
    return [x.shape for x in tf.nest.flatten(nest)]


def _as_asked(learning: Learning, wanted: Factor) -> Factor | None:
    """The factor as the structure that was asked for, if it can stand for one."""
    factor = learning.factor
    is_diagonal = tf.get_static_value(learning.is_diagonal)
    if isinstance(wanted, DiagonalFactor) and is_diagonal is not None and is_diagonal.all():
        return DiagonalFactor(tf.linalg.diag_part(factor.lower))
    if isinstance(getattr(factor, "base", None), BandedFactor) and isinstance(wanted, LowRankFactor):
        # The automatic choice has a rank of its own, which a band that is asked for by name keeps.
        if isinstance(wanted.base, BandedFactor):
            return factor._replace(base=factor.base.opened()) if _shapes(wanted.base) == _shapes(factor.base) else None
        if tf.executing_eagerly() and factor.name != wanted.name:
            return None
        factor = factor._replace(base=DiagonalFactor(1 / factor.base.band[..., 0, :]))
    return factor if wanted.name == factor.name and _shapes(wanted) == _shapes(factor) else None


def _fitted_to(structure: Preconditioner | None, learning: Learning) -> Learning | None:
    """A non-linear map can start from any linear one."""
    if structure is None:
        if learning.flow and not isinstance(learning.flow, Couplings):
            raise ValueError("The earlier learning is for a `bijector_fn`. Pass the same `Flow` as `preconditioner`.")
        return learning
    if isinstance(structure, Hierarchical):
        return None if learning.flow else learning
    if structure.chooses_structure:
        return None if learning.flow or learning.hierarchy else learning
    # Only the automatic choice keeps a dense factor diagonal.
    unflagged = learning._replace(is_diagonal=tf.zeros_like(learning.is_diagonal))
    if isinstance(structure, Flow):
        fits = not learning.flow or _shapes(structure.initial_weights(learning.centre)) == _shapes(learning.flow)
        return unflagged._replace(hierarchy=()) if fits else None
    factor = None if learning.flow else _as_asked(learning, structure.from_scale(tf.ones_like(learning.centre)))
    return None if factor is None else unflagged._replace(factor=factor)


def continued(learning: Learning, plan: Plan, layout: StateLayout) -> Learning:
    if list(learning.centre.shape) != [*layout.groups, layout.dim]:
        raise ValueError(
            f"The earlier learning has shape {tuple(learning.centre.shape)} (separate chain axes, then the flattened "
            f"state), but this state needs {(*layout.groups, layout.dim)}. Use learning from the same model, bijectors "
            "and `separate_chain_axes`, and not a trace of results."
        )
    flag = tf.convert_to_tensor(learning.is_diagonal)
    learning = tf.nest.map_structure(lambda x: in_dtype(x, layout.dtype), learning)._replace(is_diagonal=flag)
    fitted = _fitted_to(plan.preconditioner, learning)
    if fitted is None:
        name = "flow" if learning.flow else "hierarchical" if learning.hierarchy else learning.factor.name
        raise ValueError(
            f"The earlier learning, of the structure {name!r}, does not fit {plan.preconditioner}. Leave "
            '`preconditioner` at "auto" to keep its structure.'
        )
    if fitted.hierarchy and isinstance(fitted.hierarchy.factor, SquareFactor):  # Its warm-up may have been cut short.
        fitted = fitted._replace(hierarchy=fitted.hierarchy._replace(factor=fitted.hierarchy.factor.repaired()))
    if plan.num_leapfrog_steps is None:
        return fitted
    step_size = fitted.trajectory_length / tf.cast(plan.num_leapfrog_steps, layout.dtype)
    return fitted._replace(step_size=step_size, frequency=tf.zeros_like(fitted.frequency))


def _step_size_and_scale(step_size: Any, layout: StateLayout) -> tuple[tf.Tensor, tf.Tensor]:
    """As one step times a diagonal scale."""
    if not tf.nest.is_nested(step_size) and (step := in_dtype(step_size, layout.dtype)).shape.rank == 0:
        return step, tf.ones([*layout.groups, layout.dim], layout.dtype)
    logs = tf.math.log(layout.broadcast(step_size))
    step = tf.exp(tf.reduce_mean(logs, [-2, -1]))
    return step, tf.exp(tf.reduce_mean(logs, -2)) / step[..., None]


def _broadcast(factor: tf.Tensor, shape: list[int], layout: StateLayout) -> tf.Tensor:
    sizes = factor.shape.as_list()
    if len(sizes) > len(shape) or any(a not in (None, 1, b) for a, b in zip(sizes[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"`initial_factor` has shape {factor.shape}, but the flattened state has {layout.dim} dimensions, with "
            f"separate chain axes of shape {layout.groups}. Give a number, {layout.dim} scales or a square matrix. "
            "Under a bijector, the factor is that of the unconstrained state."
        )
    return tf.broadcast_to(factor, shape)


def _given_factor(given: Any, plan: Plan, layout: StateLayout) -> Factor:
    is_diagonal = isinstance(given, _DIAGONAL_OPERATORS)
    if is_diagonal:
        given = given.diag_part()
    elif isinstance(given, tf.linalg.LinearOperator):
        check_dense_size(layout.dim)
        given = given.to_dense()
    factor = in_dtype(given, layout.dtype)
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
        return plan.structure.first_factor(tf.abs(_broadcast(factor, shape, layout)), layout.num_chains)
    check_dense_size(layout.dim)
    return plan.structure.from_matrix(_broadcast(factor, [*shape, layout.dim], layout))


def _with_room_for_maps(learning: Learning, plan: Plan) -> Learning:
    structure = plan.preconditioner
    if isinstance(structure, Flow) and not learning.flow:
        return learning._replace(flow=structure.initial_weights(learning.centre))
    if plan.may_take_up_hierarchy(learning):
        structure = Hierarchical()
    if isinstance(structure, Hierarchical) and not learning.hierarchy:
        return learning._replace(hierarchy=structure.blank(learning.factor, learning.centre))
    return learning


def first_learning(options: Mapping[str, Any], plan: Plan, layout: StateLayout) -> Learning:
    """Cheap and deterministic, since replica exchange bootstraps in every step."""
    zero = tf.zeros(layout.groups, layout.dtype)
    step_size, scale = _step_size_and_scale(
        options["step_size"] if plan.has_step_size else plan.nominal_step_size(layout.dtype), layout
    )
    earlier = earlier_learning(options)
    if earlier is not None:
        learning = continued(earlier, plan, layout)
        if plan.has_step_size:
            learning = learning._replace(step_size=zero + step_size, factor=learning.factor.scaled(scale))
    else:
        if options["initial_factor"] is None:
            factor = plan.structure.first_factor(scale, layout.num_chains)
        else:
            factor = _given_factor(options["initial_factor"], plan, layout).scaled(scale)
        is_diagonal = tf.zeros(layout.groups, tf.bool)
        learning = Learning(factor, tf.zeros_like(scale), zero + step_size, zero + QUARTER_PERIOD, zero, is_diagonal)
    return plan.with_true_length(_with_room_for_maps(learning, plan))
