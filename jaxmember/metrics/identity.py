"""Whether tracks keep to their targets: id switches, fragmentation and OSPA(2) (Beard et al. 2020)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from jaxmember.metrics.alignment import Targets
from jaxmember.metrics.boxes import overlaps
from jaxmember.metrics.clear import Accuracy, HitTally
from jaxmember.metrics.sets import check_pairs, match


class Identity(NamedTuple):
    id_switches: int
    """How often a target's track differs from the last one it had."""
    fragmentations: int
    """How often a target is tracked again after having been lost."""
    ospa2: float
    """OSPA between whole tracks and whole true paths."""


def follow_identities(
    tracks: Targets, truth: Targets, cutoff: float, order: float, by_overlap: bool
) -> tuple[Identity, Accuracy]:
    assert tracks.ids is not None and truth.ids is not None  # noqa: PT018
    counts = tracks.ids.max(initial=-1) + 1, truth.ids.max(initial=-1) + 1
    check_pairs(*counts)
    paths, hits = PathTally(*counts, cutoff, order), HitTally(*counts)
    for ours, theirs in zip(tracks.rows, truth.rows, strict=True):
        ids = tracks.ids[ours], truth.ids[theirs]
        shape = len(ids[0]), len(ids[1])
        distance = cdist(tracks.points[ours], truth.points[theirs]) if all(shape) else np.zeros(shape)
        paths.add(*ids, distance)
        if by_overlap:
            hits.add_boxes(*ids, overlaps(tracks.boxes(ours), truth.boxes(theirs)))
        else:
            hits.add_points(*ids, distance, cutoff, order)
    identity = Identity(hits.switches, hits.fragmentations, paths.ospa2())
    return identity, hits.accuracy("overlap" if by_overlap else "distance")


class PathTally:
    """The distances between whole tracks and whole true paths, which are numbered from 0."""

    def __init__(self, tracks: int, targets: int, cutoff: float, order: float) -> None:
        self.cutoff, self.order = cutoff, order
        self.track_life, self.target_life = np.zeros(tracks), np.zeros(targets)
        self.shared_life, self.shared_cost = np.zeros((2, tracks, targets))

    def add(
        self,
        tracks: Int[np.ndarray, " n"],
        targets: Int[np.ndarray, " m"],
        distance: Float[np.ndarray, "n m"],
    ) -> None:
        self.track_life[tracks] += 1
        self.target_life[targets] += 1
        self.shared_life[tracks[:, None], targets] += 1
        self.shared_cost[tracks[:, None], targets] += np.minimum(distance, self.cutoff) ** self.order

    def ospa2(self) -> float:
        # Two paths are as far apart as their mean cost over the times at which either exists.
        either = self.track_life[:, None] + self.target_life - self.shared_life
        cost = self.shared_cost + self.cutoff**self.order * (either - self.shared_life)
        scored = np.ix_(self.track_life > 0, self.target_life > 0)
        distance = (cost[scored] / either[scored]) ** (1 / self.order)
        return match(distance, self.cutoff, self.order).ospa(self.cutoff, self.order)
