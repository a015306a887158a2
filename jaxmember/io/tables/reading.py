"""The options that say how a table was saved. Every reader takes them, and passes them on whole."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, TypeAlias, TypedDict

from jaxmember.errors import InputError, suggest
from jaxmember.io.tables.headers import Renames

Setting: TypeAlias = tuple[str, Any]
"""An option's name and value. Each of the `columns` is a setting of its own."""
_used: ContextVar[set[Setting]] = ContextVar("used")


class Reading(TypedDict, total=False):
    """`read_detections` explains each. None is the same as leaving one out."""

    columns: Renames | None
    time_unit: str | None
    time_zone: str | None
    day_first: bool | None
    encoding: str | None
    decimal: str | None
    sheet: str | None
    skip_bad_rows: bool | None
    mot: bool | None
    frame_rate: float | None
    min_confidence: float | None


def check_reading(reading: Reading) -> None:
    for name in reading:
        if name not in Reading.__annotations__:
            raise InputError(f"'{name}' is no option for reading a table. {suggest(name, Reading.__annotations__)}")
    if reading.get("decimal") not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {reading['decimal']!r}.")


def frame_rate(reading: Reading) -> float:
    rate = reading.get("frame_rate")
    if rate is not None and not 1e-3 <= rate <= 1e6:
        raise InputError(f"frame_rate must be frames a second, from 0.001 to 1,000,000, not {rate}.")
    return rate or 1.0


def settings(reading: Mapping[str, Any], *names: str) -> list[Setting]:
    values = {name: reading[name] for name in names if reading.get(name) is not None}
    return [(name, one) for name, value in values.items() for one in (value.items() if name == "columns" else [value])]


def used(reading: Reading, *names: str) -> None:
    """Record that these options apply to what is being read, if `recording_use` asks."""
    if (record := _used.get(None)) is not None:
        record.update(settings(reading, *names))


def used_length_unit(unit: str) -> None:
    """Record the unit that lengths have once they are read, if `recording_use` asks."""
    _used.get(set()).add(("length unit", unit))


def length_unit() -> str:
    """The one that the tables have stated within `recording_use`. It is empty if they stated none, or several."""
    units = {value for name, value in _used.get(set()) if name == "length unit"}
    return units.pop() if len(units) == 1 else ""


@contextlib.contextmanager
def recording_use() -> Iterator[set[Setting]]:
    """A command reads several tables, and an option need apply to only one of them."""
    token = _used.set(set())
    try:
        yield _used.get()
    finally:
        _used.reset(token)
