"""One writer to a folder. The lock is the operating system's, so it ends with its process, however that ends."""

import contextlib
import errno
import os
import pathlib
import sys
from collections.abc import Iterator

LOCK_NAME = "lock"

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def claim_folder(directory: pathlib.Path) -> Iterator[bool]:
    """Makes the folder and holds its lock. Yields False if another run holds it.

    A folder that cannot be written, or whose file system has no locks, counts as free.
    """
    path = directory / LOCK_NAME
    descriptor, is_free = None, True
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = _acquire(path)
        is_free = descriptor is not None
    except OSError:
        pass
    try:
        yield is_free
    finally:
        if descriptor is not None:
            # POSIX must remove the file while it is locked. Windows cannot, and leaves it for the next run.
            with contextlib.suppress(OSError):
                path.unlink()
            os.close(descriptor)


def _acquire(path: pathlib.Path) -> int | None:
    """Returns a descriptor that holds the lock, or None if it is taken."""
    while True:
        with contextlib.ExitStack() as on_failure:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            on_failure.callback(os.close, descriptor)
            try:
                _lock(descriptor)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    return None
                raise
            # The last holder may have removed this file after it was opened here, and then it guards nothing.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    on_failure.pop_all()
                    return descriptor
