"""Measurements as JSON lines: one object per run, appended as it ends, so files can be joined with `cat`."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.common.errors import InputError

Record = dict[str, Any]
Key = TypeVar("Key")


def append_record(path: Path, record: Record) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(record) + "\n")


def read_records(path: Path, required: Sequence[str]) -> list[Record]:
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read {path} as JSON lines in UTF-8: {error}") from None
    records = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except json.JSONDecodeError as error:
            raise InputError(f"{path}, line {number} is not JSON ({error.msg}). Delete that line.") from None
        if not isinstance(record, dict) or any(key not in record for key in required):
            raise InputError(f"{path}, line {number} is not a run of this benchmark, which has {', '.join(required)}.")
        records.append(record)
    return records


def identity(record: Record, keys: Sequence[str]) -> str:
    return json.dumps([record[key] for key in keys], sort_keys=True)


def latest(records: Iterable[Record], keys: Sequence[str]) -> list[Record]:
    """A repeated run replaces the earlier one."""
    return list({identity(record, keys): record for record in records}.values())


def group(runs: Iterable[Record], key: Callable[[Record], Key]) -> dict[Key, list[Record]]:
    groups = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return dict(groups)
