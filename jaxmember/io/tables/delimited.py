"""Splitting text into a header and rows of cells, whatever the separator and whatever surrounds them."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import StringIO
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxmember.errors import InputError, warn
from jaxmember.io import limits
from jaxmember.io.tables.table_writer import unguard

TEXT = np.dtypes.StringDType()
_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_LONGEST_HEADER = 50_000  # characters
_TAIL = 2**16  # characters, from which to learn what a whole row looks like
_ERROR_CELL = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_ROWS_AT_ONCE = 200  # more would outlive the garbage collector's quick pass and set off its slow one


class LeftOut(NamedTuple):
    """Rows that `skip_bad_rows` passed over for one kind of fault."""

    lines: Sequence[int]
    problem: str
    """That of the first."""
    rows: Sequence[Sequence[str]] = ()
    """Their cells, if they never entered the table."""


class Cells(NamedTuple):
    cells: Shaped[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    left_out: Sequence[LeftOut]


class Header(NamedTuple):
    headings: Sequence[str]
    separator: str
    line: int


def find_header(text: str, count_known: Callable[[Sequence[str]], int], name: str) -> Header | None:
    """Of the lines above the data, the one that names the most known columns. The others are titles."""
    top = [line[:_LONGEST_HEADER] for line in itertools.islice(lines_of(text), _HEADER_WITHIN)]
    best, best_rank = None, (1, True)  # one known word alone could be in any title
    for number, line in enumerate(top, start=1):
        if best and _is_data(line, best.separator):
            break
        commented = line.startswith("#")  # NumPy writes its header so
        for separator in _SEPARATORS:
            headings = split_line(line.lstrip("# "), separator)
            rank = (count_known(headings) if len(headings) > 1 else 0, not commented)
            # A sentence also splits at spaces, so that reading must account for most of its words.
            if rank > best_rank and (separator != " " or 2 * rank[0] > len(headings)):
                best, best_rank = Header(headings, separator, number), rank
    for number, line in enumerate(top[: best.line - 1] if best else [], start=1):
        if best and _is_data(line, best.separator) and len(split_line(line, best.separator)) == len(best.headings):
            raise InputError(
                f"{name}, line {number}: this looks like data, but the header is on line {best.line}. "
                "Move the header up, or start this line with '# '."
            )
    return best


def split_rows(text: str, header: Header, name: str, skip_bad_rows: bool = False) -> Cells:
    """The rows below the header, without comments, blank rows and repeats of the header."""
    width, text = len(header.headings), _without_cut_row(text, header, name)
    rows = text.count("\n") - header.line
    limits.check_limit(name, rows, limits.MAX_ROWS, "rows")
    limits.check_limit(name, rows * width, limits.MAX_CELLS, "cells", "Remove the columns that are not read.")
    cells, lines = np.empty((rows + 1, width), TEXT), np.empty(rows + 1, np.int64)
    overfull: dict[int, list[str]] = {}
    numbered, count = _rows(text, header, name, overfull if skip_bad_rows else None), 0
    while block := list(itertools.islice(numbered, _ROWS_AT_ONCE)):
        part = slice(count, count := count + len(block))
        lines[part] = [line for line, _ in block]
        cells[part] = np.strings.strip(np.array([row for _, row in block], TEXT))
    cells, lines = cells[:count], lines[:count]
    guarded = np.strings.startswith(cells, "'")
    cells[guarded] = [unguard(cell) for cell in cells[guarded]]
    keep = (cells != "").any(axis=1) & (cells != np.array(header.headings, TEXT)).any(axis=1)
    left_out = (
        [LeftOut([*overfull], f"more cells than the {width} headings.", [*overfull.values()])] if overfull else []
    )
    return Cells(cells, lines, left_out) if keep.all() else Cells(cells[keep], lines[keep], left_out)


def cut_short(name: str, line: int) -> str:
    return f"{name}, line {line}: the last row seems to have been cut short, so it was left out."


def _without_cut_row(text: str, header: Header, name: str) -> str:
    """A logger that dies leaves half a row, whose last number can pass for a whole one."""
    tail = text[-_TAIL:]
    ended, tail = tail.endswith("\n"), tail.removesuffix("\n")
    lines = tail.split("\n")[header.line if len(text) <= _TAIL else 1 :][-1000:]
    *earlier, last = [split_line(line, header.separator) for line in lines if line.strip() and line[0] != "#"] or [[]]
    if len(earlier) < 4 or not lines[-1].strip() or lines[-1][0] == "#" or len({len(row) for row in earlier}) > 1:
        return text
    short = len(last) < len(earlier[0])
    if len(last) > len(earlier[0]) or (ended and not short):
        return text
    cut_number = bool(last) and len(earlier) >= 10 and _stops_early(last, [row[len(last) - 1] for row in earlier])
    if not (cut_number or (short and not ended)):
        return text
    start = len(text) - ended - len(lines[-1])
    if text.count('"', 0, start) % 2:  # the line ends a quoted cell
        return text
    warn(cut_short(name, text.count("\n", 0, start) + 1))
    return text[:start]


def _stops_early(row: Sequence[str], above: Sequence[str]) -> bool:
    """Whether a row's last cell has too few decimals to be like the cells above it."""
    if not row[-1]:
        return len(row) > 1 and row[-2] != "" and all(above)
    if not re.fullmatch(r"[+-]?\d*[.,]?\d*", row[-1]):
        return False
    decimals = [len(re.sub(r"^[^.,]*.?", "", cell)) for cell in (*above, row[-1]) if cell]
    *usual, own = decimals
    return len(usual) >= 10 and own < min(usual) and (own <= min(usual) // 2 or min(usual) == max(usual))


def _rows(
    text: str, header: Header, name: str, overfull: dict[int, list[str]] | None
) -> Iterator[tuple[int, list[str]]]:
    width, separator = len(header.headings), header.separator

    def without_comments() -> Iterator[str]:
        for number, raw in itertools.islice(enumerate(lines_of(text), start=1), header.line, None):
            # A full row that starts "#N/A" or "#2" is data, and so is the rest of a quoted cell.
            marked = "#" in raw and raw.lstrip(" ")[0] == "#" and number == line and not _ERROR_CELL.match(raw)
            is_comment = marked and (raw.lstrip(" ")[1:2].isspace() or raw.count(separator) < width - 1)
            yield "\n" if is_comment else raw

    reader = _reader(without_comments(), separator)
    line = header.line + 1  # where the next row starts
    try:
        for row in reader:
            if len(row) != width:
                if any(cell.strip() for cell in row[width:]):
                    if overfull is None:
                        raise InputError(
                            f"{name}, line {line}: {len(row)} cells under {width} headings. "
                            f"Put any cell that holds {separator!r} in quotes, or add the missing heading."
                        )
                    overfull[line] = [*row[: width - 1], separator.join(row[width - 1 :])]
                    row = []
                row = row[:width] + [""] * (width - len(row))
            yield line, row
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, line {line}: {error}. Look for a stray quotation mark.") from None


def split_line(line: str, separator: str) -> list[str]:
    try:
        return [unguard(cell.strip()) for cell in next(_reader([line.rstrip(" \n")], separator), [])]
    except csv.Error:
        return []


def _is_data(line: str, separator: str) -> bool:
    numbers = [cell for cell in split_line(line, separator) if re.match(r"[+-]?\.?\d", cell)]
    return len(numbers) >= 2 and not line.startswith("#")


def _reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def lines_of(text: str) -> Iterator[str]:
    """Split a piece at a time, because a list of all the lines would be several times the text's size."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from StringIO(text[start:end])
        start = end
