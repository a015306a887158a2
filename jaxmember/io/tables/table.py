"""A table whose faults can be told by line and column."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import reprlib
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NoReturn, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxmember.errors import InputError, counted, warn
from jaxmember.io import limits
from jaxmember.io.tables.delimited import TEXT, LeftOut
from jaxmember.io.tables.headers import METRES, UNCONVERTED, TableColumn, has_unknown_unit
from jaxmember.io.tables.numbers import decimal_mark, is_ambiguous, parse_numbers
from jaxmember.io.tables.reading import Reading, used, used_length_unit

TEXT_COLUMNS = ("sensor", "track", "class", "identity", "date")
_MOST_LISTED = 100
_HOW_TO_SKIP = "To go on without such rows, use skip_bad_rows (--skip-bad-rows)."
_Result = TypeVar("_Result")

Problem = str | Callable[[int], str]
"""What is wrong with a row, or a function that says so given the row."""


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    headings: Sequence[str]
    data: Sequence[Shaped[np.ndarray, " rows"] | pd.Series]
    """One for each heading: text, numbers or a series of dates or durations."""
    columns: Mapping[str, TableColumn]
    """The known columns that are present."""
    lines: Int[np.ndarray, " rows"]
    row_word: str = "line"
    reading: Reading = dataclasses.field(default_factory=Reading)
    separator: str | None = None
    left_out: Sequence[LeftOut] = ()
    derived: Collection[str] = ()
    """Headings that the user has not seen, because they were made for MOTChallenge boxes."""
    kept: Int[np.ndarray, " rows"] | None = None
    """Once bad rows were left out, the place that each of the others had. A line of JSON can hold several."""

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def other_columns(self) -> list[TableColumn]:
        taken = {column.place for column in self.columns.values()}
        return [TableColumn(place, text, None) for place, text in enumerate(self.headings) if place not in taken]

    def where(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {self.lines[row]}"

    def refuse(self, faulty: Bool[np.ndarray, " rows"], problem: Problem) -> None:
        """Raise `BadRows` for the first faulty row, if there is one."""
        if faulty.any():
            raise BadRows(self, faulty, problem)

    def doubt(self, suspect: Bool[np.ndarray, " rows"], problem: Problem) -> None:
        """Warn of rows that can be read but are probably wrong, unless bad rows are to be left out."""
        if self.reading.get("skip_bad_rows"):
            self.refuse(suspect, problem)
        elif suspect.any():
            warn(f"{first_fault(suspect, self.where, problem)} {_HOW_TO_SKIP}")

    def without(self, rows: Bool[np.ndarray, " rows"], problem: str) -> Table:
        left_out = [*self.left_out, LeftOut(self.lines[rows].tolist(), problem)]
        data = [column[~rows] for column in self.data]
        kept = (np.arange(len(self)) if self.kept is None else self.kept)[~rows]
        return dataclasses.replace(self, data=data, lines=self.lines[~rows], left_out=left_out, kept=kept)

    def refuse_missing(self, name: str, reason: str = "") -> NoReturn:
        raise InputError(
            f"{self.name} has no column '{name}'{reason}, only {listed(self.headings)}. "
            f"Rename a column, or say which it is with columns (--column {name}=HEADING)."
        )

    def raw(self, name: str) -> Shaped[np.ndarray, " rows"] | pd.Series:
        if name not in self:
            self.refuse_missing(name)
        return self.data[self.columns[name].place]

    def labels(self, name: str) -> Shaped[np.ndarray, " rows"]:
        """A column of names, as Python strings."""
        if name not in self._labels:
            self._labels[name] = as_labels(self.raw(name))
        return self._labels[name]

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
        stated = self.reading.get("decimal") is not None
        used(self.reading, *["decimal"] * (raw.dtype == TEXT))
        return parse_numbers(raw, self._mark, stated) if raw.dtype == TEXT else raw.astype(float)

    def scale(self, name: str, units: Mapping[str, float]) -> float:
        _, heading, unit = self.columns[name]
        if unit is None and has_unknown_unit(heading):  # chosen by `columns`, so the brackets may be a remark
            warn(f"{self.name}: column '{heading}' names no known unit, so it was not converted.")
        if unit is not None and unit not in units:
            choices = {scale: spelling for spelling, scale in reversed(list(units.items()))}
            raise InputError(
                f"{self.name}: column '{heading}' is in '{unit}', which is no unit that {name} can have "
                f"here. Convert it to one of: {', '.join(reversed(choices.values()))}."
            )
        if units is METRES and (unit or self.derived):  # only MOTChallenge boxes have derived columns
            used_length_unit(UNCONVERTED.get(unit or "px", "m"))
        return 1.0 if unit is None else units[unit]

    @functools.cached_property
    def _labels(self) -> dict[str, Shaped[np.ndarray, " rows"]]:
        return {}

    @functools.cached_property
    def _mark(self) -> str:
        numeric = [self.raw(name) for name in self.columns if name not in TEXT_COLUMNS]
        texts = [cells for cells in numeric if isinstance(cells, np.ndarray) and cells.dtype == TEXT]
        return self.reading.get("decimal") or decimal_mark(texts, expect_comma=self.separator == ";")

    def _not_a_number(self, name: str, row: int) -> str:
        cell = str(np.asarray(self.raw(name))[row])
        start = f"{self.columns[name].heading} is {reprlib.repr(cell)}"
        if is_ambiguous(cell) and len(cell) < 20:
            return (
                f"{start}, but the decimal mark seems to be '{self._mark}'. "
                "Use one mark throughout, or state it with decimal (--decimal)."
            )
        return f"{start}, which is not a finite number below {limits.MAX_MAGNITUDE:g}. Mend or remove the row."


class BadRows(InputError):
    """A fault of some rows, without which the table might be read."""

    def __init__(self, table: Table, faulty: Bool[np.ndarray, " rows"], problem: Problem) -> None:
        super().__init__(first_fault(faulty, table.where, problem))
        self.table, self.faulty = table, faulty
        self.problem = problem if isinstance(problem, str) else problem(int(faulty.argmax()))


def first_fault(faulty: Bool[np.ndarray, " rows"], where: Callable[[int], str], problem: Problem) -> str:
    row, count = int(np.argmax(faulty)), np.count_nonzero(faulty)
    more = f" (and {count - 1:,} more)" if count > 1 else ""
    return f"{where(row)}{more}: {problem if isinstance(problem, str) else problem(row)}"


def read_sound_rows(tables: Sequence[Table], read: Callable[[Sequence[Table]], _Result]) -> _Result:
    """`read(tables)`. With `skip_bad_rows`, again without the rows that it refuses, which a warning lists."""
    while True:
        try:
            result = _attempt(tables, read)
            break
        except BadRows as bad:
            table, gone = bad.table, sum(len(fault.lines) for fault in bad.table.left_out)
            # What is wrong with most rows is wrong with the file or the model.
            few = gone + bad.faulty.sum() < (gone + len(table)) / 2
            if not (few and table.reading.get("skip_bad_rows")):
                raise InputError(f"{bad} {_HOW_TO_SKIP}" if few else str(bad)) from None
            tables = [table.without(bad.faulty, bad.problem) if other is table else other for other in tables]
    for table in tables:
        if table.left_out:
            count = counted(sum(len(fault.lines) for fault in table.left_out), "row")
            faults = (f"\n  {table.row_word} {_numbers(fault.lines)}: {fault.problem}" for fault in table.left_out)
            warn(f"{table.name}: left out {count}.{''.join(itertools.islice(faults, _MOST_LISTED))}")
    return result


def _attempt(tables: Sequence[Table], read: Callable[[Sequence[Table]], _Result]) -> _Result:
    """An attempt that is to be repeated keeps its warnings to itself."""
    if not tables[0].reading.get("skip_bad_rows"):
        return read(tables)
    with warnings.catch_warnings(record=True, action="always") as held:
        result = read(tables)
    for warning in held or ():
        warn(warning.message)
    return result


def _numbers(lines: Sequence[int]) -> str:
    more = f" and {len(lines) - _MOST_LISTED:,} more" if len(lines) > _MOST_LISTED else ""
    return ", ".join(map(str, lines[:_MOST_LISTED])) + more


def as_labels(raw: Shaped[np.ndarray, " rows"] | pd.Series) -> Shaped[np.ndarray, " rows"]:
    codes, distinct = pd.factorize(np.asarray(raw, object))
    # A column of whole numbers with a gap in it arrives as floats.
    texts = [str(int(v)) if isinstance(v, float) and v.is_integer() else str(v) for v in distinct]
    return np.array([*texts, ""], object)[codes]


def from_frame(name: str, frame: pd.DataFrame) -> Table:
    limits.check_limit(name, len(frame), limits.MAX_ROWS, "rows")
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    filled = frame.notna().any(axis=1).to_numpy()
    data = [_from_series(series[filled]) for _, series in frame.items()]
    return Table(name, list(map(str, frame.columns)), data, {}, np.flatnonzero(filled), "row")


def _from_series(series: pd.Series) -> Shaped[np.ndarray, " rows"] | pd.Series:
    if series.dtype.kind in "Mm":
        return series
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(np.int64 if series.dtype.kind == "i" else np.uint64)  # long ids stay exact
    if series.dtype == np.float32:
        return series.to_numpy()  # as it is, so that a clock can tell how coarse its times are
    if series.dtype.kind == "f" or (series.dtype.kind in "iu" and not (series.abs() >= 2**53).any()):
        return series.to_numpy(np.float64, na_value=np.nan)
    return np.array(["" if blank else _text(cell) for cell, blank in zip(series, series.isna(), strict=True)], TEXT)


def _text(cell: object) -> str:
    return (cell.decode(errors="backslashreplace").rstrip("\0") if isinstance(cell, bytes) else str(cell)).strip()


def listed(headings: Sequence[str]) -> str:
    return ", ".join(map(reprlib.repr, headings[:20])) + (", ..." if len(headings) > 20 else "")
