"""A model is batched and re-centred by rewriting it. Where a rewrite fails, the run starts again without it."""

import contextlib
from collections.abc import Iterator


class Misread(Exception):
    """A rewrite failed, or gave other values than the model. The arguments are its name, and what it did."""


@contextlib.contextmanager
def rewriting(name: str) -> Iterator[None]:
    """For code that runs a rewrite of a model which has already run as it is written."""
    try:
        yield
    except (Misread, MemoryError):
        raise
    except Exception as error:
        raise Misread(name, f"it raised {type(error).__name__}") from error
