"""Faults in what the user gave a benchmark, shown without a traceback."""

import argparse
import sys
from collections.abc import Callable


class InputError(ValueError):
    """A file or an argument cannot be used. The message names the cause and the cure."""


def exit_on_input_error(main: Callable[[], None]) -> None:
    try:
        main()
    except InputError as error:
        sys.exit(f"error: {error}")


def positive_int(text: str) -> int:
    """An argparse type for counts."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, not {text!r}")
    return int(text)
