"""All of a fit but its model, in one file."""

import pathlib
from collections.abc import Iterable

from entropy_hmc._results.diagnostics.findings import Finding, Kind
from entropy_hmc._results.record import Origin, Probe, Record, findings_of
from entropy_hmc._storage.archive import arrays_by_path, read_archive, refusal, under, write_archive
from entropy_hmc._storage.learning import learning_entries, learning_from

# Their arrays are stored by position, with the names in the header, because a name may hold any character.
_GROUPS = ("draws", "stats", "warmup_stats", "observed", "coords")
_PLAIN = ("warnings", "is_partial", "preconditioner")
# Release 0.3.0 and those before it stored a warning as its text alone, which began in one of these ways.
_FIRST_WORDS = {
    "R-hat": Kind.R_HAT,
    "The effective": Kind.ESS,
    "Divergences": Kind.DIVERGENCES,
    "Sticky": Kind.STICKY_TAIL,
    "Stuck": Kind.STUCK,
    "Low E-BFMI": Kind.ENERGY,
    "Rounding": Kind.ROUNDING,
    "Rescued": Kind.RESCUED,
    "Warm-up": Kind.WARM_UP,
    "Capped": Kind.CAPPED,
    "Infinite": Kind.INFINITE,
    "Too few": Kind.TOO_FEW,
    "Partial": Kind.INTERRUPTED,
    "Checkpoint": Kind.CHECKPOINT,
    "Unchecked": Kind.UNCHECKED,
}


def write_fit(path: pathlib.Path, fit: Record) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as {path / 'fit.npz'}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Make it first.")
    header, arrays = learning_entries(fit.learning)
    header |= {name: getattr(fit, name) for name in (*_PLAIN, "dims")}
    header["findings"] = [[x.kind.name, x.facts] for x in findings_of(fit)]
    header["names"] = {group: list(getattr(fit, group)) for group in _GROUPS}
    header["omitted"], header["repeated"] = fit._origin.omitted, fit._origin.repeated or {}
    arrays |= {f"{group}/{index}": x for group in _GROUPS for index, x in enumerate(getattr(fit, group).values())}
    header["settings"], header["quantities"] = fit._origin.settings, fit._origin.quantities
    arrays |= arrays_by_path(fit._origin.last_step or {}, "last_step")
    if (probe := fit._origin.probe) is not None:
        header["probe"] = {"names": list(probe.values), "terms": probe.terms}
        arrays |= arrays_by_path(list(probe.values.values()), "probe")
    write_archive(path, "fit", header, arrays)


def read_fit(path: pathlib.Path) -> Record:
    """The inverse of `write_fit`."""
    header, arrays = read_archive(path, "fit")
    try:
        fields = {name: header[name] for name in _PLAIN}
        for group in _GROUPS:
            fields[group] = {name: arrays[f"{group}/{index}"] for index, name in enumerate(header["names"][group])}
        fields["dims"] = {name: tuple(axes) for name, axes in header["dims"].items()}
        repeated = {name: tuple(shape) for name, shape in header["repeated"].items()}
        settings_and_step = header.get("settings"), under(arrays, "last_step") or None
        probe = header.get("probe")
        values = {name: arrays[f"probe/{index}"] for index, name in enumerate(probe["names"] if probe else ())}
        fields["_origin"] = Origin(
            None, tuple(header["omitted"]), repeated, *settings_and_step, None, probe and Probe(values, probe["terms"])
        )._replace(quantities=tuple(header.get("quantities", ())))
        fields["_findings"] = findings_by_text(header["warnings"])
        for text, (kind, facts) in zip(header["warnings"], header.get("findings", ()), strict=False):
            fields["_findings"][text] = Finding(Kind.__members__.get(kind, Kind.MODEL), facts, text)
        shape = fields["stats"]["accept_prob"].shape
        if any(x.shape[:2] != shape for group in ("draws", "stats") for x in fields[group].values()):
            raise ValueError("its arrays differ in their numbers of draws or chains")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise refusal(path, f"is damaged ({type(error).__name__}: {error})") from None
    return Record(**fields, learning=learning_from(path, header, arrays))


def findings_by_text(stored: Iterable[str]) -> dict[str, Finding]:
    """For the warnings of a fit from an earlier release."""
    return {x: Finding(kind, {}, x) for x in stored for start, kind in _FIRST_WORDS.items() if x.startswith(start)}
