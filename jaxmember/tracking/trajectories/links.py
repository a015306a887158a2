"""Joining the pieces of one target, and undoing swaps: which past belongs with which future."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxmember.tracking.small_matrices import Numbers, Vectors
from jaxmember.tracking.trajectories.lifetimes import Lifetimes
from jaxmember.tracking.trajectories.likelihood import Likelihood
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Paths, take
from jaxmember.tracking.trajectories.recollection import Recollection
from jaxmember.tracking.trajectories.scene import Scene

LEAST_GAIN = 0.5
_NEIGHBOURS, _NEIGHBOURS_TO_SWAP = 6, 3
_HOPELESS = -30.0
"""A past or a future that keeps less of its path's weight than this is not tried."""
_SEEN = 3.0
"""A future with less weight than this holds too little to say whose it is."""
_GATE = 25.0
_APART = 10
"""Detections between two changes to one path in one round. Each is weighed as if it were the only one."""


def relink(
    scene: Scene, paths: Paths, life: Lifetimes, predicted: Gaussians, future: Likelihood, marks: Sequence[Recollection]
) -> tuple[Paths, Indices]:
    """The paths after every join and swap that raises their weight, and the old place of each of their rows."""
    space, variance = scene.model.motion.dimensions, np.diagonal(predicted.covariance, axis1=1, axis2=2)
    variance = variance[:, :space].sum(1)

    def fit(past: Indices, rest: Indices) -> Numbers:
        """How much likelier the scans from `rest` on are after the rows before `past` than after their own."""
        later = take(future, rest)
        of_states = later.log_mean(take(predicted, past)) - later.own_log_mean(take(predicted, rest))
        return sum((mark.fit(past, rest) for mark in marks), of_states)

    def near(pasts: Bool[np.ndarray, " rows"], rests: Bool[np.ndarray, " rows"], count: int) -> tuple[Indices, Indices]:
        past, rest = neighbours(paths, predicted.mean[:, :space], future.centre[:, :space], pasts, rests, count)
        gap = predicted.mean[past, :space] - future.centre[rest, :space]
        close = (gap**2).sum(1) < _GATE * (variance[past] + variance[rest])
        return past[close], rest[close]

    log_future, is_seen_again = life.log_future - life.log_total, life.log_future > _SEEN
    past, rest = near(may_go_on(scene, paths, life), is_seen_again & (log_future > _HOPELESS), _NEIGHBOURS)
    join_fit = fit(past, rest)
    gain = life.log_past[past] + log_future[rest] + join_fit
    present = (life.log_odds > 0) & ~paths.first & is_seen_again
    one, other = near(present, present, _NEIGHBOURS_TO_SWAP)
    fits = np.stack([fit(one, other), fit(other, one)])
    # Both paths hold a target on either side, so their own weights cancel.
    swap_gain = np.where(np.roll(present, 1)[one] & np.roll(present, 1)[other], fits.sum(0), -np.inf)

    links = _Links(paths)
    for index in _best_first(gain):
        links.join(past[index], rest[index], join_fit[index])
    for index in _best_first(swap_gain):
        links.swap(one[index], other[index], *fits[:, index])
    return links.followed()


class _Links:
    """Each row's predecessor, as joins and swaps change them."""

    def __init__(self, paths: Paths) -> None:
        self.paths, self._cuts = paths, defaultdict[int, list[int]](list)
        self._before = np.where(paths.first, -1, np.arange(len(paths.path)) - 1)
        self._detections = np.cumsum(paths.log_evidence > 0)
        self._fit = np.zeros(len(paths.path))
        self._since: dict[int, int] = {}
        self._until: dict[int, int] = {}

    def join(self, past: int, rest: int, fit: float) -> None:
        early, late, scan = self.paths.path[past], self.paths.path[rest], self.paths.scan[rest]
        if (
            early not in self._until
            and late not in self._since
            and self._holds(early, scan)
            and self._holds(late, scan)
        ):
            self._until[early] = self._since[late] = scan
            self._before[past] = -1
            self._link(past, rest, fit)

    def swap(self, one: int, other: int, fit: float, other_fit: float) -> None:
        if self._is_free(one) and self._is_free(other):
            self._link(one, other, fit)
            self._link(other, one, other_fit)

    def followed(self) -> tuple[Paths, Indices]:
        """Each chain of rows takes the number of the path that it starts with. What joins cut off is dropped."""
        paths, rows = self.paths, np.flatnonzero(self._before >= 0)
        graph = coo_array((np.ones(len(rows)), (rows, self._before[rows])), shape=(len(paths.path),) * 2)
        count, chain = connected_components(graph, directed=False)
        heads = paths.first & ~np.isin(paths.path, list(self._since))
        number = np.full(count, -1)
        number[chain[heads]] = paths.path[heads]
        moved = number[chain] != paths.path
        paths = paths._replace(
            path=number[chain],
            log_evidence=paths.log_evidence + self._fit,
            log_birth=np.where(moved, -np.inf, paths.log_birth),
            born=np.where(moved, 1.0, paths.born),
        )
        order = np.lexsort((paths.scan, paths.path))
        order = order[paths.path[order] >= 0]
        return take(paths, order), order

    def _holds(self, path: int, scan: int) -> bool:
        return self._since.get(path, -1) < scan < self._until.get(path, scan + 1)

    def _is_free(self, row: int) -> bool:
        """Whether the row is still its path's, and far enough from this round's other changes."""
        path, cuts = self.paths.path[row], self._cuts[self.paths.path[row]]
        is_apart = all(abs(self._detections[row] - self._detections[cut]) > _APART for cut in cuts)
        return is_apart and self._holds(path, self.paths.scan[row])

    def _link(self, past: int, rest: int, fit: float) -> None:
        self._before[rest], self._fit[rest] = past - 1, fit
        for row in (past, rest):
            self._cuts[self.paths.path[row]].append(row)


def may_go_on(scene: Scene, paths: Paths, life: Lifetimes) -> Bool[np.ndarray, " rows"]:
    """Whether the rows before each could be the past of another path's future."""
    return (life.log_past > _HOPELESS) & ~_has_left(scene, paths)


def _has_left(scene: Scene, paths: Paths) -> Bool[np.ndarray, " rows"]:
    """Whether `max_speed_out_of_view` said that the target was gone, at some row since it was last seen."""
    is_gone = ~scene.passes(scene.filter.on_leaving, paths.scan, paths.state)
    rows = np.arange(len(is_gone))
    gone, seen = (np.maximum.accumulate(rows * when) for when in (is_gone, paths.first | (paths.log_evidence > _SEEN)))
    return np.roll(gone > seen, 1)


def _best_first(gain: Numbers) -> Indices:
    return np.argsort(-gain)[: np.count_nonzero(gain > LEAST_GAIN)]


def _alike(paths: Paths, past: Indices, rest: Indices) -> Bool[np.ndarray, " pairs"]:
    """A target is not a false object later, nor of another class."""
    end, sure = np.flatnonzero(paths.last)[paths.rank[rest]], paths.surely_real
    alike = np.abs(np.maximum(paths.real, sure)[past] - np.maximum(paths.real[end], sure[rest])) < 0.9
    return alike & ((paths.classes[past] * paths.classes[end]).sum(1) > 0.05) if paths.classes.size else alike


def neighbours(
    paths: Paths, expected: Vectors, found: Vectors, pasts: np.ndarray, rests: np.ndarray, count: int = _NEIGHBOURS
) -> tuple[Indices, Indices]:
    """For each row of `rests`, the nearest rows of `pasts` at the same scan, of other paths of the same kind."""
    pasts, rests = np.flatnonzero(pasts), np.flatnonzero(rests)
    if not len(pasts) or not len(rests):
        return pasts[:0], rests[:0]
    rests = rests[np.argsort(paths.scan[rests], kind="stable")]  # so that the search stays in the cache
    reach = 4 * max(np.abs(expected[pasts]).max(), np.abs(found[rests]).max(), 1.0)
    tree = KDTree(np.column_stack([2 * reach * paths.scan[pasts], expected[pasts]]))
    distance, nearest = tree.query(
        np.column_stack([2 * reach * paths.scan[rests], found[rests]]), count, distance_upper_bound=reach
    )
    within = np.isfinite(distance)
    past, rest = pasts[np.asarray(nearest)[within]], rests[np.nonzero(within)[0]]
    possible = (paths.path[past] != paths.path[rest]) & _alike(paths, past, rest)
    return past[possible], rest[possible]
