"""The progress bar, in a terminal or in Jupyter."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from entropy_hmc._run.kept import Records


def new_bar(total: int, title: str, unit: str, is_shown: bool) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # Without widgets, the text bar serves.
        from tqdm.auto import tqdm

    return tqdm(total=total, desc=title, unit=unit, dynamic_ncols=True, disable=not is_shown)


class ProgressBar:
    """Counts steps through warm-up and sampling, beside the latest acceptance and the divergences so far."""

    def __init__(self, num_warmup_steps: int, num_steps: int, is_shown: bool) -> None:
        self._num_warmup_steps = num_warmup_steps
        self._divergences = 0
        self._bar = new_bar(num_steps, "Compiling", "step", is_shown)

    def start(self, step: int, divergences: int) -> None:
        """Restarts the clock, so that neither compiling nor an earlier run's steps count towards the rate."""
        self._divergences = divergences
        self._describe(step)
        self._bar.reset()
        self._bar.initial = self._bar.n = self._bar.last_print_n = step
        self._bar.refresh()

    @contextlib.contextmanager
    def compiling(self, step: int) -> Iterator[None]:
        self._bar.set_description("Compiling")
        yield
        self.start(step, self._divergences)

    def update(self, step: int, records: Records) -> None:
        stats = records.stats
        if step > self._num_warmup_steps:
            self._divergences += int(stats["has_divergence"].sum())
        self._describe(step)
        self._bar.set_postfix_str(f"accept {stats['accept_prob'].mean():.2f}, {self._divergences} divergent", False)
        self._bar.update(len(stats["accept_prob"]))

    def close(self) -> None:
        self._bar.close()

    def _describe(self, step: int) -> None:
        self._bar.set_description("Warm-up" if step < self._num_warmup_steps else "Sampling", refresh=False)
