"""The plot of the adaptation. Importing this module loads matplotlib."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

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
        axis.set(title=title, yscale=scale if values.max() > 10 * values.min() else "linear")
        axis.grid(alpha=0.3)
    axes[0, 0].set_ylim(0, 1.02)
    for axis in axes[1]:
        axis.set_xlabel("Warm-up step")
    return figure
