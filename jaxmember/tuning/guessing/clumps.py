"""Noticing that each target gives a sensor many returns, and that sensor's rough numbers."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxmember.models.columns import wrapped
from jaxmember.models.model import Model
from jaxmember.models.parts.many_returns import SIGMAS, ManyReturns
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.places import Sightings, clump_marks, sightings, with_only
from jaxmember.tuning.guessing.sensor_guess import Guess, _interval, rounded
from jaxmember.tuning.guessing.velocities import guess_any_sensor

_FEWEST = 4
"""Returns in a clump that may be a target's."""
_MOST_ROWS = 20_000
_MEMORY = 30
"""In looks."""


def guess_sensors(outline: Model, scans: Scans, shifted: Float[np.ndarray, "scans space"]) -> list[Guess]:
    """Of those that ever looked. `shifted` is how far all targets had been shifted by each scan."""
    is_busy = scans.mask.sum((0, 2)) >= _FEWEST * np.maximum(scans.mask.any(2).sum(0), 1)
    seen, guesses = sightings(outline, scans) if is_busy.any() else {}, []
    for index, sensor in enumerate(outline.sensors):
        if index in seen and is_busy[index] and (gap := _gap(seen[index])):
            guesses.append(_guess_from_clumps(sensor, scans, index, seen[index], gap, shifted))
        elif scans.looked[:, index].any():
            guesses.append(guess_any_sensor(sensor, scans, index, shifted))
    return guesses


def _gap(seen: Sightings) -> float | None:
    """A distance that links the returns of one target, or None if the detections do not come in clumps."""
    look, place = np.unique(seen.scan[:_MOST_ROWS], return_inverse=True)[1], seen.place[:_MOST_ROWS, :2]
    nearest = np.ravel(KDTree(rows := _apart(place, look)).query(rows, [2], distance_upper_bound=np.ptp(place) + 1)[0])
    nearest = nearest[np.isfinite(nearest) & (nearest > 0)]
    # Where most returns are clutter, only the closest neighbours are on one target.
    for gap in 5 * np.quantile(nearest, [0.5, 0.3, 0.15, 0.07]) if len(nearest) else ():
        clump, wider = _linked(place, look, gap), _linked(place, look, 2 * gap)
        count, big = np.bincount(clump)[clump], np.bincount(clump)[clump] >= _FEWEST
        # Chance groups grow fast with the gap. So do targets that touch, but some must stand alone.
        if big.mean() < 0.15 or np.mean(np.bincount(wider)[wider][big] < 1.3 * count[big]) < 0.35:
            continue
        marks = clump_marks(place, clump, clump.max() + 1)[clump[big]]
        size = SIGMAS * np.sqrt(np.median((marks[:, 1] + marks[:, 3]) / (marks[:, 0] - 1)) / 2)
        if size < np.ptp(place, axis=0).max() / 5 and _are_redrawn(place[big], look[big], clump[big], size):
            return rounded(_settled(place, look, gap))
    return None


def _settled(place: Float[np.ndarray, "rows 2"], look: Int[np.ndarray, " rows"], gap: float) -> float:
    """Wider, for as long as that still joins the pieces of clumps and has not begun to join whole ones."""
    gaps = gap * 2 ** (np.arange(7) / 2)
    log_counts = np.array([np.log(np.bincount(clump := _linked(place, look, one))[clump]).mean() for one in gaps])
    growth = log_counts[2:] - log_counts[:-2]
    return gaps[np.argmax((growth < 0.06) | (np.diff(growth, append=np.inf) > 0))]


def _apart(place: Float[np.ndarray, "rows 2"], look: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "rows 3"]:
    """Points of different looks are farther apart than any of one look."""
    return np.column_stack([place, look * 100 * (np.ptp(place) + 1)])


def _linked(place: Float[np.ndarray, "rows 2"], look: Int[np.ndarray, " rows"], gap: float) -> Int[np.ndarray, " rows"]:
    tree = KDTree(_apart(place, look))
    return connected_components(tree.sparse_distance_matrix(tree, gap, output_type="coo_matrix"), directed=False)[1]


def _are_redrawn(place: Float[np.ndarray, "rows 2"], look: np.ndarray, clump: np.ndarray, size: float) -> bool:
    """Whether clumps recur, but not their pattern. Point targets that travel together keep theirs."""
    members = np.split(np.argsort(clump, kind="stable"), np.flatnonzero(np.diff(np.sort(clump))) + 1)[:500]
    centres, looks = np.array([place[rows].mean(0) for rows in members]), look[[rows[0] for rows in members]]
    distance = np.where(looks == looks[:, None] + 1, np.linalg.norm(centres - centres[:, None], axis=-1), np.inf)
    ratios = []
    for now in np.flatnonzero(distance.min(1) < 3 * size):
        own, later = (place[members[one]] - centres[one] for one in (now, distance[now].argmin()))
        ratios.append(np.median(KDTree(later).query(own)[0]) / (np.median(KDTree(own).query(own, [2])[0]) + 1e-12))
    return len(ratios) >= max(len(members) / 2, 5) and bool(np.median(ratios) > 0.7)


def _guess_from_clumps(
    sensor: Sensor, scans: Scans, index: int, seen: Sightings, gap: float, shifted: Float[np.ndarray, "scans space"]
) -> Guess:
    """The centres of the larger clumps stand for detections."""
    clump, size = _linked(seen.place[:, :2], seen.scan, gap), len(sensor.columns)
    count, xx, _, yy = clump_marks(seen.place, clump, clump.max() + 1).T
    typical = np.median(count[clump][count[clump] >= _FEWEST])
    big, first = count >= max(typical / 3, 2), np.unique(clump, return_index=True)[1]
    z = scans.measurements[seen.scan, index, seen.slot, :size]
    offset = np.nan_to_num(wrapped(z - z[first][clump], sensor.periods))
    centres = z[first] + np.column_stack([np.bincount(clump, values) / count for values in offset.T])
    measurements, mask = scans.measurements.copy(), scans.mask.copy()
    mask[:, index], slots = False, (seen.scan[first][big], index, seen.slot[first][big])
    mask[slots], measurements[*slots, :size] = True, centres[big]
    guess = guess_any_sensor(sensor, with_only(scans.replace(measurements=measurements), mask), index, shifted)

    part = ManyReturns(
        count=count[big].mean(),
        size=SIGMAS * np.sqrt(np.median((xx + yy)[big] / (count[big] - 1)) / 2),
        gap=gap,
        clutter_count=max(np.append(count[~big], 1).mean(), 1.1),
        duration=_MEMORY * guess.period,
    )
    region = {
        name: (-np.pi, np.pi) if period else _holding(guess.sensor.region[name], values)
        for name, period, values in zip(sensor.columns, sensor.periods, z.T, strict=True)
    }
    clutter_rate = guess.sensor.clutter_rate + (~big).sum() / scans.looked[:, index].sum()
    return guess._replace(sensor=guess.sensor.replace(many_returns=part, region=region, clutter_rate=clutter_rate))


def _holding(bounds: Float[np.ndarray, " 2"], values: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    low, high = _interval(np.append(values[~np.isnan(values)], bounds))
    return low, high
