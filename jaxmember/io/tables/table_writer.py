"""Writing tables so that numbers keep every digit and text stays text."""

from __future__ import annotations

import csv
import json
import re
from pathlib import Path

import pandas as pd

from jaxmember.errors import InputError, warn
from jaxmember.io.atomic import atomic_write
from jaxmember.io.tables.parquet import write_parquet
from jaxmember.io.tables.text import FilePath
from jaxmember.io.tables.workbook import write_workbook

# Spreadsheets run a cell that starts like this as a formula. Leading apostrophes count too, so that
# text which already has one comes back with it.
_FORMULA = re.compile(r"['\s]*[=+\-@]")
_NOT_WRITTEN = re.compile(r"\.(xls|xlsm|ods|mat|h5|hdf5|feather|npy|npz|pkl|xml|zip|kmz|gpx|shp|gpkg)")
_PRECISIONS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}


def guard(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def is_map(path: FilePath) -> bool:
    return Path(path).suffix.lower() in (".geojson", ".kml")


def check_table_name(path: FilePath) -> None:
    if is_map(path):
        raise InputError(f"Cannot write {path}: only tracks can be written as a map. Write CSV.")


def plain_cells(table: pd.DataFrame) -> pd.DataFrame:
    """As JSON holds them: dates as text, and None for a blank."""
    cells = pd.DataFrame({str(name): _dates_as_text(column) for name, column in table.items()}).astype(object)
    return cells.where(cells.notna(), None)


def write_table(table: pd.DataFrame, path: FilePath) -> None:
    """In the format that the name's ending stands for, or else as CSV."""
    check_table_name(path)
    suffix = Path(path).suffix.lower()
    with atomic_write(path) as draft:
        if suffix == ".parquet":
            write_parquet(table, draft)
        elif suffix == ".xlsx":
            write_workbook(_for_spreadsheets(table), draft)
        elif suffix in (".json", ".jsonl", ".ndjson"):
            _write_json(table, draft)
        else:
            _write_text(_for_spreadsheets(table), draft)
    if _NOT_WRITTEN.fullmatch(suffix):
        warn(f"{path} was written as CSV, despite its name. The other formats are .parquet, .xlsx, .json and .jsonl.")


def _write_text(cells: pd.DataFrame, path: Path) -> None:
    # Quotes keep text in one cell for a spreadsheet that splits at semicolons or tabs.
    texts = (cells[name].dropna().unique() for name in cells if cells[name].dtype.kind == "O")
    splits = any(re.search(r"[;\t\r]", str(text)) for column in (cells.columns, *texts) for text in column)
    cells.to_csv(
        path,
        sep="\t" if path.name.lower().endswith((".tsv", ".tsv.gz")) else ",",
        index=False,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL,
        compression="gzip" if path.suffix.lower() == ".gz" else None,
    )


def _write_json(table: pd.DataFrame, path: Path) -> None:
    """A record on each line. pandas' own writer would round the numbers."""
    records = [json.dumps(record, default=str) for record in plain_cells(table).to_dict("records")]
    lines = ["[", ",\n".join(records), "]"] if path.suffix.lower() == ".json" else records
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def _for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    def cells(column: pd.Series) -> pd.Series:
        if column.dtype.kind == "O":
            return column.astype(object).map(lambda cell: guard(cell) if isinstance(cell, str) else cell)
        return _dates_as_text(column)

    return pd.DataFrame({guard(str(name)): cells(column) for name, column in table.items()})


def _dates_as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "M":
        return column
    # One precision throughout, or readers that guess the format from the first row would fail.
    nanoseconds = (1000 * column.dt.microsecond + column.dt.nanosecond).dropna()
    precision = next(name for name, step in _PRECISIONS.items() if not (nanoseconds % step).any())
    return column.map(lambda date: date.isoformat(timespec=precision), na_action="ignore")
