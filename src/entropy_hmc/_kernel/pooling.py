"""One learning for all replicas, from what each has learnt on its own chains."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from entropy_hmc._core.arrays import select
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults

Mean = Callable[[list[tf.Tensor]], Sequence[tf.Tensor]]


def pool_results(results: EntropyAdaptiveHMCResults, mean: Mean, is_first: tf.Tensor) -> EntropyAdaptiveHMCResults:
    """Results whose learning is the same on all replicas.

    `mean` averages tensors over the replicas, and `is_first` is true on one of them.
    """
    state = results.adaptation
    learning, dtype = state.learning, state.learning.centre.dtype
    flagged = learning._replace(is_diagonal=tf.cast(learning.is_diagonal, dtype), sites=())
    curved = (learning.hierarchy, state.workings.hierarchy.count) if learning.hierarchy else ()
    weight = tf.cast(is_first, dtype)
    own = flagged, state.workings.residual, tf.nest.map_structure(lambda x: weight * x, curved), weight
    shared, residual, first, share = tf.nest.pack_sequence_as(own, list(mean(tf.nest.flatten(own))))
    # The replicas drop a dense factor only if all of them want to.
    state = state._replace(learning=shared).with_learner_state(residual=residual)
    state = state.with_learning(
        factor=shared.factor.repaired(),
        frequency=tf.round(shared.frequency),
        is_diagonal=shared.is_diagonal > 0.999,
        sites=learning.sites,
    )
    if curved:
        hierarchy, count = tf.nest.map_structure(lambda x: x / share, first)
        state = state.with_learning(hierarchy=_pooled_hierarchy(shared.hierarchy, hierarchy))
        state = state.with_learner_state(hierarchy=state.workings.hierarchy._replace(count=tf.round(count)))
    return results._replace(step_size=tf.reduce_min(state.learning.step_size), adaptation=state)


def _pooled_hierarchy(mean: Any, first: Any) -> Any:
    """Maps that began from different drivers or frames have no useful mean. All then go on from the first one."""
    same_drivers = tf.reduce_all(tf.abs(mean.drivers - first.drivers) < 1e-3, [-2, -1])
    same_frame = tf.reduce_all(tf.abs(mean.scale / first.scale - 1) < 1e-4, -1)
    pooled = select(same_drivers & same_frame, mean, first)
    factor = pooled.factor
    factor = SquareFactor(factor.matrix, tf.linalg.inv(factor.matrix)) if isinstance(factor, SquareFactor) else factor
    return pooled._replace(is_used=tf.round(first.is_used), drivers=tf.round(pooled.drivers), factor=factor.repaired())
