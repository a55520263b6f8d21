"""One stored file: a NumPy .npz of plain arrays with a JSON header, written atomically and checked when read."""

import io
import json
import os
import pathlib
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

FORMAT_VERSION = 2
_HEADER = "header.json"
# What zipfile, json and NumPy raise on bytes that are not what was written.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError, OSError)


def write_archive(path: pathlib.Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Leaves either the old file or the whole new one at `path`, whenever the process or the machine stops."""
    header = {"format": f"entropy-hmc {kind}", "version": FORMAT_VERSION, **header, "arrays": list(arrays)}
    temporary = path.with_name(path.name + ".tmp")
    with open(temporary, "wb") as file:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_HEADER, json.dumps(header))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())
    os.replace(temporary, path)
    if os.name == "posix":  # A new name survives a power cut only once its folder is on disk too.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_archive(path: pathlib.Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the header and the arrays. Members are read whole, because only then is their checksum verified."""
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            header = json.loads(archive.read(_HEADER))
            is_readable = header["format"] == f"entropy-hmc {kind}" and header["version"] <= FORMAT_VERSION
            arrays = {
                name: np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)
                for name in (header["arrays"] if is_readable else ())
            }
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
