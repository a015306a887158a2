"""Times: from a log's own clock to float64 seconds, and back."""

from __future__ import annotations

import dataclasses
import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io import limits
from jaxmember.io.logs.clock_faults import check_for_restarts, check_for_strays
from jaxmember.io.logs.dates import DAY, Seconds, Stamps, are_written, read_stamps, since_1970
from jaxmember.io.logs.wall_clock import check_for_summer_time, days_passed, find_zone, from_local, past_midnight
from jaxmember.io.tables.delimited import TEXT
from jaxmember.io.tables.headers import DATE_NOTES, SECONDS, counts_frames, fold
from jaxmember.io.tables.loading import make_table
from jaxmember.io.tables.reading import frame_rate, used
from jaxmember.io.tables.table import Table, as_labels

_ROUNDED = re.compile(r"\d[.,]\d{1,6}E\+(09|1\d)")
_BLANK = "the time is blank. Give every row a time."
_DAY_NUMBERS = {"a spreadsheet's": 25569, "MATLAB's": 719529}
"""Of 1 January 1970."""


@dataclasses.dataclass(frozen=True)
class Clock:
    tick: float = 1.0
    """Seconds in one unit of a numeric clock."""
    dates: bool = False
    zone: datetime.tzinfo | None = None
    """Dates without a zone are counted as if they were UTC."""
    of_day: bool = False
    """Times of day without a date. They are written with hours that count on past 24."""

    def write(self, seconds: Seconds) -> np.ndarray | pd.DatetimeIndex:
        if self.of_day:
            return _times_of_day(seconds)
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


def read_times(table: Table) -> tuple[Seconds, Clock]:
    seconds, clock = _read_times(table)
    check_for_restarts(seconds, ~check_for_strays(seconds, table), table)
    return seconds, clock


def _read_times(table: Table) -> tuple[Seconds, Clock]:
    zone = None if (name := table.reading.get("time_zone")) is None else find_zone(name)
    stamps = _stamps(table, "time" if "time" in table or "date" not in table else "date")
    if stamps is None:
        seconds, clock = _numbers(table)
        epoch = _first_day(seconds / DAY) if clock.tick == DAY else None
        if epoch is not None and zone is not None:
            stamps = Stamps(seconds - DAY * _DAY_NUMBERS[epoch], dated=True)
        elif _starts_again_each_date(seconds, table):
            stamps = Stamps(seconds, dated=False)
        else:
            if epoch is not None:
                check_for_summer_time(seconds - DAY * _DAY_NUMBERS[epoch], table, dated=True)
            return seconds, clock
    seconds, dated, own_zone = stamps
    if not dated and "date" in table and "time" in table:
        seconds, dated = seconds + _midnights(table), True
    used(table.reading, "time_zone", *["day_first"] * dated)
    if not dated:
        seconds = past_midnight(seconds % DAY if own_zone else seconds, table)
    if own_zone is None and zone is not None and dated:
        seconds = from_local(seconds, zone, table)
    elif own_zone is None and (zone is None or zone.utcoffset(None) is None):
        check_for_summer_time(seconds, table, dated)
    return seconds, Clock(dates=True, zone=zone or own_zone) if dated else Clock(of_day=True)


def read_shared_times(tables: Sequence[Table]) -> tuple[list[Seconds], Clock]:
    """The times of the files of one log, and the clock for its tracks."""
    times, clocks = map(list, zip(*map(read_times, tables), strict=True))
    filled = [index for index, table in enumerate(tables) if len(table)] or [0]
    first = clocks[filled[0]]
    for index in filled:
        if clocks[index].dates and first.dates and (clocks[index].zone is None) != (first.zone is None):
            raise InputError(
                f"Of {tables[filled[0]].name} and {tables[index].name}, only one gives the zone of its times. "
                "Give the other's with time_zone (--time-zone)."
            )
    if len(filled) > 1 and all(clocks[index].of_day for index in filled):
        days = days_passed(np.array([times[index].min() - times[filled[0]].min() for index in filled]))
        for index, day in zip(filled, days - days.min(), strict=True):
            times[index] = times[index] + DAY * day
    return times, first


def read_time(text: str) -> tuple[float, Clock]:
    """One time, by the rules for a log's. Alone, it cannot settle the order of day and month, nor pass midnight."""
    if are_written(np.array([text.strip()], TEXT)) and not re.match(r"\s*\d{4}", text):
        raise InputError(
            f"The scan: cannot read the time {text!r}. Write seconds, or ISO 8601 such as 2025-12-20T14:30:05.25+01:00."
        )
    seconds, clock = read_times(make_table("The scan", pd.DataFrame({"time": [text]}), ["time"], {}))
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


def _stamps(table: Table, column: str) -> Stamps | None:
    """None for a column of numbers."""
    raw = table.raw(column)
    if isinstance(raw, pd.Series):
        table.refuse(raw.isna().to_numpy(), _BLANK)
        return None if raw.dtype.kind == "m" else Stamps(since_1970(raw), True, raw.dt.tz)
    if raw.dtype != TEXT:
        return None
    table.refuse(raw == "", _BLANK)
    return read_stamps(table, raw) if are_written(raw) else None


def _numbers(table: Table) -> tuple[Seconds, Clock]:
    raw = table.raw("time")
    if isinstance(raw, pd.Series):  # durations know their own unit
        return raw.dt.total_seconds().to_numpy(np.float64), Clock()
    ticks = table.numbers("time")
    table.refuse(np.isnan(ticks), _BLANK)
    if counts_frames(table.columns["time"].heading) and (
        table.reading.get("frame_rate") or not table.reading.get("time_unit")
    ):
        used(table.reading, "frame_rate")
        table.refuse(np.abs(ticks) > limits.MAX_SECONDS, "the frame's number is too large to be a count of frames.")
        return ticks / frame_rate(table.reading), Clock()
    used(table.reading, "time_unit")
    tick = _tick(table)
    table.refuse(
        lost_digits(raw),
        "the time has lost its last digits, to a spreadsheet or to float32, so that different scans share "
        "one. Save it again in full.",
    )
    if tick is None:
        _check_for_days(ticks, table)
    clock = Clock(tick or 1.0)
    # Dividing by 1000 gives the float nearest the true time, where multiplying by 0.001 may not.
    seconds = ticks / round(1 / clock.tick) if clock.tick < 1 else ticks * clock.tick
    table.refuse(np.abs(seconds) > limits.MAX_SECONDS, lambda row: _too_late(ticks[row]))
    # A day's number holds a millisecond only roughly.
    if clock.tick == DAY and np.abs(seconds - seconds.round(3)).max(initial=0) < 1e-4:
        seconds = seconds.round(3)
    return seconds, clock


def _first_day(days: Float[np.ndarray, " rows"]) -> str | None:
    """Whose day numbers these are, if they would be dates from 1970 to 2100."""
    middle = np.median(days) if len(days) else np.nan
    return next((whose for whose, first in _DAY_NUMBERS.items() if 0 <= middle - first < 47482), None)


def _check_for_days(ticks: Float[np.ndarray, " rows"], table: Table) -> None:
    """As seconds, day numbers would make a log of a moment with thousands of scans a second."""
    if (whose := _first_day(ticks[:1000])) is None or len(steps := np.diff(np.unique(ticks))) < 2:
        return
    message = (
        f"{table.name}: the times, from {ticks.min():.11g} to {ticks.max():.11g}, look like {whose} day numbers. "
        'If they are days, give time_unit="days" (--time-unit days), and otherwise "s".'
    )
    if np.median(steps) < 0.004 and steps.sum() < 1:
        raise InputError(message)
    if np.median(steps) < 0.0009 and steps.sum() < 40:  # but a quick sensor can stamp each detection
        warn(message)


def _starts_again_each_date(seconds: Seconds, table: Table) -> bool:
    """Whether numbers beside a date column are seconds since its midnight."""
    if "date" not in table or not len(seconds) or seconds.min() < 0 or seconds.max() > DAY + 1:
        return False
    dates = table.labels("date")
    return bool(((dates[1:] != dates[:-1]) & (np.diff(seconds) < -DAY / 2)).any())


def _midnights(table: Table) -> Seconds:
    raw = table.raw("date")
    if isinstance(raw, pd.Series) and raw.dtype.kind == "M":
        raw = raw.dt.strftime("%Y-%m-%d").fillna("")
    cells = np.asarray(as_labels(raw), TEXT)
    table.refuse(cells == "", "the date is blank. Give every row one.")
    # Joined to its time, a date can be settled by running through midnight.
    times = table.raw("time")
    if isinstance(times, np.ndarray) and times.dtype == TEXT and are_written(times):
        days = np.strings.replace(cells, " 00:00:00", "")
        whole, alone = (read_stamps(table, text).seconds for text in (days + " " + times, times))
        return np.round((whole - alone) / DAY) * DAY
    return read_stamps(table, cells).seconds // DAY * DAY


def _times_of_day(seconds: Seconds) -> np.ndarray:
    rows, micros = pd.factorize(np.round(seconds * 1e6).astype(np.int64))
    digits = next(n for n in (0, 3, 6) if not (micros % 10 ** (6 - n)).any())
    form = f"{{:02}}:{{:02}}:{{:0{2 + bool(digits) + digits}.{digits}f}}"
    texts = [form.format(t // 3600_000_000, t // 60_000_000 % 60, t % 60_000_000 / 1e6) for t in micros.tolist()]
    return np.array(texts, object)[rows]


def _tick(table: Table) -> float | None:
    time_unit = table.reading.get("time_unit")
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
