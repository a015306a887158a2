"""Dates and times of day as people write them, to seconds."""

from __future__ import annotations

import datetime
import re
import reprlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from jaxmember.errors import InputError
from jaxmember.io.tables.table import Table

Seconds = Float[np.ndarray, " rows"]

DAY = 86400
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[A-Z]{{0,6}}\.?"
_ISO_START = r"\d{4}(?:[-/]\d\d?[-/]\d\d?(?:[T ]|$)|\d{4}T)"
_ZONE = r"[T ]\d[\d:.]*(?: ?[AP]M)? ?(Z|[+-]\d\d(?::?\d\d)?)$"
_DATE = rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d{{8}}|\d\d?[- ]{_MONTH}[- ]\d{{4}}|{_MONTH} \d\d?\.? \d{{4}}"
_STAMP = re.compile(
    rf"^(?:(?P<date>{_DATE})(?:\.? +|[T_]|$))?"
    r"(?:(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?|60(?:\.\d+)?))? ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|[+-](?:0\d|1[0-4])(?::?[0-5]\d)?)?)?$",
    re.ASCII,
)
_LOOKS_WRITTEN = re.compile(rf"\d+[-/:]\d|\d{{8}}[T ]\d\d:?\d|\d+\.\d+\.(\d{{4}}|\d\d\b)|(\d+[- ])?{_MONTH}", re.I)


class Stamps(NamedTuple):
    seconds: Seconds
    """Since 1970 or, if not `dated`, since midnight. Without a `zone`, as a clock on the wall shows them."""
    dated: bool
    zone: datetime.tzinfo | None = None


def are_written(cells: Shaped[np.ndarray, " rows"]) -> bool:
    """Whether the text holds dates or times of day, rather than numbers."""
    first = cells[:9].tolist()
    return 2 * sum(_LOOKS_WRITTEN.match(cell) is not None for cell in first) >= max(len(first), 1)


def read_stamps(table: Table, cells: Shaped[np.ndarray, " rows"]) -> Stamps:
    rows, distinct = pd.factorize(cells.astype(object))
    text = pd.Series(distinct, dtype=object).str.upper().str.replace(",", ".")
    text = text.str.replace(r" ?(UTC|GMT)$", "Z", regex=True)
    # Most logs are ISO 8601, which pandas reads quickly.
    iso = pd.to_datetime(text.where(text.str.match(_ISO_START)), format="ISO8601", utc=True, errors="coerce")
    seconds, zones, dated = since_1970(iso), text.str.extract(_ZONE)[0], np.ones(len(text), bool)
    if (other := np.isnan(seconds)).any():
        seconds[other], zones[other], dated[other] = _read_others(text[other], table)
    table.refuse(
        np.isnan(seconds)[rows],
        lambda row: (
            f"cannot read the time {reprlib.repr(str(cells[row]))}. "
            "Write seconds, or ISO 8601 such as 2025-12-20T14:30:05.25+01:00."
        ),
    )
    for has, what in [(dated[rows], "a date"), (zones.notna().to_numpy()[rows], "a zone")]:
        usual = has[0] if 2 * has.sum() == len(has) else 2 * has.sum() > len(has)
        table.refuse(has != usual, f"some times have {what} and some do not. Give all of them one.")
    if zones.isna().all():
        return Stamps(seconds[rows], bool(dated[0]))
    return Stamps(seconds[rows], bool(dated[0]), fixed_zone(zones[0]) if zones.nunique() == 1 else datetime.UTC)


def since_1970(dates: pd.Series) -> Seconds:
    """NaN for a blank."""
    instants = (dates if dates.dt.tz is None else dates.dt.tz_convert(None)).to_numpy()
    whole = instants.astype("datetime64[s]")
    return whole.astype(np.int64) + (instants - whole) / np.timedelta64(1, "s")


def fixed_zone(offset: str) -> datetime.timezone:
    """Of `Z`, `+01`, `-0530` or `-05:30`."""
    digits = offset[1:].replace(":", "").ljust(4, "0")
    ahead = datetime.timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return datetime.timezone(-ahead if offset[0] == "-" else ahead) if ahead else datetime.UTC


def _read_others(text: pd.Series, table: Table) -> tuple[Seconds, pd.Series, pd.Series]:
    """The seconds, which are NaN where the text cannot be read, the zones, and which have a date."""
    parts = text.str.extract(_STAMP)
    hour, minute, second = (parts[key].astype(float).to_numpy() for key in ("hour", "minute", "second"))
    dated, halved = parts["date"].notna(), parts["half"].notna().to_numpy()
    unread = np.where(halved, hour > 12, dated & (hour > 24))
    unread |= ~dated.to_numpy() & ~halved & np.isnan(second)  # 05:30 could be minutes and seconds
    hour = np.where(halved, hour % 12 + 12 * (parts["half"] == "PM").to_numpy(), hour)
    ahead = {zone: fixed_zone(zone).utcoffset(None).total_seconds() for zone in parts["zone"].dropna().unique()}
    whole = np.nan_to_num(3600 * hour + 60 * minute) - np.nan_to_num(parts["zone"].map(ahead).to_numpy(float))
    seconds = np.where(unread, np.nan, whole + np.nan_to_num(second))
    seconds[dated] += _midnights(parts["date"][dated], seconds[dated], table)
    return seconds, parts["zone"], dated


def _midnights(dates: pd.Series, of_day: Seconds, table: Table) -> Seconds:
    """Of dates whose order of day and month is given, or settled by all of them together."""
    rows, distinct = pd.factorize(dates)
    stated = table.reading.get("day_first")
    orders = (True, False) if stated is None else (stated,)
    readings = [np.array([_midnight(date, day_first) for date in distinct], float)[rows] for day_first in orders]
    first, second = readings[0], readings[-1]
    if np.isnan(first).sum() != np.isnan(second).sum() or np.array_equal(first, second, equal_nan=True):
        return min(readings, key=lambda reading: np.isnan(reading).sum())
    if stated is None and all("." in date for date in distinct):  # no country writes month.day.year
        return first
    # A log that runs through midnight goes on to the next day, not to the next month.
    unbroken = [np.nanmax(np.diff(np.sort(days + of_day)), initial=0) < DAY / 2 for days in readings]
    if sum(unbroken) == 1:
        return readings[unbroken.index(True)]
    example = dates.iloc[int(np.argmax(np.nan_to_num(first) != np.nan_to_num(second)))]
    raise InputError(
        f"{table.name}: the date {example} could have the day or the month first. "
        "Say which with day_first (--day-first or --month-first), or write ISO 8601."
    )


def _midnight(date: str, day_first: bool) -> float:
    fields = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\w+", date)
    if len(fields[0]) == 4 and fields[0].isdigit():
        year, month, day = fields
    else:
        one, other, year = fields
        day, month = (one, other) if other.isalpha() or (day_first and one.isdigit()) else (other, one)
    number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
    try:
        full = {2: 2000 if int(year) < 70 else 1900, 4: 0}[len(year)] + int(year)
        return datetime.datetime(full, number, int(day), tzinfo=datetime.UTC).timestamp()
    except (KeyError, ValueError):
        return np.nan
