"""A warning as data."""

import enum
from typing import Any, NamedTuple


class Kind(enum.StrEnum):
    """What a warning is about. A stored fit holds the name, and the user sees the value."""

    MODEL = "the model or its data"
    WRONG_DENSITY = "a wrong density"
    NAN_GRADIENT = "a NaN gradient"
    ROUNDING = "rounding"
    JUMP = "a jump in the density"
    R_HAT = "R-hat"
    ESS = "ESS"
    DIVERGENCES = "divergences"
    STICKY_TAIL = "a sticky tail"
    STUCK = "stuck chains"
    ENERGY = "E-BFMI"
    CAPPED = "capped trajectories"
    INFINITE = "infinite draws"
    TOO_FEW = "the number of draws"
    RESCUED = "rescued chains"
    WARM_UP = "warm-up"
    INTERRUPTED = "the interruption"
    CHECKPOINT = "the checkpoint"
    UNCHECKED = "unfinished checks"


# Faults of the density itself, which neither more steps nor shorter ones cure.
CAUSES = (Kind.NAN_GRADIENT, Kind.ROUNDING, Kind.JUMP)


class Finding(NamedTuple):
    kind: Kind
    facts: dict[str, Any]  # The names and numbers behind the text, as JSON can hold them.
    text: str
    cure: str = ""  # Kept apart where one of the `CAUSES` may explain the trouble, and the cure would then not help.

    @property
    def message(self) -> str:
        return f"{self.text} {self.cure}" if self.cure else self.text
