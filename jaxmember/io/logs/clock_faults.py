"""Faults of a clock that sorting the rows would hide: stamps that were never set, and a count that starts again."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxmember.errors import warn
from jaxmember.io.logs.dates import DAY, Seconds
from jaxmember.io.tables.headers import bare_name
from jaxmember.io.tables.table import Table

_YEAR = 365.25 * DAY
_STRETCH = 4
"""So many scans in a row must come before as many earlier rows. Fewer may just have arrived late."""
_NAMES_A_RECORDING = re.compile(r"(run|session|boot|trial|file|recording|day)")
_PLACES = ("x", "y", "latitude", "longitude", "range", "bearing")


def check_for_strays(seconds: Seconds, table: Table) -> Bool[np.ndarray, " rows"]:
    """Which times lie years from all the others."""
    stray = np.zeros(len(seconds), bool)
    if len(seconds) and np.ptp(seconds) > 5 * _YEAR:
        away = np.abs(seconds - np.median(np.unique(seconds)))
        if len(np.unique(seconds[away < _YEAR])) > 1 and not ((away >= _YEAR) & (away < 5 * _YEAR)).any():
            stray = away >= _YEAR
    table.doubt(
        stray,
        lambda row: (
            f"the time {np.asarray(table.raw('time' if 'time' in table else 'date'))[row]} is {away[row] / _YEAR:.0f} "
            "years from the other rows' times, as when a stamp or a clock was never set. Mend or remove the row."
        ),
    )
    return stray


def check_for_restarts(seconds: Seconds, sound: Bool[np.ndarray, " rows"], table: Table) -> None:
    """Warn if a sensor's rows are in order of time, but for a lasting step back that no grouping explains."""
    if (np.diff(seconds) >= 0).all():
        return
    rows = pd.Series(np.flatnonzero(sound))
    for _, own in rows.groupby(table.labels("sensor")[sound]) if "sensor" in table else [(None, rows)]:
        if step := _first_restart(seconds, own.to_numpy(), table):
            before, after = seconds[list(step)]
            cause = "as when a clock restarts. Split the log there, or make the times count on"
            if _passes_midnight(before, after):
                cause = "as seconds of the day do at midnight. Add a date column, or 86400 to the later times"
            warn(
                f"{table.where(step[1])}: the time goes back by {before - after:.6g} s and runs on from there, "
                f"{cause}. The rows were sorted by time, which is right only if they are merely out of order."
            )
            return


def _first_restart(seconds: Seconds, rows: Int[np.ndarray, " rows"], table: Table) -> tuple[int, int] | None:
    """The rows on both sides of it."""
    starts = np.flatnonzero(np.diff(seconds[rows], prepend=np.nan) != 0)
    times = seconds[rows[starts]]  # one for each scan
    if len(times) < 2 * _STRETCH or (np.diff(times) < 0).mean() > 1 / 3:  # shuffled
        return None
    windows = sliding_window_view(times, _STRETCH)
    steps = _STRETCH + np.flatnonzero(windows[_STRETCH:].max(axis=1) < windows[:-_STRETCH].min(axis=1))
    if not len(steps) or _fit_together(times, steps):
        return None
    before, after = rows[starts[steps] - 1], rows[starts[steps]]
    suspect = ~_starts_a_group(table, rows[starts], np.diff(times) < 0)[steps - 1]
    # Unnamed targets that are listed in turn have one row a scan, and each starts somewhere else.
    crowded = np.array([(sizes > 1).mean() > 0.3 for sizes in np.split(np.diff(starts, append=len(rows)), steps)])
    goes_on = _stays_in_place(table, rows)[starts[steps] - 1].mean() > 0.5
    suspect &= (crowded[:-1] & crowded[1:]) | goes_on | _passes_midnight(seconds[before], seconds[after])
    return (before[suspect][0], after[suspect][0]) if suspect.any() else None


def _passes_midnight(before: Seconds, after: Seconds) -> Bool[np.ndarray, " steps"]:
    return (after >= 0) & (before <= DAY + 1) & (before - after > 0.99 * DAY) & (after + DAY - before < 600)


def _fit_together(times: Seconds, steps: Int[np.ndarray, " steps"]) -> bool:
    """Whether the stretches between the steps are pieces of one log, which neither overlap nor leave a gap."""
    order = np.argsort(times, kind="stable")
    gaps, joins = np.diff(times[order]), np.diff(np.searchsorted(steps, order, "right")) != 0
    return bool(joins.sum() <= 3 * len(steps) and (gaps[joins] <= 10 * np.median(gaps)).all())


def _starts_a_group(
    table: Table, rows: Int[np.ndarray, " scans"], goes_back: Bool[np.ndarray, " scans-1"]
) -> Bool[np.ndarray, " scans-1"]:
    """Where a column changes that behaves like a target's name: it seldom does, and then time often goes back."""
    changed = np.zeros(len(goes_back), bool)
    for column in [*table.other_columns, *(table.columns[name] for name in ("track", "class") if name in table)]:
        changes = np.diff(pd.factorize(np.asarray(table.data[column.place])[rows].astype(object))[0]) != 0
        if changes.any() and changes.mean() < 0.5 and not _NAMES_A_RECORDING.match(bare_name(column.heading)):
            changed |= changes & (goes_back[changes].mean() > 0.2)
    return changed


def _stays_in_place(table: Table, rows: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows-1"]:
    """Whether the step from each row's measurement to the next is of the usual size."""
    moves = [np.abs(np.diff(table.parse(table.raw(name))[rows].clip(-1e20, 1e20))) for name in _PLACES if name in table]
    usual = [move <= 4 * np.nanmedian(move) for move in moves if not np.isnan(move).all()]
    return np.all(usual, axis=0) if usual else np.zeros(len(rows) - 1, bool)
