"""Opening what a reader is given: one source or several, each a table or another format."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io.formats import autoferry, mot
from jaxmember.io.tables.loading import TableSource, check_renames_were_used, load, make_table
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tables.table import Table

Part: TypeAlias = TableSource | tuple[str, TableSource]
"""A file, or a sensor's name and its file."""
LogSource: TypeAlias = TableSource | Sequence[Part] | Mapping[str, TableSource]


class File(NamedTuple):
    table: Table
    path: str
    """Empty for a DataFrame."""
    sensor: str | None
    """If the caller said whose it is."""


def open_table(
    source: TableSource,
    known: Collection[str],
    reading: Reading,
    purpose: mot.Purpose = "detections",
    label: str | None = None,
) -> Table | autoferry.Recording:
    """`label` stands for a DataFrame in messages."""
    name, content = load(source, reading)
    if isinstance(content, str) and (reading.get("mot") or mot.is_mot(content, reading)):
        return mot.boxes_table(content, name, reading, purpose)
    if isinstance(content, str) and autoferry.is_autoferry(content):
        return autoferry.Recording(name, content)
    return make_table(label if label and isinstance(source, pd.DataFrame) else name, content, known, reading)


def open_log(source: LogSource, known: Collection[str], reading: Reading) -> list[File | autoferry.Recording]:
    parts: list[Any] = [source]
    if isinstance(source, Mapping) or _are_files(source):
        parts = list(source.items() if isinstance(source, Mapping) else source)  # type: ignore[arg-type]
    if not parts:
        raise InputError("There is no file to read. Give at least one.")
    opened: list[File | autoferry.Recording] = []
    for number, part in enumerate(parts, start=1):
        sensor, one = part if _is_named(part) else (None, part)
        table = open_table(one, known, reading, label=f"Table {sensor or number}" if len(parts) > 1 else None)
        path = "" if isinstance(one, pd.DataFrame) else str(one)
        opened.append(File(table, path, sensor) if isinstance(table, Table) else table)
    if tables := [file.table for file in opened if isinstance(file, File)]:
        check_renames_were_used(tables, known)
    return opened


def only_tables(opened: Sequence[File | autoferry.Recording]) -> list[File]:
    for file in opened:
        if not isinstance(file, File):
            raise InputError(f"{file.name} is an Autoferry file, which holds a whole log. Give it alone.")
    return [file for file in opened if isinstance(file, File)]


def are_arrays(source: Any) -> bool:
    """Whether this is a list of scans, as `scans_from_arrays` takes them."""
    return isinstance(source, Sequence) and not isinstance(source, str) and not _are_files(source)


def _are_files(source: Any) -> bool:
    """Whether this is a list of files, and not one file or a list of scans."""
    is_list = isinstance(source, Sequence) and not isinstance(source, str) and len(source) > 0
    return is_list and all(isinstance(part, str | os.PathLike | pd.DataFrame) or _is_named(part) for part in source)


def _is_named(part: Any) -> bool:
    return isinstance(part, tuple) and len(part) == 2 and isinstance(part[0], str)
