"""A model is batched, re-centred and compiled by rewriting it. Where that fails, the run starts again without."""

import contextlib
import warnings
from collections.abc import Iterator

from entropy_hmc._checks import Phrase


class Misread(Exception):
    """A rewrite failed, or gave other values than the model. The arguments are its name, and what it did."""


class WrongDensity(ValueError):
    """No route gives the model's own density."""

    def __init__(self, part: str) -> None:
        super().__init__(
            f"The model cannot be sampled, since for {part!r} the sampler would not see what the model's own "
            "`log_prob` gives, with or without its rewrites. If that part has a bijector or a default bijector of your "
            "own, check its Jacobian and its inverse. If it wraps a joint distribution or a support that moves, make "
            "each piece a part of its own."
        )


@contextlib.contextmanager
def rewriting(name: str) -> Iterator[None]:
    """For code that runs a rewrite of a model which has already run as it is written."""
    try:
        yield
    except (Misread, MemoryError):
        raise
    except Exception as error:
        raise Misread(name, f"it raised {type(error).__name__}") from error


def what_changed(fault: str) -> str:
    return f"it changed {fault}" if isinstance(fault, Phrase) else f"it changed the values of '{fault}'"


def warn_of_fallback(rewrite: str, fault: str) -> None:
    """Only once the run without it has passed the check."""
    text = f"The model is sampled without {rewrite}, which is slower but right: {fault}."
    warnings.warn(text, RuntimeWarning, stacklevel=4)
