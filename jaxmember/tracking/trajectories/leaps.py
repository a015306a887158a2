"""Pieces of one target between which it did what the motion model rules out, as when a stale fix catches up.

In a leap the velocity is drawn anew, as at a birth. How often that happens is estimated from the log itself, so
a model that fits the log leads to none.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool
from scipy.special import expit

from jaxmember.tracking.small_matrices import Numbers, times, whitening
from jaxmember.tracking.trajectories.beginnings import arrival_densities
from jaxmember.tracking.trajectories.lifetimes import Lifetimes
from jaxmember.tracking.trajectories.links import LEAST_GAIN, may_go_on, neighbours
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Paths
from jaxmember.tracking.trajectories.recollection import Recollection
from jaxmember.tracking.trajectories.scene import Scene


def find_leaps(
    scene: Scene,
    paths: Paths,
    life: Lifetimes,
    smoothed: Gaussians,
    detected: Bool[np.ndarray, " rows"],
    marks: Sequence[Recollection],
) -> tuple[Indices, Indices]:
    """Pairs of rows at one scan: of a path that is detected no more, and the first detection of its sequel."""
    birth, space, rows = scene.model.detection_birth, scene.model.motion.dimensions, np.arange(len(detected))
    if birth is None or scene.model.gaussian_births:
        return rows[:0], rows[:0]
    latest = paths.accumulate(np.maximum, np.where(detected, rows, -1))
    lost = (latest >= 0) & ~paths.accumulate(np.maximum, detected, backwards=True)
    new = detected & (paths.accumulate(np.add, detected.astype(int)) == 1)
    place, spread = smoothed.mean[:, :space], smoothed.covariance[:, :space, :space]
    past, rest = neighbours(paths, place[latest], place, lost & may_go_on(scene, paths, life), new)

    time, velocity_variance = np.cumsum(scene.dt), np.eye(space) * np.asarray(birth.velocity_std) ** 2
    silence = time[paths.scan[rest]] - time[paths.scan[latest[past]]]
    reach = spread[latest[past]] + spread[rest] + silence[:, None, None] ** 2 * velocity_variance
    whitener, half_log_determinant = whitening(reach)
    distance = (times(whitener, place[rest] - place[latest[past]]) ** 2).sum(1)
    as_leap = life.log_past[past] - half_log_determinant - (distance + space * np.log(2 * np.pi)) / 2
    arrivals = arrival_densities(scene, paths.scan[rest], np.ones(len(rest), bool), smoothed.mean[rest])
    log_ratio = as_leap - np.log(arrivals.sum(1) * scene.caution) + sum(mark.fit(past, rest) for mark in marks)

    chosen = _one_to_one(paths.path[past], paths.path[rest], log_ratio)
    chosen = chosen[log_ratio[chosen] + _log_chance(log_ratio[chosen], int(detected.sum())) > LEAST_GAIN]
    return past[chosen], rest[chosen]


def _one_to_one(early: Indices, late: Indices, worth: Numbers) -> Indices:
    """The pairs that are left if the best choose first."""
    ended, begun, chosen = set[int](), set[int](), []
    for pair in np.argsort(-worth):
        if early[pair] not in ended and late[pair] not in begun:
            ended.add(early[pair])
            begun.add(late[pair])
            chosen.append(pair)
    return np.array(chosen, int)


def _log_chance(log_ratio: Numbers, detections: int) -> float:
    """Of a leap after a detection, by expectation maximisation. One pair may be a coincidence, and is not counted."""
    count = float(len(log_ratio))
    for _ in range(50):
        if count <= 1:
            return -np.inf
        log_chance = float(np.log((count - 1) / detections))
        count = expit(log_ratio + log_chance).sum()
    return log_chance
