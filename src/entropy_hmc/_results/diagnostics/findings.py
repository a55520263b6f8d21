"""A warning as data, the phrases that warnings share, and the cures that fit a run."""

import dataclasses
import enum
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from entropy_hmc._checks import listed, quoted

# Divergences or NaN gradients in more than this share of the steps are reported, whatever else is known.
MAX_BAD_SHARE = 0.01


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


@dataclasses.dataclass(frozen=True)
class Circumstances:
    """What has been done already, so that no warning advises it.

    Attributes:
      centred: Finds the latent parts whose location or scale depends on another, as the model is written. It returns
        None for a model whose parts cannot be seen. It is called only for advice, since it has to trace the model.
      recentred: The parts that the sampler re-centred itself.
      reparameterize: Whether it was free to.
      latents: The variables that were sampled, and not derived.
      bounded_data: The observed parts whose support may move with a latent.
    """

    centred: Callable[[], Collection[str] | None] = lambda: None
    recentred: Collection[str] = ()
    reparameterize: bool = True
    latents: Collection[str] = ()
    bounded_data: Collection[str] = ()

    def about_boundaries(self) -> str:
        if not self.bounded_data:
            return "They are harmless if they come from a hard boundary of the density."
        names = quoted(self.bounded_data)
        return (
            f"If a latent sets a bound of the support of {names}, the data are a wall, against which chains mix "
            "slowly: end that latent's prior at the data."
        )

    def other_coordinates(self) -> list[str]:
        """The cure for a funnel, if one is left to try."""
        centred = self.centred()
        if centred is None:
            return ["put any centred hierarchical term in non-centred form (mu + tau * z)"]
        names = quoted(name for name in centred if name not in self.recentred)
        if names and not self.reparameterize:
            return [f"let sample() re-centre {names} with reparameterize=True"]
        return [f"write {names} in non-centred form (mu + tau * z)"] if names else []


def any_of(cures: Sequence[str]) -> str:
    """One sentence that offers each cure."""
    text = ", or ".join(cures)
    return f"{text[0].upper()}{text[1:]}."


def chains(indices: np.ndarray) -> str:
    return f"chain{'s' if len(indices) > 1 else ''} {listed(map(str, indices))}"
