"""All that a host may ask of the warm-up between two steps, and all that it may do to it.

A compiled kernel cannot change its coordinates or the type of its map. A host that runs it in chunks can, at the steps
that the recipe names. It never touches the learners' state: they begin afresh, or keep what still fits.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._core.arrays import select
from entropy_hmc._core.layout import StateLayout
from entropy_hmc._core.learners.base import LearnerState
from entropy_hmc._core.learners.drivers import find_drivers, is_curved
from entropy_hmc._core.learners.history import History, owners, rows_per_step
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchical, Hierarchy
from entropy_hmc._core.maps.hierarchical.square import SquareFactor
from entropy_hmc._core.recipes import choose_recipe
from entropy_hmc._core.schedule import Clock
from entropy_hmc._core.target import Target
from entropy_hmc._kernel.first_learning import first_learning
from entropy_hmc._kernel.options import make_plan, separate_axes
from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults, StateResults

Mean = Callable[[list[tf.Tensor]], Sequence[tf.Tensor]]


class Position(NamedTuple):
    """All that one replica needs to take its next step."""

    state: tf.Tensor  # [chains, d]
    results: EntropyAdaptiveHMCResults

    @property
    def learning(self) -> Learning:
        return self.results.adaptation.learning


class WarmUp:
    """That of a kernel with these options, at one position."""

    def __init__(self, options: Mapping[str, Any], position: Position) -> None:
        self._options, self._position, self._adaptation = options, position, position.results.adaptation
        shape, axes = position.results.target_log_prob.shape, separate_axes(options["separate_chain_axes"])
        self._layout = StateLayout(position.state, shape, axes)
        self._plan = make_plan(options, self._layout.dtype)

    def steps_at(self, fractions: tuple[float, ...]) -> list[int]:
        """The steps at these shares of the recipe's first stage, in which a linear map is learnt."""
        clock = Clock(tf.constant(0), self._plan.num_adaptation_steps, self._layout.dtype)
        stage = choose_recipe(self._plan, self._position.learning).stages[0]
        return [int(stage.span(clock).step_at(fraction)) for fraction in fractions]

    def may_add_hierarchy(self) -> bool:
        learning = self._position.learning
        return self._plan.may_take_up_hierarchy(learning) and not learning.hierarchy

    def recent_draws(self, num_steps: int) -> History:
        """[*groups, rows, d] in NumPy, from as many of the last steps as are kept."""
        rows = num_steps * rows_per_step(self._layout.num_chains)
        return History(*(np.asarray(x)[..., :rows, :] for x in self._adaptation.workings.replay))

    def owners(self, draws: History) -> np.ndarray:
        """The chain of each row of the recent draws."""
        return owners(int(self._adaptation.step) - 1, draws.position.shape[-2], len(self._position.state))

    def with_donors(self, donors: np.ndarray) -> Position:
        """Each chain starts its next trajectory from the one that is named for it, if any, and counts as rescued."""
        workings = self._adaptation.workings
        stragglers = workings.stragglers._replace(donor=tf.where(donors < 0, workings.stragglers.donor, donors))
        return _with(self._position, self._position.learning, workings._replace(stragglers=stragglers))

    @property
    def recent_fisher(self) -> tf.Tensor:
        """The Fisher divergence of the map in use, for each coordinate on average."""
        return self._adaptation.workings.residual

    def is_curved(self) -> bool:
        return bool(np.any(is_curved(self._adaptation.workings.replay, self._position.learning.factor)))

    def blank_hierarchy(self, scales: Sequence[int] = ()) -> Hierarchy:
        """A map that follows these coordinates, and any others that the recent draws show to drive the rest.

        Of too many scales, the first leave room for those.
        """
        blank = Hierarchical().blank(self._position.learning.factor, self._position.learning.centre)
        drivers, room = np.array(blank.drivers), blank.drivers.shape[-2]
        chosen = scales if len(scales) <= room else scales[: room // 2]
        drivers[..., np.arange(len(chosen)), np.array(chosen, int)] = 1
        history, per_step = self._adaptation.workings.replay, rows_per_step(self._layout.num_chains)
        return blank._replace(drivers=find_drivers(history, per_step, tf.constant(drivers)))

    def with_learning(self, learning: Learning) -> Position:
        """In the same coordinates. Only the learners that `learning` adds or changes begin afresh."""
        fresh = self._begun(self._position, learning)

        def kept(old: Any, new: Any) -> Any:
            return old if [x.shape for x in tf.nest.flatten(old)] == [x.shape for x in tf.nest.flatten(new)] else new

        workings = LearnerState(*map(kept, self._adaptation.workings, fresh))
        return _with(self._position, learning, workings._replace(skipped=fresh.skipped))

    def moved(self, state: tf.Tensor, at: StateResults, sites: Any, scale: Any = None, centre: Any = None) -> Position:
        """The same chains in the coordinates of other sites. With a scale and a centre, so does the learning begin."""
        learning = self._position.learning._replace(sites=sites)
        if scale is not None:
            options = {**self._options, "initial_factor": tf.linalg.LinearOperatorDiag(scale)}
            first = first_learning(options, self._plan, self._layout)
            learning = first._replace(
                centre=centre, sites=sites, hierarchy=first.hierarchy if learning.hierarchy else ()
            )
        position = Position(state, self._position.results._replace(accepted_results=at))
        return _with(position, learning, self._begun(position, learning))

    def _begun(self, position: Position, learning: Learning) -> LearnerState:
        target, flat = Target(tf.identity, self._layout, "autodiff"), self._layout.join([position.state])
        point = target.point(flat, *position.results.accepted_results)
        begun = choose_recipe(self._plan, learning).begin(learning, point, self._plan.num_adaptation_steps)
        return begun.workings._replace(skipped=position.results.counts.skipped_updates)


def _with(position: Position, learning: Learning, workings: LearnerState) -> Position:
    adaptation = position.results.adaptation._replace(learning=learning, workings=workings)
    results = position.results._replace(step_size=tf.reduce_min(learning.step_size), adaptation=adaptation)
    return Position(position.state, results)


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
