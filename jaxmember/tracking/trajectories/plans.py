"""From the paths of one pass to the plan of the next."""

from __future__ import annotations

import numpy as np

from jaxmember.filters.claims import Claims
from jaxmember.tracking.logs.smoothing import steps_of
from jaxmember.tracking.trajectories.association import Plan
from jaxmember.tracking.trajectories.beginnings import Beginnings, arrival_densities
from jaxmember.tracking.trajectories.hindsight import Hindsight
from jaxmember.tracking.trajectories.lifetimes import Lifetimes
from jaxmember.tracking.trajectories.likelihood import Likelihood
from jaxmember.tracking.trajectories.links import relink
from jaxmember.tracking.trajectories.paths import Gaussians, Indices, Paths, Starts, counted_off, join, take
from jaxmember.tracking.trajectories.recollection import recollect
from jaxmember.tracking.trajectories.scene import Scene

LEAD = 10
"""Scans before a component's first in which its target is looked for. As many after it may be the true first."""
_VAGUE = 9.0
"""A prior with this many times the variance counts as flat."""
_LEAST_EXISTENCE = 0.02
_LEAD_ODDS, _TAIL_ODDS = -4.0, -12.0
"""Log odds with which added rows compete for detections, before anything is known of them."""


def first_plan(scene: Scene, paths: Paths) -> tuple[Plan, Starts]:
    """The filter's components, each with rows before its first and after its last."""
    life = Lifetimes.of(paths)
    seen = Hindsight.of(scene, paths, life.goes_on)
    at_first = take(seen.smoothed, paths.first)
    flat = at_first._replace(covariance=1e4 * at_first.covariance)
    future = Likelihood.between(seen.predicted(paths, flat), seen.smoothed)
    lead, starts = _lead(scene, paths, seen, take(future, paths.first))
    plan = join(lead, _plan(paths, life, seen.later(paths, future)), _tail(scene, paths, life))
    return take(plan, np.lexsort((plan.scan, plan.path))), starts


def next_plan(scene: Scene, paths: Paths, claims: Claims, starts: Starts, weigh_births: bool) -> tuple[Plan, Starts]:
    """Join and swap the paths, settle where each begins, and drop those that hold no target."""
    life = Lifetimes.of(paths)
    seen, predicted, future = _look_ahead(scene, paths, life, starts)
    if weigh_births:
        early = np.flatnonzero(paths.scan - paths.scan[paths.first][paths.rank] <= 2 * LEAD)
        ahead, space = take(future, early), scene.model.motion.dimensions
        spread = starts.spread[paths.path[early]] + _VAGUE * seen.smoothed.covariance[early, :space, :space]
        own = ahead.own_log_mean(take(predicted, early))
        ways = Beginnings.of(scene, paths.scan[early], paths.first[early], spread, ahead, life.log_future[early] - own)
        log_birth = np.full(len(paths.path), -np.inf)
        log_birth[early] = ways.log_total - own
        paths = paths._replace(log_birth=log_birth)
        life = Lifetimes.of(paths)
    linked, old_row = relink(scene, paths, life, predicted, future, recollect(scene, paths, claims))
    life, later = take(life, old_row), take(seen.later(paths, future), old_row)
    if len(changed := _changed_rows(paths, linked, old_row)):
        part = take(linked, changed)
        new_life = Lifetimes.of(part)
        seen, _, future = _look_ahead(scene, part, new_life, starts)
        for whole, new in zip((*life, *later), (*new_life, *seen.later(part, future)), strict=True):
            whole[changed] = new
    plan = _plan(linked, life, later)
    kept = np.maximum.reduceat(life.existence, np.flatnonzero(linked.first))[linked.rank] > _LEAST_EXISTENCE
    if not weigh_births:
        return take(plan, kept), starts

    # Each path now begins at the median of its beginnings, and that one carries the weight of them all.
    born = np.minimum(linked.accumulate(np.add, np.exp(life.begins)), 1.0)
    first = np.flatnonzero((born >= 0.5) & (linked.first | (np.roll(born, 1) < 0.5)))
    way = take(ways, np.searchsorted(early, old_row[first]))
    log_birth = np.full(len(born), -np.inf)
    log_birth[first] = way.log_odds + way.log_total - way.log_weight - life.begins[first]
    by_path = np.minimum(np.searchsorted(linked.path[first], np.arange(len(starts.kind))), len(first) - 1)
    return take(plan._replace(log_birth=log_birth, born=born), kept & (born >= 0.5)), take(way.starts, by_path)


def _look_ahead(scene: Scene, paths: Paths, life: Lifetimes, starts: Starts) -> tuple[Hindsight, Gaussians, Likelihood]:
    """Also each row's state given the earlier scans, and the likelihood of its own and the later ones."""
    seen = Hindsight.of(scene, paths, life.goes_on)
    predicted = seen.predicted(paths, starts.state)
    return seen, predicted, Likelihood.between(predicted, seen.smoothed)


def _changed_rows(old: Paths, new: Paths, old_row: Indices) -> Indices:
    """All the rows of the paths that a join or a swap touched."""
    differs = (old.path[old_row] != new.path) | (old.last[old_row] != new.last)
    return np.flatnonzero(np.isin(new.path, new.path[differs]))


def _plan(paths: Paths, life: Lifetimes, later: Likelihood) -> Plan:
    log_odds = life.log_odds - paths.log_evidence
    return Plan(paths.path, paths.scan, later, log_odds, life.existence, paths.log_birth, paths.born)


def _added(path: np.ndarray, scan: np.ndarray, later: Likelihood, log_odds: float) -> Plan:
    ones = np.ones(len(path))
    return Plan(path, scan, later, log_odds * ones, 0 * ones, -np.inf * ones, ones)


def _lead(scene: Scene, paths: Paths, seen: Hindsight, future: Likelihood) -> tuple[Plan, Starts]:
    """The rows before each path's first, and a vague start for the earliest of them."""
    model, space, first = scene.model, scene.model.motion.dimensions, np.flatnonzero(paths.first)
    begin, time, settled = paths.scan[first], np.cumsum(scene.dt), seen.smoothed.covariance[first]
    position, velocity = slice(space), slice(space, 2 * space)

    def rewound(path: np.ndarray, scan: np.ndarray) -> np.ndarray:
        mean = future.centre[path]
        mean[:, position] -= (time[begin[path]] - time[scan])[:, None] * mean[:, velocity]
        return scene.shifted(mean, begin[path], scan)

    # A row that the target would hardly outlast is no place to look.
    outlasted = np.searchsorted(-np.cumsum(scene.log_survival), -np.cumsum(scene.log_survival)[begin] - 5)
    earliest = np.maximum(begin - LEAD, outlasted)
    path, back = counted_off(begin - earliest)
    scan = begin[path] - back - 1
    centre = rewound(path, scan)
    # Nothing is known of the scans between, so one long step leads from each row to the path's first.
    steps = steps_of(model, centre, settled[path], time[begin[path]] - time[scan], seen.modes[first[path]])
    steps = steps._replace(moved=scene.shifted(steps.moved, scan, begin[path]))
    lead = _added(path, scan, take(future, path).before(steps, centre, centre), _LEAD_ODDS)
    lead.log_birth[scan == earliest[path]] = 0.0

    mean, span = rewound(np.arange(len(first)), earliest), time[begin] - time[earliest]
    known = np.diagonal(settled, axis1=1, axis2=2)
    variance = known + np.diagonal(steps_of(model, mean, settled, span, seen.modes[first]).noise, axis1=1, axis2=2)
    variance[:, position] += span[:, None] ** 2 * known[:, velocity]
    covariance = paths.state.covariance[first] + _VAGUE * variance[:, :, None] * np.eye(mean.shape[1])
    spread = _VAGUE * paths.state.covariance[first, position, position]
    covariance[:, position, position] += spread
    size = model.motion.state_size
    mean[:, size:], covariance[:, size:, size:] = 0.0, np.diag(scene.error_std**2)
    kind = np.tile(np.eye(1, len(model.sensors) + 1), (len(first), 1))
    if any(sensor.false_objects for sensor in model.sensors):
        kind = arrival_densities(scene, begin, np.ones(len(first), bool), future.centre)
        kind[:, 0] += kind.sum(1) * bool(model.gaussian_births)
        kind /= kind.sum(1, keepdims=True)
    return lead, Starts(Gaussians(mean, covariance), kind, spread)


def _tail(scene: Scene, paths: Paths, life: Lifetimes) -> Plan:
    """Rows in which a lost target coasts on, for twice as long again as the filter took to give it up."""
    last = np.flatnonzero(paths.last)
    fading = np.bincount(paths.rank, life.log_odds < 0).astype(int)
    was_there = np.bincount(paths.rank, life.log_odds >= 0) > 0
    path, ahead = counted_off(np.minimum(2 * (fading + 1) * was_there, len(scene.scans) - 1 - paths.scan[last]))
    mean, covariance = take(paths.state, last[path])
    return _added(path, paths.scan[last[path]] + ahead + 1, Likelihood(0 * covariance, 0 * mean, mean), _TAIL_ODDS)
