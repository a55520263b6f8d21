"""Sites in a run: into sited coordinates at the start, and into better ones as warm-up shows what the data say."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learners.history import History, rows_per_step
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._kernel.restart import with_learning
from entropy_hmc._kernel.results import StateResults
from entropy_hmc._model.centring import Evidence, Sites
from entropy_hmc._model.model import Centring, Data
from entropy_hmc._run.program import Position

# Points go through the model this many at a time.
_BLOCK = 40
# Sites are fitted to the newest draws: those of at most this share of the steps so far, and at least so many.
_RECENT_SHARE, _LEAST_ROWS = 0.5, 20
# A few draws can misjudge by how much a coordinate's spread changed.
_SCALE_RANGE = (1e-4, 1e4)


class Recentring:
    """A model's sited coordinates, for any number of points on the host."""

    def __init__(self, centring: Centring, observed: Data, options: Mapping[str, Any]) -> None:
        self._centring, self._options = centring, options

        def sited(x: tf.Tensor, sites: Sites) -> tuple[tf.Tensor, ...]:
            u = centring.from_written(x, observed, sites)
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(u)
                log_prob = centring.log_prob(u, observed, sites)
            return u, log_prob, tape.gradient(log_prob, u)

        self._sited = functools.partial(_in_blocks, fresh_function(sited))
        self._evidence = functools.partial(_in_blocks, fresh_function(lambda u, s: centring.evidence(u, observed, s)))

    def written(self, u: tf.Tensor, sites: Sites) -> tf.Tensor:
        return tf.constant(self._evidence(u, sites)[0])

    def entered(self, positions: list[Position], sites: Sites) -> list[Position] | None:
        """Positions in the written coordinates, moved to sited ones. None if that would lose a chain."""
        moved = [self._moved(position, position.state, sites) for position in positions]
        if not _keeps_all_chains(positions, moved):
            return None
        return [self._with_learning(x, ("replay", "length"), sites=sites) for x in moved]

    def refitted(self, positions: list[Position], step: int) -> list[Position]:
        """The same draws under the sites that they suggest."""
        first = positions[0].results.adaptation
        old, per_step = first.learning.sites, rows_per_step(first.workings.stragglers.credit.shape[-1])
        recent = max(int(_RECENT_SHARE * step) * per_step, _LEAST_ROWS)
        evidence = [self._evidence(x.results.adaptation.workings.replay.position, old) for x in positions]
        rows = (np.concatenate([_flat(x[..., :recent, :]) for x in field]) for field in zip(*evidence, strict=True))
        sites = Sites(*map(tf.constant, self._centring.fit_sites(*Evidence(*rows)[1:])))
        moved = [self._moved(position, self.written(position.state, old), sites) for position in positions]
        if not _keeps_all_chains(positions, moved):
            return positions
        stored = [np.nan_to_num(self._sited(written, sites)[::2], posinf=0, neginf=0) for written, *_ in evidence]
        replays = [History(tf.constant(u), tf.constant(-slope)) for u, slope in stored]
        return [self._carried_over(*each, sites, recent) for each in zip(positions, moved, replays, strict=True)]

    def _carried_over(self, before: Position, after: Position, replay: History, sites: Sites, recent: int) -> Position:
        """`after`, with what the learners know rescaled to the new coordinates."""
        state = before.results.adaptation
        learning, arrival = state.learning, state.workings.arrival
        old, new = (np.asarray(x.position)[..., :recent, :] for x in (state.workings.replay, replay))
        is_changed = np.any(np.array(learning.sites) != np.array(sites), 0)
        with np.errstate(all="ignore"):
            ratio = _spread(new) / _spread(old)
            # The potential has another offset now, and a fall in it is no sign of travel.
            rise = np.median(np.nan_to_num(before.results.target_log_prob - after.results.target_log_prob))
        scale = np.where(is_changed & np.isfinite(ratio) & (ratio > 0), np.clip(ratio, *_SCALE_RANGE), 1)
        state = state.with_learner_state(replay=replay, arrival=arrival._replace(level=arrival.level + rise))
        return self._with_learning(
            after._replace(results=after.results._replace(adaptation=state)),
            ("length",),
            sites=sites,
            factor=learning.factor.scaled(tf.constant(scale, learning.centre.dtype)),
            centre=tf.where(is_changed, np.median(new, -2), learning.centre),
        )

    def _moved(self, position: Position, written: tf.Tensor, sites: Sites) -> Position:
        u, log_prob, gradient = map(tf.constant, self._sited(written, sites))
        return Position(u, position.results._replace(accepted_results=StateResults(log_prob, [gradient])))

    def _with_learning(self, position: Position, renew: tuple[str, ...], **fields: Any) -> Position:
        learning = position.results.adaptation.learning._replace(**fields)
        return Position(position.state, with_learning(self._options, *position, learning, renew))


def _flat(points: np.ndarray) -> np.ndarray:
    return points.reshape(-1, points.shape[-1])


def _in_blocks(function: Callable[..., Any], points: Any, sites: Sites) -> tuple[np.ndarray, ...]:
    points = np.asarray(points)
    count = len(_flat(points))
    blocks = np.resize(points, (-(-count // _BLOCK), _BLOCK, points.shape[-1]))
    outputs = (np.concatenate(x)[:count] for x in zip(*(function(tf.constant(x), sites) for x in blocks), strict=True))
    return tuple(x.reshape(points.shape[:-1] + x.shape[1:]) for x in outputs)


def _spread(rows: np.ndarray) -> np.ndarray:
    return np.median(np.abs(rows - np.median(rows, -2, keepdims=True)), -2)


def _keeps_all_chains(before: list[Position], after: list[Position]) -> bool:
    return all(
        np.all(np.isfinite(new.results.target_log_prob) | ~np.isfinite(old.results.target_log_prob))
        and np.isfinite(new.state).all()
        for old, new in zip(before, after, strict=True)
    )
