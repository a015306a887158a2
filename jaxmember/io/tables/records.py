"""Records as a table: JSON lines, a JSON list, or MATLAB's structures.

A record is one row, or one scan that holds its detections as a list of records or as a list for each column.
"""

from __future__ import annotations

import dataclasses
import functools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmember.errors import InputError, warn
from jaxmember.io import limits
from jaxmember.io.tables.delimited import LeftOut, cut_short, lines_of
from jaxmember.io.tables.headers import FindKnown
from jaxmember.io.tables.nesting import Meaning, Record, Refuse, find_holders, flatten, list_keys, unnested
from jaxmember.io.tables.table import Table, from_frame

_COMMENT = r"[ \t]*(?:#|//).*"


def without_comments(text: str) -> str:
    """Lines keep their numbers."""
    return re.sub(f"(?m)^{_COMMENT}", "", text)


def parse_json(text: str, name: str) -> Any:
    try:
        return json.loads(without_comments(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}, line {getattr(error, 'lineno', 1)}: {_not_json(error)}") from None


def is_json(text: str) -> bool:
    return re.match(rf'(?:\s*+{_COMMENT})*+\s*(\[\s*[\[{{\]]|\{{\s*["}}])', text) is not None


def read_json(text: str, name: str, find_known: FindKnown, skip_bad_rows: bool) -> Table:
    limits.check_limit(name, text.count("\n"), limits.MAX_ROWS, "rows")
    text = without_comments(text)
    left_out: list[LeftOut] | None = [] if skip_bad_rows else None
    if re.match(r"\s*\{[^\n]*\}[ \t]*\n", text):
        lines = _json_lines(text, name, _refusal(name, "line", left_out))
        return records_table(lines, name, "line", find_known, left_out)
    whole = parse_json(text, name)
    records = enumerate(whole if isinstance(whole, list) else [whole], 1)
    return records_table(records, name, "record", find_known, left_out)


def records_table(
    records: Iterable[tuple[int, Any]],
    name: str,
    word: str,
    find_known: FindKnown,
    left_out: list[LeftOut] | None = None,
) -> Table:
    """Of numbered records. A key that a record lacks is a blank. Faults go to `left_out`, if that is given."""
    meaning = functools.cache(lambda key: next(iter(find_known([key])), ""))
    refuse, rows = _refusal(name, word, left_out), []
    for number, record in records:
        if isinstance(record, dict):
            rows.append((number, flatten(record)))
        else:
            refuse(number, 'expected named values, such as {"time": 0, "x": 1, "y": 2}.')
    while holders := find_holders(rows, meaning):
        limits.check_limit(name, len(holders), limits.MAX_KEYS, "keys", "Remove some.")
        rows = unnested(rows, holders, meaning, refuse)
    columns: dict[str, list[Any]] = {}
    numbers: list[int] = []
    for number, row in rows:
        if not (count := _count_rows(row, meaning)):
            sizes = (f"{key} has {len(row[key])}" for key in list_keys(row) if meaning(key))
            refuse(number, f"the lists differ in length ({', '.join(sizes)}). Give each one value for each row.")
            continue
        if row.keys() - columns.keys() or count > 1 or not len(numbers) % 1000:
            limits.check_limit(name, len(columns.keys() | row.keys()), limits.MAX_KEYS, "keys", "Remove some.")
            limits.check_limit(name, len(numbers) + count, limits.MAX_ROWS, "rows")
            limits.check_limit(name, (len(numbers) + count) * (len(columns) + 1), limits.MAX_CELLS, "cells")
        for key, value in row.items():
            if isinstance(value, list) and len(value) != count:
                value = "[...]" if value else None
            column = columns.setdefault(key, [])
            column += [None] * (len(numbers) - len(column))
            column += value if isinstance(value, list) else [value] * count
        numbers += [number] * count
    for column in columns.values():
        column += [None] * (len(numbers) - len(column))
    try:
        frame = pd.DataFrame({key: _exact(cells) for key, cells in columns.items()})
    except OverflowError:
        raise InputError(f"{name} holds a number past {limits.MAX_MAGNITUDE:g}. Mend or remove it.") from None
    table = from_frame(name, frame)
    return dataclasses.replace(table, lines=np.array(numbers, int)[table.lines], row_word=word, left_out=left_out or ())


def _refusal(name: str, word: str, left_out: list[LeftOut] | None) -> Refuse:
    def refuse(number: int, problem: str) -> None:
        if left_out is None:
            raise InputError(f"{name}, {word} {number}: {problem}") from None
        left_out.append(LeftOut([number], problem))

    return refuse


def _exact(cells: list[Any]) -> pd.Series:
    """Beside a blank, pandas would round long integers."""
    series = pd.Series(cells)
    is_rounded = series.dtype.kind == "f" and (series.abs() >= 2**53).any()
    return pd.Series(cells, dtype=object) if is_rounded else series


def _json_lines(text: str, name: str, refuse: Refuse) -> Iterator[tuple[int, Any]]:
    last = text.rstrip().count("\n") + 1
    for number, line in enumerate(lines_of(text), start=1):
        try:
            if line.strip():
                yield number, json.loads(line)
        except (ValueError, RecursionError) as error:
            if 1 < number == last and not line.rstrip().endswith("}"):
                warn(cut_short(name, number))
            else:
                refuse(number, _not_json(error))


def _not_json(error: Exception) -> str:
    return f"this is not JSON ({getattr(error, 'msg', 'too long or too deep')}). Mend or remove it."


def _count_rows(record: Record, meaning: Meaning) -> int:
    """Only a known column's list makes rows: a box or a colour does not. 0 if such lists differ in length."""
    if not (keys := list_keys(record)):
        return 1
    counts = {len(record[key]) for key in keys if record[key] and meaning(key)} or {1}
    return counts.pop() if len(counts) == 1 else 0
