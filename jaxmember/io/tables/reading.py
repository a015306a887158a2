"""The options that say how a table was saved. Every reader takes them, and passes them on whole."""

from __future__ import annotations

from typing import TypedDict

from jaxmember.errors import InputError, suggest
from jaxmember.io.tables.headers import Renames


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
