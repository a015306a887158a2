"""When a sensor scanned, where its rows do not say: scans that were left out, and scans spread over several times."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from jaxmember.io import limits
from jaxmember.io.logs.nearest import nearest
from jaxmember.models.sensor import Sensor

Times = Float[np.ndarray, " times"]

_SNAP = 0.05  # of a period
_HUGE_GAP = 10_000  # periods
GAP_EDGE = 1000
"""Scans filled in at each end of a huge gap. After so many misses, further ones change nothing."""


def first_of_scan(times: Times, window: float) -> Int[np.ndarray, " times"]:
    """For each time, in any order, the one that opens its scan. A scan takes all that follow within the window."""
    order = np.argsort(times, kind="stable")
    next_scan = np.maximum(np.searchsorted(times[order], times[order] + window), np.arange(len(times)) + 1).tolist()
    starts, start = [], 0
    while start < len(times):
        starts.append(start)
        start = next_scan[start]
    first = np.empty_like(order)
    first[order] = np.repeat(order[starts], np.diff([*starts, len(times)]))
    return first


def huge_gaps(logged: Times, period: float) -> Int[np.ndarray, " gaps"]:
    """Which of the sorted times of a log's rows end a gap that is too long to fill."""
    return np.flatnonzero(np.diff(logged) > _HUGE_GAP * period) + 1


def left_out_times(sensor: Sensor, own: Times, logged: Times, clock: Times, name: str) -> Times:
    """When the sensor scanned without a row, given its `own` times, all rows' and all scans' so far. All are sorted."""
    assert sensor.period is not None
    period = float(sensor.period)
    gaps = huge_gaps(logged, period)
    starts = np.r_[logged[0], logged[gaps] - GAP_EDGE * period]
    ends = np.r_[logged[gaps - 1] + GAP_EDGE * period, logged[-1]]
    mend = f"Check the period of sensor '{sensor.name}', and look for a stray time."
    limits.check_limit(name, float(np.sum(ends - starts)) / period, limits.MAX_SCANS, "scans", mend)
    stretches = []
    for start, end in zip(starts, ends, strict=True):
        own_part, part = (t[np.searchsorted(t, start) : np.searchsorted(t, end, "right")] for t in (own, clock))
        stretches.append(_fill(own_part, np.r_[start, part, end], period))
    return np.concatenate(stretches)


def _fill(own: Times, clock: Times, period: float) -> Times:
    anchors = own if len(own) else clock[:1]
    before = np.arange(1, int((anchors[0] - clock[0]) / period + _SNAP) + 1)
    after = np.arange(1, int((clock[-1] - anchors[-1]) / period + _SNAP) + 1)
    # Each gap is divided evenly, so that a period which is slightly off does not drift.
    gaps = np.diff(anchors)
    missing = np.maximum(np.round(gaps / period).astype(int) - 1, 0)
    gap = np.repeat(np.arange(len(gaps)), missing)
    step = np.arange(len(gap)) - np.repeat(np.cumsum(missing) - missing, missing) + 1
    between = anchors[gap] + gaps[gap] * step / (missing[gap] + 1)
    times = np.concatenate([anchors[0] - before * period, between, anchors[-1] + after * period])
    times = np.round(times, min(6 - int(np.log10(period)), 15))  # 0.3, not 0.30000000000000004
    closest = clock[nearest(clock, times)]
    times = np.where(np.abs(closest - times) <= _SNAP * period, closest, times)
    return np.setdiff1d(np.concatenate([times, anchors]), own)
