"""Excel workbooks, through openpyxl. A sheet becomes text, so that titles, units and comments work as in CSV."""

from __future__ import annotations

import csv
import dataclasses
import datetime
import re
import warnings
import zipfile
from io import BytesIO, StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmember.errors import InputError, suggest
from jaxmember.io import limits

if TYPE_CHECKING:
    from jaxmember.io.tables.table import Table

_MOST_ROWS = 2**20  # Excel's own limit
_MEND = "Save the table as CSV."
_FORMULA = re.compile(rb'<c r="(\w{1,12})"([^>]{0,99})><f\b[^>]{0,199}?(?:/>|>[^<]*</f>)(?:<v>([^<]*))?')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
# What a cell was, for `without_marks`, once it is known which columns are read.
_UNCALCULATED, _DURATION = " [not calculated]", " [duration]"


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def sheets_as_text(content: bytes, name: str, wanted: str | None) -> dict[str, str]:
    """The wanted sheet or else every visible one, as CSV with a line for each row."""
    import openpyxl

    try:
        awaits_calculation = _check_archive(content, name)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it passes over
            book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
            if wanted is not None and wanted not in book.sheetnames:
                raise InputError(f"{name} has no sheet '{wanted}'. {suggest(str(wanted), book.sheetnames)}")
            sheets = [book[wanted]] if wanted else [s for s in book.worksheets if s.sheet_state == "visible"]
            texts, cells = {}, 0
            for sheet in sheets or [book.worksheets[0]]:
                texts[sheet.title], cells = _as_text(sheet, name, cells, awaits_calculation)
            return texts
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have errors of their own
        reason = str(error).partition("\n")[0][:100]
        raise InputError(f"{name} is a zip archive, but no sound Excel workbook ({reason}). {_MEND}") from None


def without_marks(table: Table) -> Table:
    """Refuse a formula without a value in a column that is read, and let durations keep their own unit."""
    data = list(table.data)
    for name, (place, heading, unit) in table.columns.items():
        cells = np.asarray(data[place])
        if (waiting := np.strings.endswith(cells, _UNCALCULATED)).any():
            raise InputError(
                f"{table.name}: the formula in cell {cells[waiting][0].removesuffix(_UNCALCULATED)} has no value yet. "
                "Open the workbook in a spreadsheet program, recalculate it and save it."
            )
        durations = np.strings.endswith(cells, _DURATION)
        if name == "time" and durations.any() and (unit or table.reading.get("time_unit")):
            table.refuse(~durations & (cells != ""), f"{heading} is no duration, as others are. Give all one format.")
            seconds = np.where(durations, np.strings.replace(cells, _DURATION, ""), "nan").astype(float)
            data[place] = pd.Series(pd.to_timedelta(seconds, "s"))
    data = [np.strings.replace(cells, _DURATION, "") if isinstance(cells, np.ndarray) else cells for cells in data]
    return dataclasses.replace(table, data=data)


def write_workbook(table: pd.DataFrame, path: Path) -> None:
    from openpyxl.utils.exceptions import IllegalCharacterError

    limits.check_limit(path.name, len(table) + 1, _MOST_ROWS, "rows", "A sheet holds no more. Write CSV or Parquet.")
    # A cell's number is a float, so only text keeps a long integer.
    long = [name for name, cells in table.items() if cells.dtype.kind in "iu" and (cells.abs() >= 10**15).any()]
    try:
        # openpyxl leaves its archive open if a write fails, so that is made in memory.
        table.astype(dict.fromkeys(long, "string")).to_excel(content := BytesIO(), index=False, engine="openpyxl")
        path.write_bytes(content.getvalue())
    except IllegalCharacterError:
        raise InputError(f"{path.name}: a workbook cannot hold the control characters in a cell. Write CSV.") from None


def _check_archive(content: bytes, name: str) -> bool:
    """Whether the workbook asks to be calculated when it is opened."""
    with zipfile.ZipFile(BytesIO(content)) as archive:
        # zipfile never unpacks more than the size that a member declares.
        size = sum(member.file_size for member in archive.infolist())
        limits.check_limit(name, size, limits.MAX_WORKBOOK_BYTES, "unpacked bytes", _MEND)
        books = [archive.read(member) for member in archive.namelist() if member.endswith("workbook.xml")]
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)


def _uncalculated(xml: bytes, awaits_calculation: bool) -> list[str]:
    """Programs leave their formulas for Excel to work out. Until then openpyxl's are blank, and XlsxWriter's all 0."""
    formulas = _FORMULA.findall(xml)
    all_zero = awaits_calculation and all(value in (b"", b"0") for *_, value in formulas)
    return [cell.decode() for cell, kind, value in formulas if all_zero or not (value or b'"str"' in kind)]


def _as_text(sheet: Any, name: str, cells: int, awaits_calculation: bool) -> tuple[str, int]:
    """Also the count of the workbook's `cells` so far."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    with sheet._get_source() as source:  # a sheet that is read row by row shows neither its formulas nor its merges
        xml = source.read()
    waiting = {coordinate_to_tuple(cell): cell + _UNCALCULATED for cell in _uncalculated(xml, awaits_calculation)}
    merges = (range_boundaries(area.decode()) for area in _MERGED.findall(xml))
    merged_to = {(top, left): bottom for left, top, _, bottom in merges}
    reaching: dict[int, tuple[int, str]] = {}  # by column: the last row of a merged cell, and its value
    sheet.reset_dimensions()  # some programs state them wrongly
    text = StringIO()
    writer, width = csv.writer(text, lineterminator="\n"), 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        width = max(width, len(row))
        cells += max(width, 1)
        limits.check_limit(name, number, _MOST_ROWS, "rows or more", _MEND)
        limits.check_limit(name, cells, limits.MAX_WORKBOOK_CELLS, "cells or more", _MEND)
        # Cells can share one long text, so the archive's size is no bound.
        limits.check_limit(name, text.tell(), limits.MAX_WORKBOOK_BYTES, "characters or more", _MEND)
        shown = ["" if cell is None else _cell(cell) for cell in row] + [""] * (width - len(row))
        for column in range(1, width + 1) if waiting or merged_to else ():
            shown[column - 1] = waiting.get((number, column), shown[column - 1])
            if (number, column) in merged_to:
                reaching[column] = merged_to[number, column], shown[column - 1]
            elif number <= reaching.get(column, (0, ""))[0]:
                shown[column - 1] = reaching[column][1]
        writer.writerow(shown if any(shown) else ())
    return text.getvalue(), cells


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()}{_DURATION}"
    return " ".join(value[:1000].split()) if isinstance(value, str) else str(value)
