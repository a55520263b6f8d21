"""The wording that refusals and warnings share."""

import difflib
import numbers
from collections.abc import Collection, Iterable
from typing import Any

# A message lists at most so many things.
MAX_LISTED = 5


class Phrase(str):
    """Words that stand where a name would, and so get no quotes."""

    def __repr__(self) -> str:
        return str(self)


def check_count(name: str, value: Any, least: int, hint: str = "") -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, not {value!r}.{hint}")
    if value >= 2**31:
        raise ValueError(f"`{name}` is too large: it can be at most {2**31 - 1:,}, not {value!r}.")


def as_count(name: str, value: Any) -> int:
    """A count that is too large is left to the check of memory, which says more."""
    check_count(name, min(value, 2**31 - 1) if isinstance(value, numbers.Integral) else value, 1)
    return int(value)


def did_you_mean(name: str, known: Collection[str]) -> str:
    """A sentence that offers the closest known name, after a space, or nothing if none is close."""
    return "".join(f" Did you mean `{match}`?" for match in difflib.get_close_matches(name, known, 1))


def listed(items: Iterable[str]) -> str:
    items = list(items)
    return ", ".join(items[:MAX_LISTED]) + (" and others" if len(items) > MAX_LISTED else "")


def quoted(names: Iterable[str]) -> str:
    return listed(map(repr, dict.fromkeys(names)))
