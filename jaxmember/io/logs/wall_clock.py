"""What a clock on the wall does and time does not: it starts again at midnight, and changes for summer."""

from __future__ import annotations

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxmember.errors import InputError, warn
from jaxmember.io.logs.dates import DAY, Seconds, fixed_zone
from jaxmember.io.tables.table import Table

_HOUR = 3600
_JITTER = 60  # seconds by which rows that are in order of arrival may be out of order
_CHANGE_HOURS = (23, 0, 1, 2, 3)
_GIVE_ZONE = "Give the log's zone with time_zone (--time-zone Europe/London), or UTC if its clock never changes."


def find_zone(name: str | datetime.tzinfo) -> datetime.tzinfo:
    if isinstance(name, datetime.tzinfo):
        return name
    plain = str(name).upper().replace("\u2212", "-").replace(" ", "")
    if plain in ("UTC", "Z"):
        return datetime.UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)?([+-])(0\d|1[0-4]|\d)(?::?([0-5]\d))?", plain):
        return fixed_zone(f"{offset[1]}{offset[2]:0>2}{offset[3] or ''}")
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        # The zones in Etc have their signs reversed, so they are never offered.
        known = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones()) if "Etc/" not in zone}
        near = [zone for key, zone in known.items() if key.endswith(str(name).lower().rpartition("/")[2])]
        advice = f"Did you mean '{near[0]}'?" if near and name else "Write it like Europe/London or +02:00."
        raise InputError(f"'{name}' is no time zone. {advice}") from None


def days_passed(steps: Seconds) -> Seconds:
    """Midnights within steps between times of day: 23:59 to 00:01 passes one, and the way back minus one."""
    return -np.sign(steps) * (np.abs(steps) > 0.75 * DAY)


def past_midnight(of_day: Seconds, table: Table) -> Seconds:
    """Seconds since the first day's midnight."""
    if not len(of_day) or of_day.max() > DAY + 1:  # the hours count on past 24
        return of_day
    starts, steps = _starts_of_series(table), np.diff(of_day, prepend=of_day[0])
    passed = np.where(starts, 0, days_passed(steps))
    if (doubtful := ~starts & (passed == 0) & (steps < -DAY / 4)).any():
        warn(
            f"{table.where(int(doubtful.argmax()))}: the time of day goes back by hours, and was taken for the same "
            "day. If it is the next, add a date column."
        )
    first = np.flatnonzero(starts)[np.cumsum(starts) - 1]
    days = np.cumsum(passed) - np.cumsum(passed)[first] + days_passed(of_day[first] - of_day[0])
    return of_day + DAY * (days - days.min())


def from_local(wall: Seconds, zone: datetime.tzinfo, table: Table) -> Seconds:
    """Seconds since 1970. The order of the rows tells the two passes of a repeated hour apart."""
    table.refuse(np.abs(wall - 2e9) > 7e9, "the date is too far from today for a time zone. Mend or remove the row.")
    rows, minutes = pd.factorize(wall // 60 * 60)
    shown = pd.DatetimeIndex(minutes.astype("datetime64[s]"))
    both = [shown.tz_localize(zone, np.full(len(shown), summer), "NaT").tz_convert(None) for summer in (True, False)]
    early, late = np.sort([(instants - shown).total_seconds() for instants in both], axis=0)[:, rows]
    table.refuse(np.isnan(early), f"clocks in {zone} skipped this time, as summer time began. Check the zone.")
    second_pass, series = np.zeros(len(wall), bool), _series(table)
    for night in np.unique(wall[early != late] // DAY):
        repeated = (early != late) & (wall // DAY == night)
        near = np.abs(wall - wall[repeated][0]) < DAY / 2
        # The whole log is in order, or else each sensor's rows are.
        for groups in ([near], [near & (series == one) for one in np.unique(series[repeated])]):
            passes = [_second_pass(wall[own], repeated[own]) for own in groups]
            if all(found is not None for found in passes):
                break
        else:
            raise InputError(
                f"{table.where(int(repeated.argmax()))}: clocks in {zone} showed this hour twice, and the order of the "
                "rows does not tell which is meant. Keep the rows in the order of recording, or write their offsets."
            )
        for own, found in zip(groups, passes, strict=True):
            second_pass[own] = found
    return wall + np.where(second_pass, late, early)


def check_for_summer_time(wall: Seconds, table: Table, dated: bool) -> None:
    """For times without a zone: refuse a repeated hour, and warn of a skipped one."""
    steps, hour = np.diff(wall), wall // _HOUR
    back = (steps < -_JITTER) & ~_starts_of_series(table)[1:]
    repeats = back & (steps < -600) & (hour[1:] == hour[:-1]) & np.isin(hour[1:] % 24, _CHANGE_HOURS)
    if repeats.any() and (back == repeats).all() and (np.ptp(hour) or steps.min() < -3000):
        row = int(repeats.argmax()) + 1
        raise InputError(
            f"{table.where(row)}: the hour from {hour[row] % 24:02.0f}:00 is repeated, as when summer time ends. "
            + (_GIVE_ZONE if dated else f"Add a date column. {_GIVE_ZONE}")
        )
    if not dated or len(times := np.unique(wall)) < 3:
        return
    gaps = np.diff(times)
    usual = min(3 * np.median(gaps), 600) + _JITTER
    for after in times[1:][(gaps > _HOUR) & (gaps < _HOUR + usual) & (times[1:] % _HOUR < usual)]:
        date = pd.Timestamp(after, unit="s")
        if date.hour - 1 in _CHANGE_HOURS and date.day_of_week == 6 and date.month in (3, 4, 9, 10):
            where = table.where(int(np.argmax(wall == after)))
            warn(f"{where}: the hour before this row is missing, as when summer time begins. {_GIVE_ZONE}")


def _second_pass(wall: Seconds, repeated: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"] | None:
    """Of rows in the order of recording, or in its reverse. None if they are in neither."""
    steps = np.diff(wall)
    if (steps < 0).sum() > max(2 * (steps > 0).sum(), 1):
        found = _second_pass(wall[::-1], repeated[::-1])
        return None if found is None else found[::-1]
    back = np.flatnonzero(steps < -_JITTER)
    if len(back) == 1 and repeated[back[0]] and repeated[back[0] + 1]:
        return np.arange(len(wall)) > back[0]
    # Without a step back, the rows begin or end within the hour.
    return None if len(back) or repeated[0] == repeated[-1] else np.full(len(wall), repeated[0])


def _series(table: Table) -> Int[np.ndarray, " rows"]:
    """Which sensor or track each row is of."""
    name = next((name for name in ("sensor", "track") if name in table), None)
    return pd.factorize(table.labels(name))[0] if name else np.zeros(len(table), int)


def _starts_of_series(table: Table) -> Bool[np.ndarray, " rows"]:
    """Where time starts afresh: at the first row and, in a table sorted by sensor or track, at the first of each."""
    steps = np.diff(_series(table), prepend=-1)
    return steps > 0 if (steps >= 0).all() else np.arange(len(table)) == 0
