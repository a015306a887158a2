"""Bringing tracks and truth onto one clock and one set of axes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxmember.errors import InputError, counted, warn
from jaxmember.io.logs.clock import show_time
from jaxmember.io.logs.geography import geocentric
from jaxmember.io.logs.nearest import nearest

TIME_TOLERANCE = 1e-3
"""Seconds within which two tables' times count as one."""
_RARE = 0.02
"""The share of the tracks' times that the truth may lack without a warning."""

Times = Float[np.ndarray, " times"]


class Targets(NamedTuple):
    """One table's targets, and which of them belong to each scored time."""

    points: Float[np.ndarray, "rows d"]
    ids: Int[np.ndarray, " rows"] | None
    """Numbered from 0. None if the table names no tracks."""
    rows: list[slice]
    sizes: Float[np.ndarray, "rows 2"] | None
    """The width and height of boxes about the points, if the table has them and is scored in x and y."""

    @property
    def counts(self) -> Int[np.ndarray, " times"]:
        return np.array([rows.stop - rows.start for rows in self.rows])

    def boxes(self, rows: slice) -> Float[np.ndarray, "boxes 4"]:
        assert self.sizes is not None
        return np.column_stack([self.points[rows], self.sizes[rows]])


def are_boxes(tracks: Targets, truth: Targets) -> bool:
    """Trackers do let a box shrink to nothing now and then, and it then counts as false."""
    if tracks.sizes is None or truth.sizes is None:
        return False
    have_area = np.count_nonzero((tracks.sizes > 0).all(axis=1))
    if not ((truth.sizes > 0).all() and np.isfinite(tracks.sizes).all() and 2 * have_area >= len(tracks.sizes)):
        raise InputError("Every box needs a width and a height above 0. Drop both columns to score by distance.")
    return True


def align(tracks: pd.DataFrame, truth: pd.DataFrame, times: ArrayLike | str | None) -> tuple[Times, Targets, Targets]:
    """The scored times, then the tracks and the truth at each. The tables come from `read_tracks`."""
    ours, theirs = np.unique(tracks["time"]), np.unique(truth["time"])
    if times is None:
        partner = _partners(ours, theirs)
        alone = np.isnan(partner)
        if not _warn_if_truth_is_sparser(truth, ours, alone):
            _warn_if_apart(ours, theirs, int((~alone).sum()), "tracks'", may_be_denser=False)
        scored = np.union1d(ours[alone], theirs)
        track_time, truth_time = np.full(len(scored), np.nan), scored
        track_time[np.searchsorted(scored, np.where(alone, ours, partner))] = ours
    else:
        scored = theirs if isinstance(times, str) and times == "truth" else _given(times)
        track_time, truth_time = _closest(ours, scored), _closest(theirs, scored)
        for whose, clock, found in [("tracks'", ours, track_time), ("truth's", theirs, truth_time)]:
            _warn_if_apart(clock, scored, int(np.isfinite(found).sum()), whose, may_be_denser=True)
    if not len(scored):
        raise InputError("There is nothing to score: neither the tracks nor the truth has a time.")
    _warn_if_targets_skip_times(truth, truth_time)
    axes = _shared_axes(tracks, truth)
    return scored, _targets(tracks, axes, track_time), _targets(truth, axes, truth_time)


def _given(times: ArrayLike) -> Times:
    given = np.asarray(times)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError('times must be "truth", or a list of one or more finite numbers, in seconds.')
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
        warn(
            f"Only {shared:,} of the {whose} {len(ours):,} times, from {show_time(ours[0])} to {show_time(ours[-1])}, "
            f"are among the {len(theirs):,} they are scored against, from {show_time(theirs[0])} to "
            f"{show_time(theirs[-1])}, and a table "
            "counts as empty at a time it lacks. Put both on one clock, or choose the times to score."
        )


def _warn_if_truth_is_sparser(truth: pd.DataFrame, ours: Times, alone: Bool[np.ndarray, " times"]) -> bool:
    """`alone` marks the tracks' times that the truth lacks. In a spell with no targets, those are false tracks."""
    theirs, rows = np.unique(truth["time"]), truth[_present(truth)]
    covered = np.sum((theirs >= ours.min(initial=np.inf)) & (theirs <= ours.max(initial=-np.inf)))
    if len(theirs) < 2 or (~alone).sum() <= covered / 2:  # then the clocks differ altogether
        return False
    place = pd.Series(np.searchsorted(theirs, rows["time"]), rows.index)
    if "track" in rows:
        lasts = place[place.groupby(rows["track"]).diff(-1) == -1]
    else:
        usual_step = np.append(np.diff(theirs), np.inf) < 1.5 * np.median(np.diff(theirs))
        lasts = place[place.isin(place - 1) & usual_step[place]]
    between = np.isin(np.searchsorted(theirs, ours[alone]) - 1, lasts).sum()
    if sparser := between >= max(2, _RARE * len(ours)):
        warn(
            f"The truth is sparser than the tracks: {between:,} of their {len(ours):,} times fall between two of its "
            'rows for a target, and every track counts as false there. Score with --times truth (times="truth"), or '
            "put both on one clock. Frames need --frame-rate."
        )
    return bool(sparser)


def _warn_if_targets_skip_times(truth: pd.DataFrame, at: Times) -> None:
    """As when each ship reports on its own clock, which no choice of times can mend."""
    if "track" not in truth:
        return
    clock = np.unique(at[np.isin(at, truth["time"])])
    rows = truth[_present(truth) & truth["time"].isin(clock)]
    steps = pd.Series(np.searchsorted(clock, rows["time"]), rows.index).groupby(rows["track"]).diff()
    skips = (steps.dropna() > 1).groupby(rows["track"]).agg(["mean", "size"])
    if len(sparse := skips.index[(skips["mean"] > 0.75) & (skips["size"] >= 8)]):
        warn(
            f"The truth gives {counted(len(sparse), 'target')}, such as '{sparse[0]}', at only some of its times, and "
            "their tracks count as false in between. Interpolate the truth onto one clock."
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
    boxes = axes == ["x", "y"] and "width" in table and "height" in table
    sizes = table[["width", "height"]].apply(pd.to_numeric, errors="coerce").to_numpy(np.float64) if boxes else None
    return Targets(points, ids, list(map(slice, starts.tolist(), ends.tolist())), sizes)
