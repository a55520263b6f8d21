"""What `sample()` returns."""

import dataclasses
import functools
import html
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from entropy_hmc._driver.report import diagnostics
from entropy_hmc._learning import Learning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# Showing a fit computes its table, which takes milliseconds per scalar. Beyond this many, the user has to ask for it.
_MAX_SHOWN_SCALARS = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Posterior draws, with the means to judge them.

    Attributes:
      draws: Arrays [draw, chain, ...] by name, in the model's constrained space.
      warnings: What is wrong, and what to do about it. Empty when the run can be trusted.
      is_partial: Whether Ctrl-C ended the run early.
      stats: The kernel's `trace_stats` and the running count of `rescues` for each draw, as arrays [draw, chain].
      warmup_stats: The same for each step of warm-up.
      observed: The observed values by name.
      learning: What warm-up learnt, in the unconstrained space, for `warm_start` and `save_learning`.
      preconditioner: The name of the structure that was learnt.
      coords: The labels along each named axis.
      dims: The names of each variable's axes.
    """

    draws: dict[str, np.ndarray]
    warnings: list[str]
    is_partial: bool
    stats: dict[str, np.ndarray]
    warmup_stats: dict[str, np.ndarray]
    observed: dict[str, np.ndarray]
    learning: Learning
    preconditioner: str
    coords: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    dims: dict[str, tuple[str | None, ...]] = dataclasses.field(default_factory=dict)

    def summary(self) -> "pd.DataFrame":
        """Returns a row per scalar: mean, sd, q5, q50, q95, mcse_mean, mcse_sd, ess_bulk, ess_tail and r_hat.

        The diagnostics are ArviZ's, and are NaN for a scalar that never varies.
        """
        return type(self._summary)(self._summary, copy=True)

    def to_arviz(self) -> Any:
        """Returns the draws, sample statistics and observed data: InferenceData in ArviZ 0.23, a DataTree in 1.x."""
        self._require_draws()
        return diagnostics.to_arviz(self.draws, self.stats, self.observed)

    def plot_adaptation(self) -> "Figure":
        """Plots acceptance, entropy, step size and trajectory length over warm-up. All four should level off."""
        if not len(self.warmup_stats["accept_prob"]):
            raise ValueError("This fit has no warm-up steps to plot.")
        from entropy_hmc._driver.report.plot import plot_adaptation

        return plot_adaptation(self.warmup_stats)

    def __repr__(self) -> str:
        table = [repr(self._summary)] if self._shows_table() else []
        notes = [textwrap.fill(text, 100, initial_indent="! ", subsequent_indent="  ") for text in self.warnings]
        return "\n".join([self._headline(), *table, *notes])

    def _repr_html_(self) -> str:
        table = self._summary._repr_html_() if self._shows_table() else ""
        notes = "".join(f"<li>{html.escape(text)}</li>" for text in self.warnings)
        return f"<p>{html.escape(self._headline())}</p>{table}<ul>{notes}</ul>"

    @functools.cached_property
    def _summary(self) -> "pd.DataFrame":
        self._require_draws()
        from entropy_hmc._driver.report.table import summarise

        return summarise(self.draws)

    def _headline(self) -> str:
        num_draws, num_chains = self.stats["accept_prob"].shape
        count = len(self.warnings)
        return (
            f"{'Partial fit' if self.is_partial else 'Fit'}: {num_chains} chains of {num_draws} draws, "
            f"{self.preconditioner} preconditioner, {count or 'no'} warning{'' if count == 1 else 's'}."
            + (" Call summary() for the table." if num_draws and not self._shows_table() else "")
        )

    def _shows_table(self) -> bool:
        return 0 < sum(array[:1, :1].size for array in self.draws.values()) <= _MAX_SHOWN_SCALARS

    def _require_draws(self) -> None:
        if not len(self.stats["accept_prob"]):
            raise ValueError("This fit has no draws, because it was interrupted during warm-up.")
