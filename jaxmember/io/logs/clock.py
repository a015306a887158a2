"""Times: from a log's own clock to float64 seconds, and back."""

from __future__ import annotations

import dataclasses
import datetime
import re
import reprlib

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmember.errors import InputError, suggest
from jaxmember.io import limits
from jaxmember.io.tables.delimited import TEXT
from jaxmember.io.tables.headers import DATE_NOTES, SECONDS, fold
from jaxmember.io.tables.table import Table, make_table

Seconds = Float[np.ndarray, " rows"]

_DATE = r"\d{4}(?:[-/]\d\d?[-/]\d\d?(?:[T ]|$)|\d{4}T)"
_ROUNDED = re.compile(r"\d[.,]\d{1,6}E\+(09|1\d)")
_ZONE = r"[T ]\d[\d:.]* ?(Z|[+-]\d\d(?::?\d\d)?)$"


@dataclasses.dataclass(frozen=True)
class Clock:
    tick: float = 1.0
    """Seconds in one unit of a numeric clock."""
    dates: bool = False
    zone: datetime.tzinfo | None = None
    """Dates without a zone are counted as if they were UTC."""

    def write(self, seconds: Seconds) -> np.ndarray | pd.DatetimeIndex:
        if self.dates:
            # Float64 holds today's date to a quarter of a microsecond.
            dates = pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))
            return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)
        if self.tick == 1 or not len(seconds):
            return seconds
        ticks = seconds * round(1 / self.tick) if self.tick < 1 else seconds / self.tick
        # Round off what the trip through seconds added.
        decimals = int(-np.ceil(np.log10(2 * np.spacing(max(np.abs(ticks).max(), 1.0)))))
        if decimals < 0 and np.abs(ticks).max() < 2**63:
            return np.round(ticks / 10**-decimals).astype(np.int64) * 10**-decimals
        ticks = np.round(ticks, decimals)
        return ticks.astype(np.int64) if decimals >= 0 and (ticks % 1 == 0).all() else ticks


def read_times(table: Table, time_unit: str | None = None) -> tuple[Seconds, Clock]:
    raw = table.raw("time")
    if isinstance(raw, pd.Series):
        table.refuse(raw.isna().to_numpy(), "the time is blank. Give every row a time.")
        if raw.dtype.kind == "m":  # durations know their own unit
            return raw.dt.total_seconds().to_numpy(np.float64), Clock()
        return _since_1970(raw), Clock(dates=True, zone=raw.dt.tz)
    if raw.dtype == TEXT and len(raw):
        table.refuse(raw == "", "the time is blank. Give every row a time.")
        if re.match(r"\d+[-/:]\d|\d{8}T|\d+\.\d+\.\d{4}", raw[0]):
            return _read_dates(table, pd.Series(raw.astype(object), dtype=object))
    tick = _tick(table, time_unit)
    ticks = table.numbers("time")
    table.refuse(np.isnan(ticks), "the time is blank. Give every row a time.")
    table.refuse(
        lost_digits(np.asarray(raw)),
        "the time has lost its last digits, to a spreadsheet or to float32, so that different scans share "
        "one. Save it again in full.",
    )
    clock = Clock(tick or 1.0)
    # Dividing by 1000 gives the float nearest the true time, where multiplying by 0.001 may not.
    seconds = ticks / round(1 / clock.tick) if clock.tick < 1 else ticks * clock.tick
    table.refuse(np.abs(seconds) > limits.MAX_SECONDS, lambda row: _too_late(ticks[row]))
    return seconds, clock


def read_time(text: str) -> tuple[float, Clock]:
    """One time, by the rules for a log's."""
    seconds, clock = read_times(make_table("The scan", pd.DataFrame({"time": [text]}), ["time"]))
    return float(seconds[0]), clock


def show_time(seconds: float) -> str:
    """For a message. Seconds since 1970 also get their date."""
    if not 5e8 < seconds < 5e9:
        return f"{seconds:.15g}"
    return f"{seconds:.15g} ({datetime.datetime.fromtimestamp(seconds, datetime.UTC):%Y-%m-%d %H:%M:%S} UTC)"


def lost_digits(times: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """Which times are dates that have been rounded: float32, or a spreadsheet's 1.76619E+09."""
    if times.dtype == TEXT:
        rounded = np.strings.find(times, "E+") > 0
        rounded[rounded] = [_ROUNDED.fullmatch(cell) is not None for cell in times[rounded]]
        return rounded
    return np.abs(times) > 2**27 if times.dtype == np.float32 else np.zeros(times.shape, bool)


def _tick(table: Table, time_unit: str | None) -> float | None:
    _, heading, unit = table.columns["time"]
    scale = table.scale("time", SECONDS | dict.fromkeys(DATE_NOTES, 1))
    headed = scale if unit in SECONDS else None
    if time_unit is None:
        return headed
    if fold(str(time_unit)) not in SECONDS:
        units = ["s", "ms", "us", "ns", "min", "h", "days"]
        raise InputError(f"'{time_unit}' is no unit of time. {suggest(str(time_unit), units)}")
    if headed not in (None, SECONDS[fold(time_unit)]):
        raise InputError(f"{table.name}: the time is headed '{heading}', not in {time_unit}. Drop one unit.")
    return SECONDS[fold(time_unit)]


def _too_late(ticks: float) -> str:
    if re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d", f"{ticks:.0f}"):
        return f"the time {ticks:.0f} looks like a date without marks. If so, write it like 2025-12-20T14:30:59."
    size = abs(ticks)
    unit, word = ("ms", "milli") if size < 1e14 else ("us", "micro") if size < 1e17 else ("ns", "nano")
    return (
        f"the time {ticks:.0f} looks like {word}seconds since 1970. "
        f'If so, give time_unit="{unit}" (--time-unit {unit}).'
    )


def _read_dates(table: Table, cells: pd.Series) -> tuple[Seconds, Clock]:
    rows, distinct = pd.factorize(cells)
    text = pd.Series(distinct, dtype=object).str.upper().str.replace(",", ".")
    text = text.str.replace(r" ?(UTC|GMT)$", "Z", regex=True)
    # Year first only: 01/02/2024 is two different days.
    dates = pd.to_datetime(text.where(text.str.match(_DATE)), format="ISO8601", utc=True, errors="coerce")
    table.refuse(
        dates.isna().to_numpy()[rows],
        lambda row: (
            f"cannot read the time {reprlib.repr(cells[row])}. "
            "Write seconds, or ISO 8601 such as 2025-12-20T14:30:05.25+01:00."
        ),
    )
    zones = text.str.extract(_ZONE)[0]
    zoned = zones.notna().to_numpy()[rows]
    table.refuse(zoned != zoned[0], "some times have a zone and some do not. Give all of them one.")
    zone = None
    if zoned[0]:
        zone = pd.Timestamp(text[0]).tzinfo if zones.nunique() == 1 else datetime.UTC
    return _since_1970(dates)[rows], Clock(dates=True, zone=zone)


def _since_1970(dates: pd.Series) -> Seconds:
    instants = (dates if dates.dt.tz is None else dates.dt.tz_convert(None)).to_numpy()
    whole = instants.astype("datetime64[s]")
    return whole.astype(np.int64) + (instants - whole) / np.timedelta64(1, "s")
