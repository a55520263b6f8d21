"""Refusing, before any slow work, what cannot fit in this machine's memory."""

import contextlib
import math
import os
import pathlib
import sys
from collections.abc import Iterable, Sequence

# An array of intermediate results has at most this many numbers, which is some tens of megabytes.
MAX_BUFFER = 2**22
# A call of a compiled loop takes at most this many rounds: enough to hide the cost of the call, while Ctrl-C waits.
MAX_CHUNK = 250
# A step's statistics for one chain, which are joined into new arrays at the end.
_STATS_BYTES = 2 * 40
# About how many arrays of the state's size the kernel's results and one step's temporaries come to.
_STATE_COPIES = 20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ValueError):
    """Something cannot fit in memory."""


def memory_limit() -> int:
    """The bytes of physical memory, or the share of them that the container or the process may have.

    Windows does not tell, but its allocations fail at once if they cannot be met.
    """
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):  # Windows has no such limits.
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=sys.maxsize)


def in_gigabytes(num_bytes: int) -> str:
    return f"{num_bytes / 1e9:,.1f} GB"


def check_memory(what: str, num_bytes: int, cure: str) -> None:
    if num_bytes > (limit := memory_limit()):
        raise TooLarge(
            f"{what} would need at least {in_gigabytes(num_bytes)} of memory, and this process can have "
            f"{in_gigabytes(limit)}. {cure}."
        )


def check_run_size(
    num_chains: int | None,
    num_steps: int,
    num_draws: int,
    kept_shapes: Iterable[Sequence[int]] = ((),),
    state_size: int = 1,
    itemsize: int = 4,
) -> None:
    """The defaults are those of the smallest model, for a check before the real one is known."""
    numbers = num_draws * sum(math.prod(shape) for shape in kept_shapes) + _STATE_COPIES * state_size
    chains = "Each chain" if num_chains is None else f"{num_chains:,} chain{'s' * (num_chains > 1)}"
    check_memory(
        f"{chains} of {num_draws:,} draws, in {num_steps:,} steps with warm-up,"
        if num_steps
        else f"A model of {state_size:,} dimensions",
        (num_chains or 1) * (numbers * itemsize + num_steps * _STATS_BYTES),
        "Lower num_draws or num_chains. Of a large model, keep fewer variables with `var_names`, or fewer draws "
        "further apart with `thin`"
        if num_steps
        else "Lower num_chains, or check the shapes of the latent parts",
    )
