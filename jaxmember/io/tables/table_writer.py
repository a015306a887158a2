"""Writing tables so that numbers keep every digit and text stays text."""

from __future__ import annotations

import csv
import re
from pathlib import Path

import pandas as pd

from jaxmember.io.atomic import atomic_write
from jaxmember.io.tables.parquet import write_parquet
from jaxmember.io.tables.text import FilePath

# Spreadsheets run a cell that starts like this as a formula. Leading apostrophes count too, so that
# text which already has one comes back with it.
_FORMULA = re.compile(r"['\s]*[=+\-@]")
_PRECISIONS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}


def guard(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """Write CSV, or Parquet or gzipped CSV if the name ends in `.parquet` or `.gz`."""
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as draft:
        if suffix == ".parquet":
            write_parquet(table, draft)
            return
        cells = pd.DataFrame({guard(str(name)): _cells(column) for name, column in table.items()})
        # Quotes keep text in one cell for a spreadsheet that splits at semicolons or tabs.
        texts = (cells[name].dropna().unique() for name in cells if cells[name].dtype.kind == "O")
        splits = any(re.search(r"[;\t\r]", str(text)) for column in (cells.columns, *texts) for text in column)
        cells.to_csv(
            draft,
            index=False,
            lineterminator="\n",
            quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL,
            compression="gzip" if suffix == ".gz" else None,
        )


def _cells(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "M":
        # One precision throughout, or readers that guess the format from the first row would fail.
        nanoseconds = (1000 * column.dt.microsecond + column.dt.nanosecond).dropna()
        precision = next(name for name, step in _PRECISIONS.items() if not (nanoseconds % step).any())
        return column.map(lambda date: date.isoformat(timespec=precision), na_action="ignore")
    if column.dtype.kind == "O":
        return column.astype(object).map(lambda cell: guard(cell) if isinstance(cell, str) else cell)
    return column
