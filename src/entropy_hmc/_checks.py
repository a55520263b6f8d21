"""The wording of refusals that the kernel, the preconditioners and `sample()` share."""

import difflib
from collections.abc import Collection
from typing import Any


def check_count(name: str, value: Any, least: int, hint: str = "") -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.{hint}")
    if value >= 2**31:
        raise ValueError(f"`{name}` is too large: it can be at most {2**31 - 1:,}, not {value!r}.")


def did_you_mean(name: str, known: Collection[str]) -> str:
    """A sentence that offers the closest known name, after a space, or nothing if none is close."""
    return "".join(f" Did you mean `{match}`?" for match in difflib.get_close_matches(name, known, 1))
