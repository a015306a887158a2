"""Bringing tracks and truth onto one clock and one set of axes."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxmember.errors import InputError, TrackingWarning
from jaxmember.io.logs.clock import show_time
from jaxmember.io.logs.geography import geocentric
from jaxmember.io.logs.nearest import nearest

TIME_TOLERANCE = 1e-3
"""Seconds within which two tables' times count as one."""

Times = Float[np.ndarray, " times"]


class Targets(NamedTuple):
    """One table's targets, and which of them belong to each scored time."""

    points: Float[np.ndarray, "rows d"]
    ids: Int[np.ndarray, " rows"] | None
    """Numbered from 0. None if the table names no tracks."""
    rows: list[slice]


def align(tracks: pd.DataFrame, truth: pd.DataFrame, times: ArrayLike | None) -> tuple[Times, Targets, Targets]:
    """The scored times, then the tracks and the truth at each. The tables come from `read_tracks`."""
    ours, theirs = np.unique(tracks["time"]), np.unique(truth["time"])
    if times is None:
        partner = _partners(ours, theirs)
        alone = np.isnan(partner)
        _warn_if_apart(ours, theirs, int((~alone).sum()), "tracks'", may_be_denser=False)
        scored = np.union1d(ours[alone], theirs)
        track_time, truth_time = np.full(len(scored), np.nan), scored
        track_time[np.searchsorted(scored, np.where(alone, ours, partner))] = ours
    else:
        scored = _given(times)
        track_time, truth_time = _closest(ours, scored), _closest(theirs, scored)
        for whose, clock, found in [("tracks'", ours, track_time), ("truth's", theirs, truth_time)]:
            _warn_if_apart(clock, scored, int(np.isfinite(found).sum()), whose, may_be_denser=True)
    if not len(scored):
        raise InputError("There is nothing to score: neither the tracks nor the truth has a time.")
    axes = _shared_axes(tracks, truth)
    return scored, _targets(tracks, axes, track_time), _targets(truth, axes, truth_time)


def _given(times: ArrayLike) -> Times:
    given = np.asarray(times)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError("times must be a list of one or more finite numbers, in seconds.")
    return np.sort(given.astype(np.float64))


def _closest(clock: Times, times: Times) -> Times:
    """For each time the closest of `clock`, or NaN if none is within the tolerance."""
    if not len(clock):
        return np.full(len(times), np.nan)
    closest = clock[nearest(clock, times)]
    return np.where(np.abs(closest - times) < TIME_TOLERANCE, closest, np.nan)


def _partners(ours: Times, theirs: Times) -> Times:
    """Only times that are each other's closest are one, so that no row is scored twice or never."""
    partner = _closest(theirs, ours)
    return np.where(_closest(ours, partner) == ours, partner, np.nan)


def _warn_if_apart(ours: Times, theirs: Times, shared: int, whose: str, may_be_denser: bool) -> None:
    if not len(ours) or not len(theirs):
        return
    # Times outside the other's span are honest misses or false tracks. Those inside it should coincide.
    inside = [np.sum((a >= b[0]) & (a <= b[-1])) for a, b in [(ours, theirs), (theirs, ours)]]
    if shared == 0 or shared < (min(inside) if may_be_denser else max(inside)) / 2:
        warnings.warn(
            f"Only {shared:,} of the {whose} {len(ours):,} times, from {show_time(ours[0])} to {show_time(ours[-1])}, "
            f"are among the {len(theirs):,} they are scored against, from {show_time(theirs[0])} to "
            f"{show_time(theirs[-1])}, and a table "
            "counts as empty at a time it lacks. Put both on one clock, or choose the times to score.",
            TrackingWarning,
            stacklevel=4,
        )


def _shared_axes(tracks: pd.DataFrame, truth: pd.DataFrame) -> list[str]:
    def both_have(column: str) -> bool:
        tables = [table for table in (tracks, truth) if _present(table).any()]
        return all(column in table and table[column].notna().any() for table in tables)

    height = ["z"] if both_have("z") else []
    # Latitude first: two tables' x and y may lie on different maps.
    for axes in (["latitude", "longitude"], ["x", "y"]):
        if both_have(axes[0]):
            return axes + height
    raise InputError(
        "One table has only latitude and longitude and the other only x and y. "
        "Give the model a crs, so that its tracks have both."
    )


def _present(table: pd.DataFrame) -> pd.Series:
    return table.filter(["x", "latitude"]).notna().any(axis=1)


def _targets(table: pd.DataFrame, axes: list[str], at: Times) -> Targets:
    table = table[_present(table)]
    points = table.reindex(columns=axes).to_numpy(np.float64)
    if axes[0] == "latitude" and len(points):
        points = np.column_stack([geocentric(points[:, 0], points[:, 1]), points[:, 2:]])
    time = table["time"].to_numpy()
    starts, ends = np.searchsorted(time, at, "left"), np.searchsorted(time, at, "right")  # NaN finds no rows
    ids = pd.factorize(table["track"])[0] if "track" in table else None
    return Targets(points, ids, list(map(slice, starts.tolist(), ends.tolist())))
