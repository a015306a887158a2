"""From a file or a DataFrame to a `Table`. A file's kind is told by its content."""

from __future__ import annotations

import dataclasses
import itertools
import os
import re
import reprlib
from collections.abc import Collection, Sequence
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd

from jaxmember.errors import InputError, suggest
from jaxmember.io.tables import matlab, records, workbook
from jaxmember.io.tables.delimited import Header, find_header, split_rows
from jaxmember.io.tables.header_rows import without_header_rows
from jaxmember.io.tables.headers import check_renames, find_columns, fold
from jaxmember.io.tables.parquet import read_parquet
from jaxmember.io.tables.reading import Reading, check_reading, used
from jaxmember.io.tables.table import Table, from_frame, listed
from jaxmember.io.tables.text import FilePath, decode, read_bytes

TableSource: TypeAlias = FilePath | pd.DataFrame
Content: TypeAlias = str | bytes | pd.DataFrame
"""Text, a container of several tables, or rows."""


def load(source: TableSource, reading: Reading) -> tuple[str, Content]:
    """A name for messages, and what the source holds."""
    check_reading(reading)
    if isinstance(source, pd.DataFrame):
        return "The table", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a file's path or a DataFrame, not {reprlib.repr(source)}.")
    name, content = str(source), read_bytes(source)
    if content.startswith(b"PAR1"):
        return name, read_parquet(content, name)
    if workbook.is_workbook(content) or matlab.is_matlab(content):
        used(reading, "sheet")
        return name, content
    used(reading, "encoding")
    return name, decode(content, name, reading.get("encoding"))


def make_table(name: str, content: Content, known: Collection[str], reading: Reading) -> Table:
    """The table, with those of the `known` columns that it has."""
    renames = reading.get("columns") or {}
    check_renames(renames, known)
    used(reading, "columns", "skip_bad_rows")

    def find_known(headings: Sequence[str]) -> Collection[str]:
        return find_columns(headings, known, renames)

    def count_known(headings: Sequence[str]) -> int:
        return len(find_known(headings))

    sheets = {}
    if isinstance(content, bytes) and workbook.is_workbook(content):
        sheets = workbook.sheets_as_text(content, name, reading.get("sheet"))
        tables = [sheet for sheet, text in sheets.items() if find_header(text, count_known, f"{name} [{sheet}]")]
        sheet = _choose(name, list(sheets), tables, reading.get("sheet"), "sheet")
        name, content = f"{name} [{sheet}]", sheets[sheet]
    if isinstance(content, bytes):
        variables = matlab.read_variables(content, name, find_known)
        tables = [key for key, table in variables.items() if count_known(table.headings) > 1]
        table = variables[_choose(name, list(variables), tables, reading.get("sheet"), "variable")]
        matlab.check_named(table, find_known)
    elif isinstance(content, pd.DataFrame):
        table = from_frame(name, content)
    elif records.is_json(content):
        table = records.read_json(content, name, find_known, bool(reading.get("skip_bad_rows")))
    else:
        header = find_header(content, count_known, name)
        if header is None:
            _refuse_headless(name, content, known)
        table = text_table(name, content, header, reading)
    found = find_columns(table.headings, known, renames)
    for column, (first, *rivals) in found.items():
        for rival in rivals:  # pandas writes an index that is also a column twice
            if rival.heading != first.heading or not np.array_equal(table.data[rival.place], table.data[first.place]):
                raise InputError(
                    f"{name}: both '{first.heading}' and '{rival.heading}' could be the column {column}. "
                    f"Remove one, or choose with columns (--column {column}=HEADING)."
                )
    table = dataclasses.replace(
        table, columns={column: first for column, (first, *_) in found.items()}, reading=reading
    )
    table = without_header_rows(table, find_known) if table.separator else table
    return workbook.without_marks(table) if sheets else table


def text_table(name: str, text: str, header: Header, reading: Reading) -> Table:
    used(reading, "skip_bad_rows")
    cells, lines, left_out = split_rows(text, header, name, bool(reading.get("skip_bad_rows")))
    return Table(name, header.headings, list(cells.T), {}, lines, "line", reading, header.separator, left_out)


def check_renames_were_used(tables: Sequence[Table], known: Collection[str]) -> None:
    """Of several files, each may have only some of the columns that were named."""
    name, headings = ", ".join(table.name for table in tables), [h for table in tables for h in table.headings]
    for column, heading in (tables[0].reading.get("columns") or {}).items():
        if heading is not None and not any(column in table for table in tables):
            raise InputError(f"{name} has no column '{heading}'. Choose from: {listed(headings)}.")
        if column not in known and fold(str(column)) not in map(fold, headings):
            advice = suggest(str(column), [*known, *headings[:20]])
            raise InputError(f"columns (--column) names '{column}', which {name} does not have. {advice}")


def _choose(name: str, parts: Sequence[str], tables: Sequence[str], wanted: str | None, word: str) -> str:
    """Of a container's `parts`, the wanted one, or else the only one that is among the `tables`."""
    if wanted is not None:
        if wanted not in parts:
            raise InputError(f"{name} has no {word} '{wanted}'. {suggest(str(wanted), parts)}")
        return wanted
    if len(candidates := tables or parts) > 1:
        raise InputError(f"{name} has the {word}s {listed(candidates)}. Choose one with sheet (--sheet NAME).")
    return candidates[0]


def _refuse_headless(name: str, text: str, known: Collection[str]) -> NoReturn:
    if not text.strip():
        raise InputError(f"{name} is empty. Check that it was saved or copied whole.")
    # The likeliest header is the line with the most words that are not numbers.
    lines = text.lstrip()[:5000].splitlines()
    likeliest = max(lines, key=lambda line: len(re.findall(r"(?:^|[,;\t|])\W*[^\W\d]", line)))[:120]
    raise InputError(
        f"{name} has no header that names two or more of {', '.join(itertools.islice(known, 9))}; the likeliest is "
        f"{likeliest!r}. Add a header, or say which column is which with columns (--column NAME=HEADING). "
        "For MOTChallenge boxes, give mot=True (--mot)."
    )
