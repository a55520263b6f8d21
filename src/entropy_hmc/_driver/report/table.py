"""The summary table. Importing this module loads pandas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from entropy_hmc._driver.report.diagnostics import DIAGNOSTIC_NAMES, as_scalars, diagnose

_FORMATS = {"mcse_mean": "{:.2g}", "mcse_sd": "{:.2g}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}
# An estimate is shown to this many significant digits of its standard deviation.
_DIGITS = 3


class Summary(pd.DataFrame):
    """A data frame at full precision that shows all its columns, each with the digits that mean something."""

    def __repr__(self) -> str:
        return self._as_text().to_string(max_rows=pd.get_option("display.max_rows"))

    def _repr_html_(self) -> str:
        return self._as_text().to_html(max_rows=pd.get_option("display.max_rows"))

    def _as_text(self) -> pd.DataFrame:
        scales = self.get("sd", [np.nan] * len(self))
        text = {name: [_format(name, *pair) for pair in zip(self[name], scales, strict=True)] for name in self}
        return pd.DataFrame(text, self.index)


def summarise(draws: Mapping[str, np.ndarray]) -> Summary:
    labels, scalars = as_scalars(draws)
    pooled = scalars.reshape(-1, len(labels)).astype(np.float64)
    columns = {"mean": pooled.mean(0), "sd": pooled.std(0, ddof=min(1, len(pooled) - 1))}
    columns.update(zip(("q5", "q50", "q95"), np.quantile(pooled, (0.05, 0.5, 0.95), axis=0), strict=True))
    return Summary(columns | diagnose(scalars, DIAGNOSTIC_NAMES), labels)


def _format(column: str, value: Any, scale: float) -> str:
    if not isinstance(value, float):
        return str(value)
    if column in _FORMATS:
        return _FORMATS[column].format(value) if value < 100 or column == "r_hat" else f"{value:.0f}"
    if not 1e-5 < scale < 1e8:
        return f"{value:.4g}"
    return f"{value:.{max(0, _DIGITS - 1 - int(np.floor(np.log10(scale))))}f}"
