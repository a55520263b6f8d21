"""What `sample()` changes between chunks, which a compiled kernel cannot: the coordinates, and the type of the map.

Each turn is at a fixed step and depends on the run's state alone, so a resumed run takes the same ones.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learners.hierarchy.survey import find_drivers
from entropy_hmc._core.learners.history import rows_per_step
from entropy_hmc._core.learning import Learning, without_idle_map
from entropy_hmc._core.maps import Flow, Hierarchical
from entropy_hmc._core.maps.diagonal import DiagonalFactor
from entropy_hmc._core.recipes.curved import LINEAR_SHARE
from entropy_hmc._core.schedule import SITE_FITS, SURVEYS
from entropy_hmc._kernel.restart import with_learning
from entropy_hmc._model.model import Model
from entropy_hmc._run.program import Position
from entropy_hmc._run.recentring import Recentring
from entropy_hmc._run.replicas import SingleReplica

# Compiling a program takes about as long as this many multiplications by the entries of a dense factor.
_COMPILE_COST = 10**10
# In a larger model the map is dear to train, and its scales are often known so well that sites suffice.
_MAX_UNSURVEYED_DIM = 500
# These options describe the coordinates as they are written.
_WRITTEN_OPTIONS = ("initial_factor", "step_size")


class Course:
    def __init__(self, model: Model, options: Mapping[str, Any], reparameterize: bool, replicas: SingleReplica) -> None:
        self._model, self._options, self._replicas = model, options, replicas
        self._num_steps = int(options["num_adaptation_steps"])
        self._is_automatic = options["preconditioner"] == "auto"
        earlier = options["warm_start"]
        self.earlier_sites: Any = () if earlier is None else earlier.sites
        if self.earlier_sites and (not reparameterize or model.centring is None):
            raise ValueError(
                "`warm_start` was learnt in the coordinates in which sample() re-centred a hierarchy. Use it with the "
                "same model and reparameterize=True, or learn one with reparameterize=False."
            )
        if self.earlier_sites and model.centring is not None:
            dtype = model.centring.initial_sites().pull.dtype
            self.earlier_sites = tf.nest.map_structure(lambda x: tf.cast(x, dtype), self.earlier_sites)
        is_written = earlier is not None or callable(options["hessian_vector_product"])
        is_written |= any(options[name] is not None for name in _WRITTEN_OPTIONS)
        self._fits_sites = reparameterize and not is_written
        is_flow = options["preconditioner"] == Flow.name or isinstance(options["preconditioner"], Flow)
        self._site_steps = {int(x * self._num_steps * (LINEAR_SHARE if is_flow else 1)) for x in SITE_FITS}
        self._survey_steps = {int(x * self._num_steps) for x in SURVEYS}

    @functools.cached_property
    def recentring(self) -> Recentring:
        assert self._model.centring is not None
        return Recentring(self._model.centring, self._model.observed, self._options)

    def first(self, positions: list[Position], has_neck: Callable[[], bool]) -> list[Position]:
        """From the kernel's first results, in the written coordinates. `has_neck` probes the model."""
        scales = np.zeros(0, int)
        if self.earlier_sites:
            positions = self.recentring.entered(positions, self.earlier_sites) or _refuse_starts()
        elif self._fits_sites and (centring := self._model.centring) is not None:
            sites = tf.nest.map_structure(tf.constant, centring.initial_sites())
            positions = self.recentring.entered(positions, sites) or positions
            scales = np.flatnonzero(centring.feeds_scale)
        learning = _learning(positions[0])
        if learning.hierarchy and len(scales) and learning.centre.shape[-1] <= _MAX_UNSURVEYED_DIM:
            return [self._relearnt(x, _driven_by(scales, _learning(x)), ()) for x in positions]
        if not self._is_automatic or without_idle_map(learning).hierarchy:
            return positions
        is_surveyed = learning.hierarchy and self._options["warm_start"] is None
        if is_surveyed and self._replicas.agree([float(has_neck())])[0, 0]:
            return positions
        # The hierarchical map doubles the time to compile. Its draws are recorded, and it is added if they call for it.
        return [self._relearnt(x, _learning(x)._replace(hierarchy=()), ("hierarchy",)) for x in positions]

    def next_turn(self, step: int, position: Position) -> int | None:
        return min((turn for turn in self._turns(position) if turn > step), default=None)

    def turn(self, step: int, placed: Any) -> Any:
        """The replicas' positions after whatever is due once `step` steps have been taken."""
        change = self._turns(self._replicas.local(placed)).get(step)
        return placed if change is None else self._replicas.place(change(self._replicas.fetch(placed)))

    def _turns(self, position: Position) -> dict[int, Any]:
        learning, replay = _learning(position), position.results.adaptation.workings.replay
        turns: dict[int, Any] = {}
        if replay and self._is_automatic and not learning.hierarchy and not learning.flow:
            turns |= dict.fromkeys(self._survey_steps, self._with_hierarchy_if_found)
        if learning.sites and self._fits_sites:
            turns |= {step: functools.partial(self.recentring.refitted, step=step) for step in self._site_steps}
        if hasattr(learning.factor, "lower"):
            # Once the products have cost what compiling does, which is within a factor of two of the best choice.
            cost = position.results.target_log_prob.shape.num_elements() * learning.centre.shape[-1] ** 2
            turns[self._num_steps + 1 + _COMPILE_COST // cost] = self._without_dense_zeros
        return turns

    def _with_hierarchy_if_found(self, positions: list[Position]) -> list[Position]:
        learning, workings = _learning(positions[0]), positions[0].results.adaptation.workings
        empty = Hierarchical().blank(learning.factor, learning.centre).drivers
        drivers = find_drivers(workings.replay, rows_per_step(workings.stragglers.credit.shape[-1]), empty)
        if not self._replicas.agree([float(np.any(drivers))])[0, 0]:
            return positions

        def with_room(x: Learning) -> Learning:
            return x._replace(hierarchy=Hierarchical().blank(x.factor, x.centre))

        return [self._relearnt(x, with_room(_learning(x)), ("hierarchy",)) for x in positions]

    def _without_dense_zeros(self, positions: list[Position]) -> list[Position]:
        learnings = [without_idle_map(_learning(x)) for x in positions]
        if any(x.hierarchy or x.flow or not np.all(x.is_diagonal) for x in learnings):
            return positions

        def diagonal(x: Learning) -> Learning:
            factor = DiagonalFactor(tf.linalg.diag_part(x.factor.lower))
            return x._replace(factor=factor, is_diagonal=tf.zeros_like(x.is_diagonal))

        pairs = zip(positions, learnings, strict=True)
        return [self._relearnt(x, diagonal(learning), ("adam", "hierarchy", "replay")) for x, learning in pairs]

    def _relearnt(self, position: Position, learning: Learning, renew: tuple[str, ...]) -> Position:
        return Position(position.state, with_learning(self._options, *position, learning, renew))


def _learning(position: Position) -> Learning:
    return position.results.adaptation.learning


def _driven_by(scales: np.ndarray, learning: Learning) -> Learning:
    """Sites hide from the survey which coordinates are scales. Of too many, the first leave room for what it finds."""
    drivers = np.array(learning.hierarchy.drivers)
    room = drivers.shape[-2]
    chosen = scales if len(scales) <= room else scales[: room // 2]
    drivers[..., np.arange(len(chosen)), chosen] = 1
    return learning._replace(hierarchy=learning.hierarchy._replace(drivers=tf.constant(drivers)))


def _refuse_starts() -> list[Position]:
    raise ValueError("The start has no finite density in the coordinates of `warm_start`. Drop `initial_state`.")
