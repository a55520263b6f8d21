"""The plot of the adaptation. Importing this module loads matplotlib."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from entropy_hmc._core.schedule import APPROACH_END
from entropy_hmc._results.diagnostics.geometry import TAIL_SHARE

_PANELS = (
    ("accept_prob", "Acceptance probability", "linear"),
    ("entropy", "Entropy", "linear"),
    ("step_size", "Step size", "log"),
    ("trajectory_length", "Trajectory length", "log"),
)


def plot_adaptation(stats: Mapping[str, np.ndarray]) -> Figure:
    """Draws each quantity's mean over the chains against the warm-up step."""
    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(9, 5), layout="constrained")
    for axis, (name, title, scale) in zip(axes.flat, _PANELS, strict=True):
        values = stats[name].mean(1)
        axis.plot(np.arange(1, len(values) + 1), values, linewidth=1)
        axis.set(title=title, yscale=scale if values.max() > 10 * values.min() > 0 else "linear")
        if name == "entropy":
            _leave_out_spikes(axis, values)
        axis.grid(alpha=0.3)
    axes[0, 0].set_ylim(0, 1.02)
    for axis in axes[1]:
        axis.set_xlabel("Warm-up step")
    return figure


def _leave_out_spikes(axis: Axes, values: np.ndarray) -> None:
    """Far from the posterior the estimate can be off by thousands, which would flatten the rest of the curve."""
    later = values[int(APPROACH_END * len(values)) :]
    later = later[np.isfinite(later)]
    if later.size:
        low, high = np.quantile(later, (TAIL_SHARE, 1 - TAIL_SHARE))
        low, high = 2 * low - high, 2 * high - low
        if high > low and ((values < low) | (values > high)).any():
            shown = values[(low <= values) & (values <= high)]
            margin = (high - low) / 30
            axis.set(ylim=(shown.min() - margin, shown.max() + margin), title="Entropy (extremes cut off)")
