"""Numbers as people write them: `1,5`, `1 234.5`, `7.034.000,25`. What could be two numbers is refused."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Shaped

BLANKS = ("na", "nan", "n/a", "null", "none", "<na>", "\\n")
_OTHER_MARK = {".": ",", ",": "."}
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\u2019]\d{3})+([.,]\d*)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?") for mark, other in _OTHER_MARK.items()
}
_FRACTION = {
    mark: re.compile(rf"[+-]?[\d{other}\s'\u2019]*\{mark}\d+([eE][+-]?\d+)?") for mark, other in _OTHER_MARK.items()
}

Texts = Shaped[np.ndarray, " rows"]


def decimal_mark(columns: Sequence[Texts], expect_comma: bool) -> str:
    """The mark of a cell in which it cannot be separating thousands, or else the expected one."""
    for mark in ",." if expect_comma else ",":
        for cells in columns:
            for cell in cells[np.strings.find(cells, mark) >= 0]:
                plain = cell.replace("\u2212", "-")
                if _FRACTION[mark].fullmatch(plain) and not _GROUPED[_OTHER_MARK[mark]].fullmatch(plain):
                    return mark
    return "," if expect_comma else "."


def parse_numbers(cells: Texts, mark: str, mark_is_certain: bool) -> Float[np.ndarray, " rows"]:
    """NaN for a blank cell or the text NaN, and infinity for any other that is not a finite number."""
    values = np.full(len(cells), np.nan)
    filled = cells != ""
    cells = cells[filled]
    try:
        if (np.strings.find(cells, _OTHER_MARK[mark]) >= 0).any():
            raise ValueError
        with np.errstate(over="ignore"):
            parsed = (cells if mark == "." else np.strings.replace(cells, ",", ".")).astype(np.float64)
        values[filled] = parsed
    except ValueError:
        values[filled] = [_parse_one(cell, mark, mark_is_certain) for cell in cells.tolist()]
    return values


def is_ambiguous(cell: str) -> bool:
    return re.fullmatch(r"[+\u2212-]?\d+[.,]\d+", cell) is not None


def _parse_one(cell: str, mark: str, mark_is_certain: bool) -> float:
    if cell.casefold() in BLANKS:
        return np.nan
    cell = cell.replace("\u2212", "-")
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[\s'\u2019]", "", cell)
    if _OTHER_MARK[mark] in cell:
        if not _GROUPED[mark].fullmatch(cell) or (is_ambiguous(cell) and not mark_is_certain):
            return np.inf
        cell = cell.replace(_OTHER_MARK[mark], "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.inf
