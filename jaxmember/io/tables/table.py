"""A table from a CSV file, a Parquet file or a DataFrame, whose faults can be told by line and column."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
import re
import reprlib
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxmember.errors import InputError, TrackingWarning
from jaxmember.io import limits
from jaxmember.io.tables.delimited import TEXT, find_header, split_rows
from jaxmember.io.tables.headers import Column, Renames, check_renames, find_columns, has_unknown_unit
from jaxmember.io.tables.numbers import decimal_mark, is_ambiguous, parse_numbers
from jaxmember.io.tables.parquet import read_parquet
from jaxmember.io.tables.text import FilePath, decode, read_bytes

_TEXT_COLUMNS = ("sensor", "track")


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    headings: Sequence[str]
    data: Sequence[Shaped[np.ndarray, " rows"] | pd.Series]
    """One for each heading: text, numbers or a series of dates or durations."""
    columns: Mapping[str, Column]
    """The known columns that are present."""
    lines: Int[np.ndarray, " rows"]
    row_word: str = "line"
    decimal: str | None = None
    separator: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def other_columns(self) -> list[Column]:
        taken = {column.place for column in self.columns.values()}
        return [Column(place, text, None) for place, text in enumerate(self.headings) if place not in taken]

    def where(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def refuse(self, faulty: Bool[np.ndarray, " rows"], problem: str | Callable[[int], str]) -> None:
        """Raise `InputError` for the first faulty row, if there is one."""
        refuse_rows(faulty, self.where, problem)

    def refuse_missing(self, name: str, reason: str = "") -> NoReturn:
        raise InputError(
            f"{self.name} has no column '{name}'{reason}, only {_listed(self.headings)}. "
            f"Rename a column, or say which it is with columns (--column {name}=HEADING)."
        )

    def raw(self, name: str) -> Shaped[np.ndarray, " rows"] | pd.Series:
        if name not in self:
            self.refuse_missing(name)
        return self.data[self.columns[name].place]

    def labels(self, name: str) -> Shaped[np.ndarray, " rows"]:
        """A column of names, as Python strings."""
        return as_labels(self.raw(name))

    def numbers(self, name: str, units: Mapping[str, float] | None = None) -> Float[np.ndarray, " rows"]:
        """A column with NaN for blanks. With `units`, it is scaled by the unit in its heading."""
        raw = self.raw(name)
        values = self.parse(raw)
        self.refuse(np.abs(values) > limits.MAX_MAGNITUDE, lambda row: self._not_a_number(name, row))
        return values if units is None else values * self.scale(name, units)

    def parse(self, raw: Shaped[np.ndarray, " rows"] | pd.Series) -> Float[np.ndarray, " rows"]:
        """NaN for blanks, and infinity for cells that are not numbers."""
        if isinstance(raw, pd.Series):
            return np.full(len(raw), np.inf)
        return parse_numbers(raw, self._mark, self.decimal is not None) if raw.dtype == TEXT else raw.astype(float)

    def scale(self, name: str, units: Mapping[str, float]) -> float:
        _, heading, unit = self.columns[name]
        if unit is None and has_unknown_unit(heading):  # chosen by `columns`, so the brackets may be a remark
            message = f"{self.name}: column '{heading}' names no known unit, so it was not converted."
            warnings.warn(message, TrackingWarning, stacklevel=2)
        if unit is not None and unit not in units:
            choices = {scale: spelling for spelling, scale in reversed(list(units.items()))}
            raise InputError(
                f"{self.name}: column '{heading}' is in '{unit}', which is no unit that {name} can have "
                f"here. Convert it to one of: {', '.join(reversed(choices.values()))}."
            )
        return 1.0 if unit is None else units[unit]

    @functools.cached_property
    def _mark(self) -> str:
        numeric = [self.raw(name) for name in self.columns if name not in _TEXT_COLUMNS]
        texts = [cells for cells in numeric if isinstance(cells, np.ndarray) and cells.dtype == TEXT]
        return self.decimal or decimal_mark(texts, expect_comma=self.separator == ";")

    def _not_a_number(self, name: str, row: int) -> str:
        cell = str(np.asarray(self.raw(name))[row])
        start = f"{self.columns[name].heading} is {reprlib.repr(cell)}"
        if is_ambiguous(cell) and len(cell) < 20:
            return (
                f"{start}, but the decimal mark seems to be '{self._mark}'. "
                "Use one mark throughout, or state it with decimal (--decimal)."
            )
        return f"{start}, which is not a finite number below {limits.MAX_MAGNITUDE:g}. Mend or remove the row."


def refuse_rows(
    faulty: Bool[np.ndarray, " rows"], where: Callable[[int], str], problem: str | Callable[[int], str]
) -> None:
    if count := np.count_nonzero(faulty):
        row = int(np.argmax(faulty))
        more = f" (and {count - 1:,} more)" if count > 1 else ""
        raise InputError(f"{where(row)}{more}: {problem if isinstance(problem, str) else problem(row)}")


def as_labels(raw: Shaped[np.ndarray, " rows"] | pd.Series) -> Shaped[np.ndarray, " rows"]:
    codes, distinct = pd.factorize(np.asarray(raw, object))
    # A column of whole numbers with a gap in it arrives as floats.
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in distinct]
    return np.array([*texts, ""], object)[codes]


def load(source: FilePath | pd.DataFrame, encoding: str | None) -> tuple[str, str | pd.DataFrame]:
    """A name for messages, and the source's text or rows. A file's kind is told by its content."""
    if isinstance(source, pd.DataFrame):
        return "The table", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a file's path or a DataFrame, not {reprlib.repr(source)}.")
    name, content = str(source), read_bytes(source)
    return name, read_parquet(content, name) if content.startswith(b"PAR1") else decode(content, name, encoding)


def make_table(
    name: str,
    content: str | pd.DataFrame,
    known: Collection[str],
    renames: Renames | None = None,
    decimal: str | None = None,
) -> Table:
    renames = renames or {}
    check_renames(renames, known)
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")
    if isinstance(content, str):
        header = find_header(content, lambda headings: len(find_columns(headings, known, renames)), name)
        if header is None:
            _refuse_headless(name, content, known)
        headings, cells, lines = split_rows(content, header, name)
        table = Table(name, headings, list(cells.T), {}, lines, "line", decimal, header.separator)
    else:
        table = _from_frame(name, content, decimal)
    found = find_columns(table.headings, known, renames)
    for column, heading in renames.items():
        if heading is not None and column not in found:
            raise InputError(f"{name} has no column '{heading}'. Choose from: {_listed(table.headings)}.")
    for column, (first, *rivals) in found.items():
        if rivals:
            raise InputError(
                f"{name}: both '{first.heading}' and '{rivals[0].heading}' could be the column {column}. "
                f"Remove one, or choose with columns (--column {column}=HEADING)."
            )
    return dataclasses.replace(table, columns={column: first for column, (first,) in found.items()})


def _from_frame(name: str, frame: pd.DataFrame, decimal: str | None) -> Table:
    limits.check_limit(name, len(frame), limits.MAX_ROWS, "rows")
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    filled = frame.notna().any(axis=1).to_numpy()
    data = [_from_series(series[filled]) for _, series in frame.items()]
    return Table(name, list(map(str, frame.columns)), data, {}, np.flatnonzero(filled), "row", decimal)


def _from_series(series: pd.Series) -> Shaped[np.ndarray, " rows"] | pd.Series:
    if series.dtype.kind in "Mm":
        return series
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(np.int64 if series.dtype.kind == "i" else np.uint64)  # long ids stay exact
    if series.dtype == np.float32:
        return series.to_numpy()  # as it is, so that a clock can tell how coarse its times are
    if series.dtype.kind in "iuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    cells = ["" if blank else str(cell).strip() for cell, blank in zip(series, series.isna(), strict=True)]
    return np.array(cells, TEXT)


def _refuse_headless(name: str, text: str, known: Collection[str]) -> NoReturn:
    if not text.strip():
        raise InputError(f"{name} is empty. Check that it was saved or copied whole.")
    # The likeliest header is the line with the most words that are not numbers.
    lines = text.lstrip()[:5000].splitlines()
    likeliest = max(lines, key=lambda line: len(re.findall(r"(?:^|[,;\t|])\W*[^\W\d]", line)))[:120]
    raise InputError(
        f"{name} has no header that names two or more of {', '.join(itertools.islice(known, 9))}; the likeliest is "
        f"{likeliest!r}. Add a header, or say which column is which with columns (--column NAME=HEADING)."
    )


def _listed(headings: Sequence[str]) -> str:
    return ", ".join(map(reprlib.repr, headings[:20])) + (", ..." if len(headings) > 20 else "")
