"""Records that hold others: a scan with its list of detections, or a file with its list of scans."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

Record = dict[str, Any]
Numbered = list[tuple[int, Record]]
Meaning = Callable[[str], str]
"""The known column that a key names, or the empty text."""
Refuse = Callable[[int, str], None]
"""Takes a record's number and its fault, and either raises or notes that something was left out."""

_DEEPEST = 4


def find_holders(records: Numbered, meaning: Meaning) -> list[str]:
    """The keys under which any record has a list of rows. Other records' lists may be too empty to show it."""
    return sorted({key for _, record in records for key in list_keys(record) if _has_rows(record[key], meaning)})


def unnested(records: Numbered, holders: Sequence[str], meaning: Meaning, refuse: Refuse) -> Numbered:
    """A row for each record in a scan's list, or one for a scan without any."""
    scans = [
        (number, *_split(record, holders, meaning, functools.partial(refuse, number))) for number, record in records
    ]
    # A scan's time, pose and the like hold for its rows. Its own `x` does not, and is no detection if it has no rows.
    row_keys = {key for *_, rows in scans for row in rows or () for key in row}
    row_keys = {key for key in row_keys if not re.match("(time|date|class|score)$|sensor|.*_std", meaning(key))}
    clashes = {
        key for _, own, rows in scans if rows is not None for key in own.keys() & row_keys if own[key] is not None
    }
    result = []
    for number, own, rows in scans:
        own = {f"scan.{key}" if key in clashes else key: value for key, value in own.items()} if clashes else own
        result += [(number, own | row) for row in rows or [{}] if own or row]
    return result


def _split(
    record: Record, holders: Sequence[str], meaning: Meaning, refuse: Callable[[str], None]
) -> tuple[Record, list[Record] | None]:
    """A record's own values, and its rows if it is a scan. One that has only faults gives neither."""
    own, lists = dict(record), {}
    for holder in holders:
        # MATLAB keeps a list of one record as that record, so its values have keys such as `found.x`.
        lone = {key.removeprefix(f"{holder}."): own.pop(key) for key in list(own) if key.startswith(f"{holder}.")}
        if lone or own.get(holder) is not None:
            entries = lone or own.pop(holder)
            lists[holder] = [one for one in (entries if isinstance(entries, list) else [entries]) if not _is_blank(one)]
    filled = [holder for holder, entries in lists.items() if entries]
    if not filled:
        return own, [] if lists else None
    if len(filled) > 1:
        refuse(f"both '{filled[0]}' and '{filled[1]}' hold rows. Keep one list of them.")
        return {}, []
    entries = lists[filled[0]]
    rows = [row for row in (flatten(one) for one in entries if isinstance(one, dict)) if _is_row(row, meaning)]
    if len(rows) < len(entries):
        refuse(f"""an entry of '{filled[0]}' names no column. Write each like the others, as in {{"x": 1, "y": 2}}.""")
    return {key: value for key, value in own.items() if rows and not isinstance(value, list)}, rows


def _is_row(record: Record, meaning: Meaning) -> bool:
    return any(map(meaning, record)) or any(_has_rows(value, meaning) for value in record.values())


def _is_blank(entry: Any) -> bool:
    if isinstance(entry, dict | list | str):
        return not entry
    return entry is None or (isinstance(entry, float) and math.isnan(entry))


def list_keys(record: Record) -> list[str]:
    return [key for key in record if type(record[key]) is list] if list in map(type, record.values()) else []


def _has_rows(value: Any, meaning: Meaning) -> bool:
    return isinstance(value, list) and any(isinstance(one, dict) and any(map(meaning, flatten(one))) for one in value)


def flatten(record: Record, prefix: str = "") -> Record:
    """`{"sensor": {"x": 1}}` has the heading `sensor.x`."""
    flat = {}
    for key, value in record.items():
        if not isinstance(value, dict):
            flat[prefix + key] = value
        elif prefix.count(".") < _DEEPEST:
            flat |= flatten(value, f"{prefix}{key}.")
    return flat
