"""One stored file: a NumPy .npz of plain arrays with a JSON header, written atomically and checked when read."""

import contextlib
import json
import math
import os
import pathlib
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._machine import in_gigabytes, memory_limit
from entropy_hmc._nests import by_path, paths_of

FORMAT_VERSION = 5
_HEADER = "header.json"
# What zipfile, json and NumPy raise on bytes that are not what was written.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
    *(EOFError, KeyError, TypeError, ValueError, RuntimeError, OSError, SyntaxError),
)


def arrays_by_path(nest: Any, prefix: str) -> dict[str, np.ndarray]:
    """Names by field paths survive a reordering of the fields."""
    return {"/".join(map(str, (prefix, *path))): np.asarray(leaf) for path, leaf in by_path(nest).items()}


def restored(template: Any, read: Callable[[str, Any], Any], prefix: str) -> Any:
    """The template with each leaf replaced by `read(name, leaf)`, for the name that `arrays_by_path` gives it."""
    names = ["/".join(map(str, (prefix, *path))) for path in paths_of(template)]
    return tf.nest.pack_sequence_as(template, list(map(read, names, tf.nest.flatten(template))))


def under(arrays: Mapping[str, np.ndarray], path: str) -> dict[str, np.ndarray]:
    """Returns the arrays below `path`, named relative to it."""
    return {name.removeprefix(f"{path}/"): array for name, array in arrays.items() if name.startswith(f"{path}/")}


def write_archive(path: pathlib.Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Leaves either the old file or the whole new one at `path`, whenever the process or the machine stops."""
    header = {"format": f"entropy-hmc {kind}", "version": FORMAT_VERSION, **header, "arrays": list(arrays)}
    # Several workers may save to one path at once, so each writes a file of its own.
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(temporary, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    # A new name survives a power cut only once its folder is on disk too. Windows and some file systems refuse that.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_archive(path: pathlib.Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the header and the arrays."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            size = sum(member.file_size for member in archive.infolist())
            if size > memory_limit():
                raise MemoryError
            header = json.loads(archive.read(_HEADER))
            is_readable = header["format"] == f"entropy-hmc {kind}" and header["version"] <= FORMAT_VERSION
            # By position, since zipfile on Windows changes a backslash in a name.
            members = zip(header["arrays"], archive.infolist()[1:], strict=True) if is_readable else ()
            arrays = {name: _read_array(archive, name, entry) for name, entry in members}
        except MemoryError:
            cause = f"is damaged or too large: it would need {in_gigabytes(size)} of memory, more than there is"
            raise refusal(path, cause, "Open it on a larger machine, or restore it from a copy") from None
        except _DAMAGE as error:
            raise refusal(path, f"is damaged, or is not an entropy-hmc {kind} file ({error})") from None
    if header["format"] != f"entropy-hmc {kind}":
        raise refusal(path, f"is an {header['format']} file, not an entropy-hmc {kind} file")
    if not is_readable:
        raise refusal(
            path,
            f"has format version {header['version']}, newer than this release's {FORMAT_VERSION}",
            "Upgrade entropy-hmc",
        )
    return header, arrays


def refusal(path: pathlib.Path, cause: str, cure: str = "Restore it from a copy, or use another path") -> ValueError:
    return ValueError(f"{path} {cause}. Nothing there was changed. {cure}.")


def _read_array(archive: zipfile.ZipFile, name: str, entry: zipfile.ZipInfo) -> np.ndarray:
    """Checks the declared size before allocating it. That also makes the read reach the end, and so the checksum."""
    with archive.open(entry) as member:
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(member)
        declared, held = math.prod(shape) * dtype.itemsize, entry.file_size - member.tell()
    if declared != held:
        raise ValueError(
            f"'{name}' declares {math.prod(shape):,} numbers, which would need {in_gigabytes(declared)} of memory, "
            f"but holds {held:,} bytes"
        )
    with archive.open(entry) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
