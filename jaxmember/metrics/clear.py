"""Counting hits and changes of track: CLEAR MOT (Bernardin and Stiefelhagen 2008) and IDF1 (Ristani et al. 2016)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from jaxmember.metrics.boxes import LEAST_OVERLAP, match_boxes
from jaxmember.metrics.sets import match

Tracks = Int[np.ndarray, " n"]
Targets = Int[np.ndarray, " m"]

_LASTING = 1000.0
"""TrackEval's bonus for a pair of the frame before, which outweighs any overlap."""


class Accuracy(NamedTuple):
    idf1: float
    """The share of all rows that are right, if each target is given one track for its whole life."""
    mota: float
    """1 - (misses + false positives + id switches) / the truth's rows."""
    misses: int
    false_positives: int
    matched_by: str
    """Either "overlap" or "distance"."""


class HitTally:
    """Takes the scored times in order. Tracks and targets are numbered from 0."""

    def __init__(self, tracks: int, targets: int) -> None:
        self.track_rows = self.target_rows = self.hits = self.switches = self.fragmentations = 0
        self.last_track = np.full(targets, -1)
        self.lost = np.zeros(targets, bool)
        self.times_near = np.zeros((tracks, targets), np.int32)

    def add_points(
        self, tracks: Tracks, targets: Targets, distance: Float[np.ndarray, "n m"], cutoff: float, order: float
    ) -> None:
        """A pair lasts while it is within the cutoff, so a near pass is no switch."""
        lasts = (tracks[:, None] == self.last_track[targets]) & (distance < cutoff)
        spoken_for = lasts.any(axis=1, keepdims=True) | lasts.any(axis=0)
        pairs = match(np.where(spoken_for & ~lasts, np.inf, distance), cutoff, order)
        self._count(tracks, targets, distance < cutoff)
        self._follow(tracks[pairs.estimate], targets[pairs.truth], sought=targets)

    def add_boxes(self, tracks: Tracks, targets: Targets, overlap: Float[np.ndarray, "n m"]) -> None:
        """As in TrackEval, a target is lost also while the truth lacks it, but not in a frame with an empty side."""
        self._count(tracks, targets, overlap >= LEAST_OVERLAP)
        if overlap.size:
            were_paired = (tracks[:, None] == self.last_track[targets]) & ~self.lost[targets]
            track, target = match_boxes(overlap, _LASTING * were_paired)
            self._follow(tracks[track], targets[target], sought=slice(None))

    def accuracy(self, matched_by: str) -> Accuracy:
        near = self.times_near[np.ix_(self.times_near.any(axis=1), self.times_near.any(axis=0))]
        idf1 = 2 * int(near[linear_sum_assignment(-near)].sum()) / max(self.track_rows + self.target_rows, 1)
        false_positives = self.track_rows - self.hits
        mota = (self.hits - false_positives - self.switches) / max(self.target_rows, 1)
        return Accuracy(idf1, mota, self.target_rows - self.hits, false_positives, matched_by)

    def _count(self, tracks: Tracks, targets: Targets, near: Bool[np.ndarray, "n m"]) -> None:
        self.track_rows += len(tracks)
        self.target_rows += len(targets)
        self.times_near[tracks[:, None], targets] += near

    def _follow(self, by: Int[np.ndarray, " hits"], found: Int[np.ndarray, " hits"], sought: Targets | slice) -> None:
        had_track = self.last_track[found] >= 0
        self.hits += len(found)
        self.switches += int(np.count_nonzero(had_track & (self.last_track[found] != by)))
        self.fragmentations += int(np.count_nonzero(had_track & self.lost[found]))
        self.lost[sought] = True
        self.lost[found] = False
        self.last_track[found] = by
