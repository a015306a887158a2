"""The rows between a header and its data: the headings again in other words, and a row of units."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping

from jaxmember.errors import InputError, warn
from jaxmember.io.tables.headers import FindKnown, TableColumn, fold, is_unit
from jaxmember.io.tables.numbers import BLANKS
from jaxmember.io.tables.table import TEXT_COLUMNS, Table

_MOST = 4
_NO_UNIT = ("-", "--", "\u2013", "\u2014")


def without_header_rows(table: Table, find_known: FindKnown) -> Table:
    """A table of text from its first row of data, with the units of a row of units in its headings."""
    numeric = [name for name in table.columns if name not in TEXT_COLUMNS]
    for _ in range(min(_MOST, len(table))):
        cells = {name: fold(table.raw(name)[0]) for name in numeric}
        bare = {name: re.sub(r"^[(\[]|[)\]]$| ", "", cell) for name, cell in cells.items()}
        words = {name: word for name, word in bare.items() if word not in ("", *BLANKS, *_NO_UNIT)}
        is_blank = not words and set(_NO_UNIT).isdisjoint(bare.values())
        if is_blank or any(re.search(r"\d", word) and not is_unit(word) for word in words.values()):
            break
        again = {name for name in words if name in find_known([cells[name]])}
        if len(again) < len(words):
            # A heading that is merged over two rows shows in both.
            units = {name: word for name, word in words.items() if name not in again}
            if any(is_unit(word) or cells[name][0] in "([" for name, word in units.items()):
                table = _with_units(table, units)
            elif len(words) == 1:
                break
            elif len(again) < 2:
                warn(f"{table.where(0)} holds words and no numbers, so it was taken for a part of the header.")
        table = dataclasses.replace(table, data=[column[1:] for column in table.data], lines=table.lines[1:])
    return table


def _with_units(table: Table, units: Mapping[str, str]) -> Table:
    headings, columns = list(table.headings), dict(table.columns)
    for name, unit in units.items():
        place, heading, own = columns[name]
        if own not in (None, unit):
            raise InputError(f"{table.where(0)}: the unit of '{heading}' is given as '{unit}'. Drop one unit.")
        headings[place] = heading if own else f"{heading} ({unit})"
        columns[name] = TableColumn(place, headings[place], unit)
    return dataclasses.replace(table, headings=headings, columns=columns)
