"""One writer to a folder. The lock is the operating system's, so it ends with its process, however that ends."""

import contextlib
import pathlib
from collections.abc import Iterator

import filelock

LOCK_NAME = "lock"


@contextlib.contextmanager
def claim_folder(directory: pathlib.Path) -> Iterator[bool]:
    """Makes the folder and holds its lock. Yields False if another run holds it.

    A folder that cannot be written, or whose file system has no locks, counts as free. A lock that is only a file
    would outlive a process that was killed.
    """
    with contextlib.ExitStack() as held:
        is_free = True
        try:
            directory.mkdir(parents=True, exist_ok=True)
            held.enter_context(filelock.FileLock(directory / LOCK_NAME, timeout=0, fallback_to_soft=False))
        except (OSError, NotImplementedError) as error:
            is_free = not isinstance(error, filelock.Timeout)
        yield is_free
