"""Recognising a log of reports that targets send on their own clocks, and following them without a tracker."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_MOST_ROWS = 3000
_AHEAD = 600
"""A target's next report is sought among this many rows."""


class Reports(NamedTuple):
    gaps: Float[np.ndarray, " reports"]
    """Seconds from a report to its target's next."""
    noise: Float[np.ndarray, " z"]
    speed: float | None
    targets: float


def are_events(
    time: Float[np.ndarray, " looks"],
    place: Float[np.ndarray, "looks detections z"],
    mask: Bool[np.ndarray, "looks detections"],
) -> bool:
    """Whether each time holds the odd target that reported then, and not all that a scan would find."""
    if mask.sum() < 30 or not mask.any(1).all():
        return False
    gaps = np.diff(time)
    # Rows that come in bursts are scans in which each detection has its own stamp.
    if np.sort(gaps)[: int(0.6 * len(gaps))].sum() < 0.01 * gaps.sum():
        return False
    look, place = mask.nonzero()[0][:_MOST_ROWS], place[mask][:_MOST_ROWS]
    after, distance = _successors(look.astype(float), place)
    # Clutter has no successor much nearer than chance would put one.
    ahead = min(_AHEAD, len(place) // 2)
    chance = np.linalg.norm(np.ptp(place, axis=0)) / (2 * ahead ** (1 / place.shape[1]))
    recurs = (distance < chance / 2)[: len(place) - ahead]
    at_once = (look[after] - look == 1)[: len(place) - ahead]
    # Where rows come singly, one target may well make most of them.
    return bool(recurs.mean() > 0.8 and at_once[recurs].mean() < (0.7 if mask.sum(1).mean() < 1.05 else 0.3))


def follow_reports(time: Float[np.ndarray, " rows"], place: Float[np.ndarray, "rows z"]) -> Reports:
    time, place = time[:_MOST_ROWS], place[:_MOST_ROWS]
    after, distance = _successors(time, place)
    first = np.flatnonzero(np.isfinite(distance) & np.isfinite(distance[after]))
    first = first[distance[first] <= np.quantile(distance[first], 0.97)]
    middle, last = after[first], after[after[first]]
    gaps = time[middle] - time[first]
    share = (gaps / (time[last] - time[first]))[:, None]
    bend = (place[middle] - (1 - share) * place[first] - share * place[last]) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    noise = np.maximum(np.quantile(np.abs(bend), 0.68, axis=0), np.ptp(place, axis=0).max() / 1e5)
    moved = distance[first] > 3 * np.linalg.norm(noise)
    speed = float(np.median((distance[first] / gaps)[moved])) if moved.mean() > 0.02 else None
    # Each target's gaps add up to the time that it is there.
    return Reports(gaps, noise, speed, max(gaps.sum() / np.ptp(time), 1.0))


def _successors(time: Float[np.ndarray, " rows"], place: Float[np.ndarray, "rows z"]) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the first later one that is about as near as any, and its distance."""
    later = np.arange(len(time))[:, None] + np.arange(1, _AHEAD + 1)
    later = np.minimum(later, len(time) - 1)
    distance = np.where(time[later] > time[:, None], np.linalg.norm(place[later] - place[:, None], axis=-1), np.inf)
    least = distance.min(1, keepdims=True)
    # A still target's nearest report is any of its own, and its next may lie several times as far.
    scatter = 5 * np.quantile(least[np.isfinite(least)], 0.5)
    first = (distance <= np.maximum(1.5 * least, scatter)).argmax(1)
    rows = np.arange(len(time))
    return later[rows, first], distance[rows, first]
