"""The stages of warm-up that act between chunks: new sites, rescues, and a hierarchical map if it is needed.

Each is at a fixed step and depends on the run's state alone, so a resumed run takes the same ones.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learners.history import History
from entropy_hmc._core.learning import without_idle_map
from entropy_hmc._core.maps.hierarchical.hierarchy import Hierarchy
from entropy_hmc._core.maps.hierarchical.necks import measure_necks
from entropy_hmc._core.maps.linear import MAX_AUTOMATIC_DENSE_DIM
from entropy_hmc._core.outliers import FAR, distances, donors_of, rank_chains, spread_of, usual_gap
from entropy_hmc._core.schedule import ADVANTAGE, DRIVER_SEARCHES, MIN_LAG, OUTLIER_CHECKS, SITE_FITS
from entropy_hmc._graph.loops import has_open_loop
from entropy_hmc._kernel.between_steps import Position, WarmUp
from entropy_hmc._kernel.results import StateResults
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.centring.refit import fit_diagonal, thinned
from entropy_hmc._model.centring.sites import Sites
from entropy_hmc._model.model import Model
from entropy_hmc._model.rewrites import rewriting
from entropy_hmc._model.traced import TracedModel
from entropy_hmc._run.program import Programs
from entropy_hmc._run.replicas import SingleReplica
from entropy_hmc._run.request import Request

# The hierarchical map takes seconds to learn, and doubles a gradient's cost. Drivers alone are a reason for it only
# if the linear map leaves a larger Fisher divergence than this, or trajectories of more steps. That count is noisy.
_MAX_EASY_FISHER, _MAX_EASY_STEPS = 0.4, 8.0
# Of the steps under the present sites, this share is taken for draws.
_RECENT_SHARE = 0.7
# A chain that is apart counts as low at this share of the usual gap.
_APART_GAP = 0.25
# These options describe the coordinates as they are written.
_WRITTEN_OPTIONS = ("initial_factor", "step_size", "warm_start")

Change = Callable[[list[Position]], list[Position]]


class Stages:
    def __init__(self, model: Model, traced: TracedModel, request: Request, replicas: SingleReplica) -> None:
        options, reparameterize = request.options, request.reparameterize
        self._model, self._traced, self._options, self._replicas = model, traced, options, replicas
        self.earlier_sites: Any = () if options["warm_start"] is None else options["warm_start"].sites
        if self.earlier_sites and (not reparameterize or model.centring is None):
            raise ValueError(
                "`warm_start` was learnt in the coordinates in which sample() re-centred a hierarchy. Use it with the "
                "same model and reparameterize=True, or learn one with reparameterize=False."
            )
        if self.earlier_sites:
            self.earlier_sites = self.centring.adopted(self.earlier_sites)
        is_written = any(options[name] is not None for name in _WRITTEN_OPTIONS)
        self._fits_sites = reparameterize and not is_written and not callable(options["hessian_vector_product"])
        self._is_fold = request.num_folds > 1
        self.changes: dict[int, Change] = {}  # by the number of steps after which each is due

    @functools.cached_property
    def centring(self) -> Centring:
        assert self._model.centring is not None
        return self._model.centring

    def continued(self, position: Position, state: tf.Tensor) -> Position:
        """At the last state of an earlier fit. `position` is at the same point in the written coordinates."""
        sites = self.earlier_sites
        return self._placed(position, state, sites) if sites else self._without_idle_map(position)

    def first(self, positions: list[Position]) -> list[Position]:
        """From the kernel's first results, in the written coordinates."""
        positions = list(map(self._without_idle_map, positions))
        moved = self._moved(positions, sites) if (sites := self.first_sites()) else positions
        return moved or (_refuse_starts() if self.earlier_sites else positions)

    def first_sites(self) -> Any:
        if self.earlier_sites or not self._fits_sites or self._model.centring is None:
            return self.earlier_sites
        return self.centring.initial_sites()

    def schedule(self, position: Position) -> None:
        """Sets the stages of a run that is at this position."""
        warm_up = self._warm_up(position)
        # A run whose sites have no blocks is of an earlier release, and keeps its coordinates.
        sites = position.learning.sites
        refits = warm_up.steps_at(SITE_FITS) if self._fits_sites and sites and sites.blocks else []
        for last, step in itertools.pairwise([0, *refits]):
            if step > last:
                self.changes[step] = functools.partial(self._refitted, num_steps=step - last)
        if self._is_fold and sites and sites.blocks:  # They may still count on the data of a group that is left out.
            (step,) = warm_up.steps_at(SITE_FITS[-1:])
            self.changes[step] = lambda x: self._refitted(x, step) if self._is_hard(x[0]) else x
        rescues = refits and self._options["rescue_chains"] and not np.size(self._options["separate_chain_axes"])
        for step in warm_up.steps_at(OUTLIER_CHECKS) if rescues else ():
            if num_steps := int(_RECENT_SHARE * (step - max(x for x in (0, *refits) if x <= step))):
                self.changes[step] = functools.partial(self._without_outliers, num_steps=num_steps)
        last = max(refits, default=0)
        for step in warm_up.steps_at(DRIVER_SEARCHES) if warm_up.may_add_hierarchy() else ():
            if step > last:
                self.changes[step] = functools.partial(self._with_better_map, num_steps=(step - last) * bool(refits))
                last = step
        if position.learning.hierarchy and not sites and self._options["warm_start"] is None:  # It was asked for.
            self.changes[warm_up.steps_at(DRIVER_SEARCHES)[0]] = self._with_necks

    def evaluate_by(self, programs: Programs) -> None:
        """From now on, sites are fitted through the density that the steps use."""
        self.centring = self.centring.with_evidence(programs.traced(self.centring.initial_sites()).evidence())

    def apply_stage_change(self, step: int, placed: Any) -> Any:
        """The replicas' positions after whatever is due once `step` steps have been taken."""
        change = self.changes.get(step)
        return placed if change is None else self._replicas.place(change(self._replicas.fetch(placed)))

    def _refitted(self, positions: list[Position], num_steps: int, handicap: float = ADVANTAGE) -> list[Position]:
        """The same draws under the sites that they suggest, unless the present ones or none whiten them much better."""
        recent = [self._warm_up(x).recent_draws(int(_RECENT_SHARE * num_steps) + 1) for x in positions]
        pooled = History(
            *(np.concatenate([x.reshape(-1, x.shape[-1]) for x in field]) for field in zip(*recent, strict=True))
        )
        draws = History(*(thinned(np.concatenate(field, -2)) for field in zip(*recent, strict=True)))
        present = positions[0].learning.sites
        candidates = present, self.centring.refitted(pooled, present), self.centring.initial_sites()
        written = self.centring.written_draws(draws.position, present)
        fits = [fit_diagonal(draws), *(fit_diagonal(self.centring.converted(written, x)[0]) for x in candidates[1:])]
        # Fitted to chains that still disagree, sites can be far off, and the chains then move too little to mend them.
        best = np.argmin(np.nan_to_num([fit.fisher for fit in fits], nan=np.inf) * (1, handicap, 1 / ADVANTAGE))
        if candidates[best] is present:
            return positions
        first_map = self.centring.adopted((fits[best].scale, fits[best].centre))
        return self._moved(positions, candidates[best], *first_map) or positions

    def _without_outliers(self, positions: list[Position], num_steps: int) -> list[Position]:
        """One chain in a minor mode would set the step and the map of all. The Jacobian of the sites can hide it."""

        def helped(position: Position) -> Position:
            warm_up, sites, (count, dim) = self._warm_up(position), position.learning.sites, position.state.shape
            recent = warm_up.recent_draws(num_steps)
            is_own = np.append(np.arange(count), warm_up.owners(recent)) == np.arange(count)[:, None]
            # As written, since an outlying effect widens its own scale, and then looks usual in units of that.
            draws = self.centring.written_draws(np.concatenate([position.state, recent.position]), sites)
            is_apart = distances([draws[own] for own in is_own], spread_of(draws)) > FAR
            if not (is_apart := is_apart & (is_own.sum(1) > MIN_LAG)).any():  # Fewer may be a visit to a tail.
                return position
            # Sites can hide a poor fit to the data, and the non-centred form the cost of a scale that a chain widens.
            views = [self.centring.converted(draws, x)[1] for x in (sites, self.centring.initial_sites())]
            means = np.array([[view[own].mean() for own in is_own] for view in views])
            depths = (np.median(means, 1, keepdims=True) - means).max(0)
            donors = donors_of(tf.constant(is_apart), rank_chains(tf.constant(np.where(is_apart, np.inf, depths))))
            return warm_up.with_donors(np.where(is_apart & (depths > _APART_GAP * usual_gap(dim)), donors, -1))

        return list(map(helped, positions))

    def _without_idle_map(self, position: Position) -> Position:
        is_automatic = self._options["preconditioner"] == "auto"
        return self._warm_up(position).with_learning(without_idle_map(position.learning)) if is_automatic else position

    def _moved(self, positions: list[Position], sites: Sites, *first_map: tf.Tensor) -> list[Position] | None:
        """None if that would lose a chain."""
        moved = []
        for old in positions:
            with rewriting("automatic centring"):
                u = self.centring.from_written(self._model.written(old.state, old.learning.sites), sites)
                moved.append(self._placed(old, u, sites, *first_map))
            was_finite, is_finite = (np.isfinite(x.results.target_log_prob) for x in (old, moved[-1]))
            if not np.isfinite(u).all() or np.any(was_finite > is_finite):
                return None
        return moved

    def _placed(self, position: Position, u: tf.Tensor, sites: Sites, *first_map: tf.Tensor) -> Position:
        log_prob, gradient = map(tf.constant, self.centring.evaluate(u, sites)[1:3])
        return self._warm_up(position).moved(u, StateResults(log_prob, [gradient]), sites, *first_map)

    def _with_better_map(self, positions: list[Position], num_steps: int) -> list[Position]:
        """New sites from so many steps, or else a hierarchical map, which the kernel uses only if it fits better."""
        if (first := positions[0]).learning.hierarchy:
            return positions
        signs: list[float] = [_is_long(first), self._is_hard(first), self._warm_up(first).is_curved()]
        is_long, is_hard, is_curved = self._replicas.agree(signs)[0]
        # No map mends sites that were fitted before the chains arrived. A fresh start this late must be worth its cost.
        if is_long and num_steps and (moved := self._refitted(positions, num_steps, 1 / ADVANTAGE)) is not positions:
            return moved
        if not (is_hard or is_curved):
            return positions
        # Sites hide from the draws which coordinates are scales.
        scales = np.flatnonzero(self.centring.feeds_scale if first.learning.sites else []).tolist()
        blanks = [self._warm_up(x).blank_hierarchy(scales) for x in positions]
        if not self._replicas.agree([is_curved or bool(np.any(blanks[0].drivers))])[0, 0]:
            return positions
        return self._with_necks([self._with_map(*pair) for pair in zip(positions, blanks, strict=True)])

    def _is_hard(self, position: Position) -> bool:
        return _is_long(position) or bool(np.any(self._warm_up(position).recent_fisher > _MAX_EASY_FISHER))

    def _with_necks(self, positions: list[Position]) -> list[Position]:
        """Sites have removed theirs, and separate groups of chains would each have their own."""
        learning, warm_up = positions[0].learning, self._warm_up(positions[0])
        if learning.sites or learning.centre.shape.rank > 1 or self._model.size > MAX_AUTOMATIC_DENSE_DIM:
            return positions
        if has_open_loop(self._model.reference.graph):  # A solver may take very long so far from the draws.
            return positions
        drivers = np.nonzero(warm_up.blank_hierarchy().drivers)[1]
        try:
            necks = measure_necks(lambda rows: -self._traced(rows).gradient, warm_up.recent_draws(MIN_LAG), drivers)
        except (np.linalg.LinAlgError, tf.errors.OpError):  # And a model may refuse to go there.
            return positions
        necks = tf.nest.map_structure(lambda x: tf.cast(x, self._model.dtype), necks)
        return [self._with_map(x, x.learning.hierarchy._replace(necks=necks)) for x in positions]

    def _with_map(self, position: Position, hierarchy: Hierarchy) -> Position:
        return self._warm_up(position).with_learning(position.learning._replace(hierarchy=hierarchy))

    def _warm_up(self, position: Position) -> WarmUp:
        return WarmUp(self._options, position)


def _is_long(position: Position) -> bool:
    return bool(np.any(position.learning.trajectory_length > _MAX_EASY_STEPS * position.learning.step_size))


def _refuse_starts() -> list[Position]:
    raise ValueError("The start has no finite density in the coordinates of `warm_start`. Drop `initial_state`.")
