"""The Python loop around the compiled chunks: pacing, pooling, progress, checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import functools
import math
import time
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._kernel.between_steps import Position
from entropy_hmc._model.check.recorded import Recorded, column_groups, joined, most_extreme
from entropy_hmc._model.model import Model
from entropy_hmc._model.traced import TracedModel, with_nan
from entropy_hmc._results.diagnostics.modes import Rescues
from entropy_hmc._results.record import Labels
from entropy_hmc._run.checkpoints.folder import Checkpoint
from entropy_hmc._run.kept import KeptDraws, Records
from entropy_hmc._run.program import Program, Programs, whole_from
from entropy_hmc._run.progress import ProgressBar
from entropy_hmc._run.replicas import SingleReplica
from entropy_hmc._run.request import Request
from entropy_hmc._run.stages import Stages
from entropy_hmc._seeds import Seed, step_seeds

# A chunk cannot be interrupted, so this is how long the bar and Ctrl-C wait.
CHUNK_SECONDS = 0.25
# Trajectories lengthen during warm-up, so the last chunk's pace is trusted only this far.
MAX_CHUNK_GROWTH = 4
# Replicas learn apart for this many steps: few enough that the mean of their factors is still a good factor.
POOLING_STEPS = 5
# The most work that a kill can lose, unless writing is slow:
CHECKPOINT_SECONDS = 1.0
# then checkpoints are spaced to take no more than this share of the run.
CHECKPOINT_SHARE = 0.05


class Snapshot(NamedTuple):
    """A run after `step` steps. It is replaced whole, so that Ctrl-C always finds a consistent one."""

    step: int
    placed: Any
    # A block lies wholly in warm-up, where it has no draws, or wholly after it. It has the statistics of every step,
    # and views of the draws that are kept.
    blocks: tuple[Records, ...]


@dataclasses.dataclass
class Run:
    """Takes a snapshot forward to the end of the request."""

    request: Request
    model: Model
    traced: TracedModel
    labels: Labels
    replicas: SingleReplica
    seed: Seed
    checkpoint: Checkpoint | None
    snapshot: Snapshot
    kept: KeptDraws
    stages: Stages
    programs: Programs
    extremes: Recorded | None = None  # of the draws so far
    rescues: Rescues | None = None
    unchecked: BaseException | None = None  # what ended the last check of the density
    wrong_density: str | None = None  # why a stored run that is being read back is not of this model

    def __post_init__(self) -> None:
        """Moves a checkpoint's draws to where new ones go."""
        self.num_warmup_steps, self.num_steps = self.request.num_warmup_steps, self.request.num_steps
        self.pools_learning = self.replicas.pools(self.request.options)
        step = -self.num_warmup_steps
        for block in self.snapshot.blocks:
            block.draws.update(self.kept.add_draws(block.draws, step))
            step += len(block.stats["has_divergence"])
        self.stages.schedule(self._local)

    @property
    def sites(self) -> Any:
        """Those in whose coordinates the chains are."""
        return self._local.learning.sites

    @property
    def _local(self) -> Position:
        return self.replicas.local(self.snapshot.placed)

    def program(self) -> Program:
        """The one for the next steps."""
        first, (step, placed, _) = self._whole_from(), self.snapshot
        return self.programs.get(self._local, first <= step, 0 < first <= step, lambda x: self._steps(x, placed, 0, 1))

    def present(self) -> Recorded:
        """What is recorded of the chains where they are now."""
        positions = self.replicas.fetch(self.snapshot.placed)
        return _recorded([(x.state, x.results.accepted_results) for x in positions])

    def first_proposals(self, program: Program) -> Recorded:
        """What the program makes of the ends of the next trajectories, if they are sound. The step is forgotten."""
        placed, records = self._steps(program, self.snapshot.placed, self.snapshot.step, 1)
        ends = [(x.results.proposed_state, x.results.proposed_results) for x in self.replicas.fetch(placed)]
        return _recorded(ends).at(~records.stats["has_divergence"][0])

    def finish(self, program: Program, bar: ProgressBar) -> None:
        """Runs to the end, or until Ctrl-C."""
        sampled = [block for block in self.snapshot.blocks if block.draws]
        bar.start(self.snapshot.step, sum(int(b.stats["has_divergence"].sum()) for b in sampled))
        self._save()
        with contextlib.suppress(KeyboardInterrupt):
            if self.sites and self.snapshot.step < max(self.stages.changes, default=0):
                self.stages.evaluate_by(self.programs)
            self._loop(program, bar)
        with contextlib.suppress(KeyboardInterrupt):
            self._save()

    def _loop(self, program: Program, bar: ProgressBar) -> None:
        wanted, layout = 1, self._layout()
        next_save = time.monotonic() + CHECKPOINT_SECONDS
        while self.snapshot.step < self.num_steps:
            if layout != self._layout():
                with bar.compiling(self.snapshot.step):
                    program, layout = self.program(), self._layout()
            began = time.monotonic()
            count = min(wanted, program.capacity, self._steps_to_boundary())
            self._advance(program, count)
            bar.update(self.snapshot.step, self.snapshot.blocks[-1])
            now = time.monotonic()
            # Workers must cut the same chunks and save at the same steps, so all follow the first one's clock.
            seconds, is_save_due = self.replicas.agree([now - began, now >= next_save])[0]
            wanted = int(np.clip(CHUNK_SECONDS * count / max(seconds, 1e-6), 1, MAX_CHUNK_GROWTH * wanted))
            if is_save_due:
                self._save()
                next_save = now + max(CHECKPOINT_SECONDS, (time.monotonic() - now) / CHECKPOINT_SHARE)

    def _whole_from(self) -> float:
        first = whole_from(self.request.jit_compile, self._local, self.num_warmup_steps, self.request.num_folds)
        return first if self.programs.uses_xla else math.inf

    def _layout(self) -> Any:
        return [x.shape for x in tf.nest.flatten(self._local.learning)], self._whole_from() <= self.snapshot.step

    def _steps_to_boundary(self) -> int:
        step = self.snapshot.step
        ends = [*self.stages.changes, self._whole_from(), self.num_warmup_steps, self.num_steps]
        if self.pools_learning and step < self.num_warmup_steps:
            ends.append(step + POOLING_STEPS - step % POOLING_STEPS)
        return int(min(end for end in ends if end > step)) - step

    def _steps(self, program: Program, placed: Any, first: int, count: int) -> tuple[Any, Records]:
        seeds = functools.partial(step_seeds, self.seed, first_step=first, count=program.capacity)
        return self.replicas.advance(program, placed, self.model.observed, seeds, count)

    def _advance(self, program: Program, count: int) -> None:
        step, placed, blocks = self.snapshot
        placed, records = self._steps(program, placed, step, count)
        step += count
        states, gradients = records.stats.pop("state"), records.stats.pop("gradient")
        if step <= self.num_warmup_steps:
            records = records._replace(draws={})
            self._keep_rescues(states, records.stats["rescues"], blocks[-1].stats["rescues"][-1:] if blocks else 0)
            with np.errstate(divide="ignore"):  # Roughly the log of the volume of each chain's mode.
                records.stats["log_width"] = -np.log(np.abs(gradients)).sum(-1)
            if self.pools_learning and (step % POOLING_STEPS == 0 or step == self.num_warmup_steps):
                placed = self.replicas.pool(placed)
        else:
            gradients = with_nan(gradients, gradients.dtype)
            records.stats["has_nan_gradient"] = np.isnan(gradients).any(-1)
            chains = np.broadcast_to(np.arange(states.shape[1]), states.shape[:2])
            self._keep_extremes(Recorded(states, records.stats["target_log_prob"], gradients, records.draws, chains))
            records = records._replace(draws=self.kept.add_steps(records.draws, step - count - self.num_warmup_steps))
        self.snapshot = Snapshot(step, self.stages.apply_stage_change(step, placed), (*blocks, records))

    def _keep_rescues(self, states: np.ndarray, counts: np.ndarray, earlier: np.ndarray | int) -> None:
        """From the states and the running counts [step, chain] of the steps that follow the snapshot."""
        steps, chains = np.nonzero(np.diff(counts, axis=0, prepend=earlier) > 0)
        if len(steps):
            before = np.concatenate([self.present().state[None], states])[steps, chains]
            new = Rescues(np.asarray(self.model.written(before, self.sites)), chains)
            self.rescues = tf.nest.map_structure(lambda *x: np.concatenate(x), *filter(None, (self.rescues, new)))

    def _keep_extremes(self, steps: Recorded) -> None:
        """From arrays [step, chain, ...]."""
        centre = np.reshape(self._local.learning.centre, (-1, steps.state.shape[-1]))
        choose = functools.partial(most_extreme, groups=column_groups(self.model.spans.values()), centre=centre.mean(0))
        rows = tf.nest.map_structure(lambda x: x.reshape(steps.chain.size, *x.shape[2:]), steps)
        self.extremes = choose(joined(self.extremes, choose(rows)))

    def _save(self) -> None:
        if self.checkpoint is not None:
            step, placed, blocks = self.snapshot
            positions = self.replicas.fetch(placed)
            if self.replicas.is_chief:
                self.checkpoint.save(step, positions, blocks, self.extremes, self.rescues)


def _recorded(shards: list[tuple[tf.Tensor, Any]]) -> Recorded:
    """From each replica's state and its `StateResults`."""
    state, (log_prob, (gradient,)) = tf.nest.map_structure(lambda *x: np.concatenate(x), *shards)
    return Recorded(state, log_prob, with_nan(gradient, state.dtype), {}, np.arange(len(state)))
