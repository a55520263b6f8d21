"""The data of a fit, and what it remembers of where they came from."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from entropy_hmc._core.learning import Learning
from entropy_hmc._results.diagnostics.findings import CAUSES, Finding, Kind

_FIRST = (Kind.INTERRUPTED, Kind.WRONG_DENSITY, *CAUSES)


class Probe(NamedTuple):
    """One draw of all the latent parts, and each part's log density there. A model is known by it."""

    values: dict[str, np.ndarray]
    terms: dict[str, float]


class Origin(NamedTuple):
    model: Any = None  # As the user passed it to `sample`.
    omitted: tuple[str, ...] = ()  # The variables that `var_names` left out.
    # The model's own shape for each observed part that its data repeat. While there is a model, it is asked instead.
    repeated: dict[str, tuple[int, ...]] | None = None
    # What more draws need. Fits of format version 3 and earlier lack both.
    settings: dict[str, Any] | None = None
    last_step: dict[str, np.ndarray] | None = None  # The state, the density and its gradient, each [chains, ...].
    flow: Any = None  # A `Flow` with a function of the user's.
    probe: Probe | None = None  # Fits of release 0.3.0 and earlier lack it.

    def storable(self) -> "Origin":
        return self._replace(model=None, flow=None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Record:
    """The fields of a `Fit`, which describes them. All that makes, checks or stores a fit knows it by these alone."""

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
    _origin: Origin = Origin()
    # What lies behind each of the warnings, by its message.
    _findings: dict[str, Finding] = dataclasses.field(default_factory=dict)
    # The warnings that the user has been shown already, which showing the fit therefore only names.
    _shown: set[str] = dataclasses.field(default_factory=set)


def findings_of(fit: Record) -> list[Finding]:
    """One for each of its warnings, in a list that the user is free to change."""
    return [fit._findings.get(text, Finding(Kind.MODEL, {}, text)) for text in fit.warnings]


def add_findings(fit: Record, findings: Iterable[Finding]) -> None:
    """One by one, so that an error in a later check does not lose the earlier. What explains the others comes first."""
    for finding in findings:
        fit._findings[finding.message] = finding
        fit.warnings.append(finding.message)
        fit.warnings.sort(key=lambda text: fit._findings[text].kind not in _FIRST)
