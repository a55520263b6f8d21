"""Figures as Markdown tables."""

import math
from collections.abc import Iterable, Sequence


def number(value: float | None, suffix: str = "") -> str:
    """Three significant digits, or a dash for what was not measured."""
    if value is None or math.isnan(value):
        return "–"
    rounded = float(f"{value:.3g}")
    return (f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e7 else f"{rounded:.3g}") + suffix


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
