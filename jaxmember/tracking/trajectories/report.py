"""From the paths of the last pass to tracks."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from jaxmember.filters.claims import Claims
from jaxmember.tracking.assignments import Assignments
from jaxmember.tracking.lineage import with_lineage
from jaxmember.tracking.logs.smoothing import with_next_row
from jaxmember.tracking.result import Tracks
from jaxmember.tracking.running.origin import as_state
from jaxmember.tracking.small_matrices import Numbers
from jaxmember.tracking.trajectories.hindsight import Hindsight
from jaxmember.tracking.trajectories.leaps import find_leaps
from jaxmember.tracking.trajectories.lifetimes import Lifetimes
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Paths
from jaxmember.tracking.trajectories.recollection import recollect
from jaxmember.tracking.trajectories.returns import find_returns
from jaxmember.tracking.trajectories.scene import Scene


def report(scene: Scene, paths: Paths, claims: Claims, empty: Tracks, origin: Float[np.ndarray, " 3"]) -> Tracks:
    """`empty` has all that does not depend on the rows. The labels of the `claims` are rows of the paths."""
    life, motion, size = Lifetimes.of(paths), scene.model.motion, scene.model.motion.state_size
    seen = Hindsight.of(scene, paths, life.goes_on)
    mean, covariance = seen.smoothed.mean[:, :size], seen.smoothed.covariance[:, :size, :size]
    lag = with_next_row(seen.gain, seen.smoothed.covariance)[:, :size, :size]
    existence = life.existence * paths.born * _real(scene, paths, life)
    made = claims.if_target * (claims.label >= 0)
    likely = existence > scene.filter.report_threshold
    detected = likely & (np.bincount(claims.label[made > 0.5], minlength=len(existence)) > 0)
    reported = likely & _may_report(scene, paths, seen.smoothed, detected)

    target = np.arange(paths.path[-1] + 1)
    recalled = recollect(scene, paths, claims)
    leaps = find_leaps(scene, paths, life, seen.smoothed, detected, recalled)
    sequels = find_returns(paths, recalled, detected, leaps)
    for past, rest in sorted(zip(*sequels, strict=True), key=lambda pair: paths.scan[pair[1]]):
        early, late = paths.path[past - 1], paths.path[rest]
        target[late], lag[past - 1] = target[early], 0.0
        reported[past : np.searchsorted(paths.path, early, "right")] = False
        reported[np.searchsorted(paths.path, late) : rest] = False

    rows = np.flatnonzero(reported)
    rows = rows[np.lexsort((mean[rows, 0], paths.scan[rows]))]
    track = _ids(target[paths.path], rows)
    rows = rows[np.lexsort((track[rows], paths.scan[rows]))]
    chance = existence[claims.label] * made
    given = np.where(chance > 0.5, track[claims.label], 0)
    dtype, classes = empty.covariance.dtype, paths.classes[paths.last][paths.rank[rows]]
    lines = dataclasses.replace(
        empty,
        scan=paths.scan[rows],
        track=track[rows],
        existence=existence[rows].astype(dtype),
        mean=mean[rows] + as_state(origin, motion),
        covariance=covariance[rows].astype(dtype),
        mode_probability=seen.modes[rows].astype(dtype) if empty.mode_names else None,
        class_probability=classes.astype(dtype) if empty.class_names else None,
        assignments=Assignments(given, np.where(given > 0, chance, np.nan)),
        lag_covariance=lag[rows].astype(dtype),
        marks={k: v for one in recalled for k, v in one.part.as_columns(one.reported(rows).astype(dtype)).items()},
    )
    if not motion.divisions:
        return lines
    mean, covariance = paths.state.mean[rows, :size], paths.state.covariance[rows, :size, :size]
    return with_lineage(
        scene.model, lines, dataclasses.replace(lines, mean=mean, covariance=covariance, poses=scene.poses)
    )


def _may_report(
    scene: Scene, paths: Paths, state: Gaussians, detected: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    was_seen, will_be_seen = (paths.accumulate(np.maximum, detected, backwards) for backwards in (False, True))
    # A target that is detected again has not left, unless it may have been known again by its marks alone.
    stayed = was_seen & will_be_seen & (not any(part.identifies for part in scene.model.memories.values()))
    passes = scene.passes(scene.filter.on_quality, paths.scan, state) & (
        stayed | scene.passes(scene.filter.on_leaving, paths.scan, state)
    )
    if not scene.model.sites and any(part.hides for part in scene.model.parts):
        # A target that can hide or keep silent may have been there for any time before it was first detected.
        passes &= was_seen
    return passes


def _ids(target: Indices, rows: Indices) -> Indices:
    """For every row, from 1 in the order in which the targets appear among the reported `rows`, and else 0."""
    reported, place = np.unique(target[rows], return_index=True)
    ids = np.zeros(target.max() + 1, np.int64)
    ids[reported[np.argsort(place)]] = np.arange(1, len(reported) + 1)
    return ids[target]


def _real(scene: Scene, paths: Paths, life: Lifetimes) -> Numbers:
    """The chance that a path is no false object. That ends sooner than a target does, so the end tells too."""
    if not any(sensor.false_objects for sensor in scene.model.sensors):
        return np.ones(len(paths.path))
    as_target, as_any = np.expm1(scene.log_survival[paths.scan]), np.expm1(np.minimum(paths.log_survival, -1e-9))
    real = paths.real * np.where(paths.last, 1.0, np.roll(as_target / as_any, -1))
    return np.maximum(np.bincount(paths.rank, life.ends * np.minimum(real, 1.0))[paths.rank], paths.surely_real)
