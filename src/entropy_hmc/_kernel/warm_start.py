"""Earlier learning, checked against the state and the structure that were asked for."""

from typing import Any

import tensorflow as tf

from entropy_hmc._core.layout import StateLayout
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps import Flow, Hierarchical
from entropy_hmc._core.maps.banded import BandedFactor
from entropy_hmc._core.maps.base import Factor, Preconditioner
from entropy_hmc._core.maps.couplings import Couplings
from entropy_hmc._core.maps.diagonal import DiagonalFactor
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.maps.low_rank import LowRankFactor
from entropy_hmc._core.maps.serial import SerialFactor
from entropy_hmc._core.plan import Plan
from entropy_hmc._kernel.options import in_dtype


def _shapes(nest: Any) -> list[tf.TensorShape]:
    return [x.shape for x in tf.nest.flatten(nest)]


def _as_asked(learning: Learning, wanted: Factor) -> Factor | None:
    """The factor as the structure that was asked for, if it can stand for one."""
    factor = learning.factor
    is_diagonal = tf.get_static_value(learning.is_diagonal)
    if isinstance(wanted, DiagonalFactor) and is_diagonal is not None and is_diagonal.all():
        return DiagonalFactor(tf.linalg.diag_part(factor.lower))
    if isinstance(getattr(factor, "base", None), SerialFactor) and isinstance(wanted, LowRankFactor):
        # The automatic choice has a rank of its own, which a band that is asked for by name keeps.
        if isinstance(wanted.base, BandedFactor):
            fits = wanted.base.band.shape == factor.base.band.shape
            return factor._replace(base=BandedFactor(factor.base.band)) if fits else None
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
