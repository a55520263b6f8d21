"""The Python loop around the compiled chunks: pacing, pooling, progress, checkpoints and Ctrl-C."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from entropy_hmc._model.model import Data
from entropy_hmc._run.checkpoints.folder import Checkpoint
from entropy_hmc._run.compiling import Compiling
from entropy_hmc._run.course import Course
from entropy_hmc._run.kept import KeptDraws
from entropy_hmc._run.program import Program
from entropy_hmc._run.progress import ProgressBar
from entropy_hmc._run.records import Records
from entropy_hmc._run.replicas import SingleReplica
from entropy_hmc._seeds import Seed, step_seeds
from entropy_hmc._storage.kinds import layout_of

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
    """Takes a snapshot forward to `num_steps`."""

    replicas: SingleReplica
    observed: Data
    seed: Seed
    num_warmup_steps: int
    num_steps: int
    pools_learning: bool
    checkpoint: Checkpoint | None
    snapshot: Snapshot
    kept: KeptDraws
    course: Course
    compiling: Compiling

    def __post_init__(self) -> None:
        """Moves a checkpoint's draws to where new ones go."""
        step = -self.num_warmup_steps
        for block in self.snapshot.blocks:
            block.draws.update(self.kept.add_draws(block.draws, step))
            step += len(block.stats["has_divergence"])

    def uses_xla(self) -> bool:
        step, placed, blocks = self.snapshot
        return self.compiling.uses_xla(step, self.replicas.local(placed), blocks)

    def finish(self, program: Program, next_program: Callable[[], Program], bar: ProgressBar) -> None:
        """Runs to the end, or until Ctrl-C. `next_program` is called whenever the run needs another."""
        sampled = [block for block in self.snapshot.blocks if block.draws]
        bar.start(self.snapshot.step, sum(int(b.stats["has_divergence"].sum()) for b in sampled))
        self._save()
        with contextlib.suppress(KeyboardInterrupt):
            self._loop(program, next_program, bar)
        with contextlib.suppress(KeyboardInterrupt):
            self._save()

    def _loop(self, program: Program, next_program: Callable[[], Program], bar: ProgressBar) -> None:
        wanted, layout = 1, self._layout()
        next_save = time.monotonic() + CHECKPOINT_SECONDS
        while self.snapshot.step < self.num_steps:
            if layout != self._layout():
                program, layout = next_program(), self._layout()
            began = time.monotonic()
            count = min(wanted, program.capacity, self._steps_to_boundary())
            try:
                self._advance(program, count)
            except tf.errors.InvalidArgumentError:
                # Such as an index made of NaN, which XLA lets pass. It takes over at that very step.
                if self.compiling.choice is not None:
                    raise
                wanted, self.compiling.choice = 1, True if count == 1 else None
                continue
            bar.update(self.snapshot.step, self.snapshot.blocks[-1])
            now = time.monotonic()
            # Workers must cut the same chunks and save at the same steps, so all follow the first one's clock.
            seconds, is_save_due = self.replicas.agree([now - began, now >= next_save])[0]
            wanted = int(np.clip(CHUNK_SECONDS * count / max(seconds, 1e-6), 1, MAX_CHUNK_GROWTH * wanted))
            if is_save_due:
                self._save()
                next_save = now + max(CHECKPOINT_SECONDS, (time.monotonic() - now) / CHECKPOINT_SHARE)

    def _layout(self) -> Any:
        return layout_of(self.replicas.local(self.snapshot.placed).results.adaptation.learning), self.uses_xla()

    def _steps_to_boundary(self) -> int:
        step = self.snapshot.step
        turn = self.course.next_turn(step, self.replicas.local(self.snapshot.placed))
        limits = [end - step for end in (turn, self.compiling.next_review(step), self.num_steps) if end]
        if step < self.num_warmup_steps:
            limits.append(self.num_warmup_steps - step)
            if self.pools_learning:
                limits.append(POOLING_STEPS - step % POOLING_STEPS)
        return min(limits)

    def _advance(self, program: Program, count: int) -> None:
        step, placed, blocks = self.snapshot
        seeds = functools.partial(step_seeds, self.seed, first_step=step, count=program.capacity)
        placed, records = self.replicas.advance(program, placed, self.observed, seeds, count)
        step += count
        if step <= self.num_warmup_steps:
            records = records._replace(draws={})
            if self.pools_learning and (step % POOLING_STEPS == 0 or step == self.num_warmup_steps):
                placed = self.replicas.pool(placed)
        else:
            records = records._replace(draws=self.kept.add_steps(records.draws, step - count - self.num_warmup_steps))
        self.snapshot = Snapshot(step, self.course.turn(step, placed), (*blocks, records))

    def _save(self) -> None:
        if self.checkpoint is not None:
            step, placed, blocks = self.snapshot
            positions = self.replicas.fetch(placed)
            if self.replicas.is_chief:
                self.checkpoint.save(step, positions, blocks)
