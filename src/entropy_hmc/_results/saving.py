"""All of a fit but its model, in one file."""

import pathlib
from collections.abc import Mapping
from typing import Any

from entropy_hmc._results.origin import Origin, Probe
from entropy_hmc._storage.archive import read_archive, refusal, write_archive
from entropy_hmc._storage.learning import learning_entries, learning_from
from entropy_hmc._storage.paths import arrays_by_path, under

# Their arrays are stored by position, with the names in the header, because a name may hold any character.
_GROUPS = ("draws", "stats", "warmup_stats", "observed", "coords")
_PLAIN = ("warnings", "is_partial", "preconditioner")


def write_fit(path: pathlib.Path, fields: Mapping[str, Any]) -> None:
    """`fields` are those of a `Fit`."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as {path / 'fit.npz'}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
    header, arrays = learning_entries(fields["learning"])
    header |= {name: fields[name] for name in (*_PLAIN, "dims")}
    header["names"] = {group: list(fields[group]) for group in _GROUPS}
    header["omitted"], header["repeated"] = fields["_origin"].omitted, fields["_origin"].repeated or {}
    arrays |= {f"{group}/{index}": x for group in _GROUPS for index, x in enumerate(fields[group].values())}
    header["settings"] = fields["_origin"].settings
    arrays |= arrays_by_path(fields["_origin"].last_step or {}, "last_step")
    if (probe := fields["_origin"].probe) is not None:
        header["probe"] = {"names": list(probe.values), "terms": probe.terms}
        arrays |= arrays_by_path(list(probe.values.values()), "probe")
    write_archive(path, "fit", header, arrays)


def read_fit(path: pathlib.Path) -> dict[str, Any]:
    """The inverse of `write_fit`."""
    header, arrays = read_archive(path, "fit")
    try:
        fields = {name: header[name] for name in _PLAIN}
        for group in _GROUPS:
            fields[group] = {name: arrays[f"{group}/{index}"] for index, name in enumerate(header["names"][group])}
        fields["dims"] = {name: tuple(axes) for name, axes in header["dims"].items()}
        repeated = {name: tuple(shape) for name, shape in header["repeated"].items()}
        sequel = header.get("settings"), under(arrays, "last_step") or None
        probe = header.get("probe")
        values = {name: arrays[f"probe/{index}"] for index, name in enumerate(probe["names"] if probe else ())}
        fields["_origin"] = Origin(
            None, tuple(header["omitted"]), repeated, *sequel, None, probe and Probe(values, probe["terms"])
        )
        shape = fields["stats"]["accept_prob"].shape
        if any(x.shape[:2] != shape for group in ("draws", "stats") for x in fields[group].values()):
            raise ValueError("its arrays differ in their numbers of draws or chains")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise refusal(path, f"is damaged ({type(error).__name__}: {error})") from None
    return fields | {"learning": learning_from(path, header, arrays)}
