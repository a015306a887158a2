"""Signs that tracking failed for a while, which the tracks that were reported do not show by themselves."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.special import bdtrc, pdtrc

from jaxmember.io.logs.clock import show_time
from jaxmember.tracking.checks.innovations import NEAR
from jaxmember.tracking.checks.run import Run

_RARE = 1e-5
"""The most chance that a log which is drawn from the model shows one of these signs."""
_AT_ONCE = 4
"""In looks: how long a filter takes to give up a track, or to confirm one."""
_MOST_NAMED = 4
_SURE = 10
"""Detections of a track, which leave no doubt that a sensor sees it."""


def silent_sensors(run: Run) -> Iterator[str]:
    """A run of empty scans, while the other sensors have detections that no track explains."""
    model, scans, looked = run.model, run.scans, np.asarray(run.scans.looked)
    counts, stray = np.asarray(scans.mask).sum(-1), (run.unexplained & np.asarray(scans.mask)).sum(-1)
    clutter = looked * np.transpose([sensor.over_time("clutter_rate", scans.time) for sensor in model.sensors])
    birth_rate = model.detection_birth.highest("rate") if model.detection_birth else 0.0
    for index, sensor in enumerate(model.sensors):
        looks, others = np.flatnonzero(looked[:, index]), np.arange(len(model.sensors)) != index
        is_empty = (counts[looks, index] == 0) & (sensor.over_time("detection_probability", scans.time)[looks] > 0)
        if sensor.listens or is_empty.all() or not others.any():
            continue
        edges = np.flatnonzero(np.diff(is_empty, prepend=False, append=False)).reshape(-1, 2)
        for begin, end in edges[np.diff(edges)[:, 0] >= 2 * _AT_ONCE]:
            during = slice(looks[begin], looks[end - 1] + 1)
            expected = 2 * (clutter[during, others].sum() + birth_rate * np.ptp(scans.time[during])) + 1
            chance = pdtrc(max(stray[during, others].sum() - 1, 0), expected) + 1e-300
            chance *= np.exp(-clutter[during, index].sum()) + 1e-300 if sensor.clutter_count is None else 1.0
            # Fisher's rule joins the two chances.
            if counts[during, others].sum() > expected and chance * (1 - np.log(chance + 1e-300)) * len(looks) < _RARE:
                yield (
                    f"Sensor '{sensor.name}' saw nothing from time {show_time(scans.time[during][0])} to "
                    f"{show_time(scans.time[during][-1])}, while the other sensors did, and each empty scan counts "
                    "against the tracks. If it was off, leave those scans out of the log"
                    f"{' and remove its period, which fills them in again' * bool(sensor.period)}. "
                    "If that happens now and then, give it an occlusion."
                )
                break


def tracks_break_together(run: Run) -> Iterator[str]:
    """Most tracks end within a few looks, and about as many begin."""
    scans, tracks = run.scans, run.tracks
    gaps = [np.diff(scans.time[looked]) for looked in np.asarray(scans.looked).T if looked.sum() > 1]
    if not len(tracks) or not gaps:
        return
    soon = _AT_ONCE * max(map(np.median, gaps))
    begin = tracks.seconds[np.unique(tracks.track, return_index=True)[1]]
    end = tracks.seconds[::-1][np.unique(tracks.track[::-1], return_index=True)[1]]
    begin, end = np.sort(begin), np.sort(end)
    # Against the log's own turnover, which a poor model raises everywhere.
    usual = -np.expm1(-soon / 2 * len(end) / max((end - begin).sum(), soon))
    times = np.unique(end[(end > scans.time[0] + soon) & (end < scans.time[-1] - soon)])
    alive = np.searchsorted(begin, times) - np.searchsorted(end, times)
    ended, begun = _within(end, times, times + soon / 2), _within(begin, times - soon / 2, times + soon)
    is_break = (
        (2 * ended > alive)
        & (2 * begun > alive)
        & (bdtrc(np.minimum(ended, alive) - 1, alive, usual) * len(times) < _RARE)
    )
    found = times[is_break][np.diff(times[is_break], prepend=-np.inf) > soon]
    if len(found):
        named = ", ".join(
            show_time(np.median(end[(end >= time) & (end <= time + soon / 2)])) for time in found[:_MOST_NAMED]
        )
        later = " and later" * (len(found) > _MOST_NAMED)
        yield (
            f"Most tracks end together and as many begin, around time {named}{later}. "
            "The whole picture may move there, as when a stage or a camera is shifted or a sensor's pose jumps. "
            "If instead each track ends just where another begins, the targets turn together: try motion modes."
        )


def unshared_tracks(run: Run) -> Iterator[str]:
    """A sensor detects hardly any of the tracks that the other sensors follow through its region."""
    sensors = run.model.sensors
    if len(sensors) < 2:
        return
    count = functools.partial(np.bincount, minlength=run.tracks.track.max(initial=0) + 1)
    hits = np.array([count(own.track[np.linalg.norm(own.value / own.std, axis=1) < NEAR]) for own in run.innovations])
    for index, sensor in enumerate(sensors):
        if sensor.listens or sensor.supporting or sensor.detection_profile or sensor.ignored_areas:
            continue  # its chance of a detection is not one number
        chance = sensor.over_time("detection_probability", run.scans.time).min()
        due, others = chance * count(run.innovations[index].in_view), hits * (np.arange(len(sensors)) != index)[:, None]
        watched = (due >= _SURE) & (others.sum(0) >= _SURE)
        shared = watched & (hits[index] > due / 4)
        if watched.sum() >= (5 if sensor.occlusion else 2) and shared.sum() <= watched.sum() / 10:
            yield (
                f"Sensor '{sensor.name}' shares {shared.sum() or 'none'} of the {watched.sum()} tracks that "
                f"'{sensors[others[:, watched].sum(1).argmax()].name}' or others follow through its region. The "
                "sensors disagree by more than their noise: check their positions, headings, units and clocks, or "
                "raise noise_std and fit a bias. If it cannot see there, shrink its region."
            )
            return


def _within(times: Float[np.ndarray, " all"], low: np.ndarray, high: np.ndarray) -> Int[np.ndarray, " spans"]:
    return np.searchsorted(times, high, "right") - np.searchsorted(times, low)
