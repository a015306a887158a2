"""Learning where in the world a sensor's detections keep coming from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from jaxmember.compilation import host_program
from jaxmember.errors import warn
from jaxmember.filters.loop import over_scans
from jaxmember.models.model import Model
from jaxmember.models.parts.fixed_clutter import FixedClutter
from jaxmember.models.parts.ignored_areas import IgnoredAreas
from jaxmember.models.scans import Scans, check_log
from jaxmember.models.stacked import StackedModel
from jaxmember.tracking.logs.batch import track
from jaxmember.tracking.places import Sightings, sightings, with_only
from jaxmember.tracking.running.origin import recenter
from jaxmember.tuning.guessing.sensor_guess import rounded

_SPELLS = 12
"""The log is cut into so many. A fixed thing is seen in many of them, and a passing target in one or two."""
_LEAST_SPELLS = 3
_STEADY = 0.75
"""Most of a map must be seen in this share of the spells that have it in view. Otherwise it is slow targets' paths."""
_MOST_ROWS, _MOST_PATCHES, _MOST_LOOKS = 20_000, 1000, 200
_TRAVEL = 8.0
"""A track that spans so many spreads is a moving target's."""


class _Patches(NamedTuple):
    centres: Float[np.ndarray, "patches space"]
    counts: Int[np.ndarray, " patches"]
    spells: Int[np.ndarray, " patches"]
    """In how many each was seen."""
    others: int
    """The detections that stay, but lie in no patch."""


def map_fixed_clutter(model: Model, scans: Scans) -> Model:
    """Learn where land and other fixed things lie. A target that stays still is taken for one of them.

    The log is tracked once, so that the lanes along which targets travel stay off the map.

    Args:
        model: Its sensors that fix a position are mapped, unless their rows are events.
        scans: A log that lasts long enough for the moving targets to pass.

    Returns:
        The model with `fixed_clutter` for each sensor that has any, and a `clutter_rate` of what is left.
    """
    check_log(model, scans)
    found = {index: seen for index, seen in sightings(model, scans).items() if not model.sensors[index].listens}
    spreads = {index: _best_spread(seen.place, _spell(scans, seen.scan)) for index, seen in found.items()}
    if not any(spreads.values()):
        return model
    # With a map, no track would start in a lane that was mapped.
    model = model.replace(sensors=[sensor.replace(fixed_clutter=None) for sensor in model.sensors])
    tracks = track(model.replace(filter_settings=()), scans, density="gaussian", check=False, assignments=True)
    assert tracks.assignments is not None
    names, space = np.unique(tracks.track), model.motion.dimensions
    spans = np.array([np.linalg.norm(np.ptp(tracks.mean[tracks.track == name, :space], axis=0)) for name in names])
    for index, seen in found.items():
        if spread := spreads[index]:
            travels = np.isin(tracks.assignments.track[seen.scan, index, seen.slot], names[spans > _TRAVEL * spread])
            model = _mapped(model, scans, index, spread, _patches(seen, _spell(scans, seen.scan), ~travels, spread))
    return model


def ignoring(model: Model, scans: Scans, areas: IgnoredAreas) -> tuple[Model, Scans]:
    """With the areas for each sensor that fixes a position, and without the detections in them."""
    locates = np.array([sensor.fixes(model.motion.dimensions) == "position" for sensor in model.sensors])
    sensors = [s.replace(ignored_areas=areas) if can else s for s, can in zip(model.sensors, locates, strict=True)]
    model, mask = model.replace(sensors=sensors), scans.mask & ~locates[:, None]
    for index, seen in sightings(model, scans).items():
        mask[seen.scan, index, seen.slot] = True
    if (mask == scans.mask).all():
        units = "longitude and latitude" if model.crs else "the log's own x and y, as the log has no degrees"
        warn(f"No detection lies in the areas to ignore. Their corners were taken for {units}.")
    return model, with_only(scans, mask)


@host_program(2)
def _in_view(model: Model, scans: Scans, index: int) -> Bool[Array, "scans patches"]:
    def one_scan(stacked: StackedModel, _: None, scan: Scans, __: None) -> tuple[None, Array]:
        look = stacked.look_of(index, scan)
        return None, look.clutter_sources[0].rate > 0

    return over_scans(one_scan, model, None, scans, None)[1]


def _spell(scans: Scans, scan: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    return scan * _SPELLS // len(scans)


def _best_spread(place: Float[np.ndarray, "rows space"], spell: Int[np.ndarray, " rows"]) -> float | None:
    """That with which alternate spells best predict each other. None if no map beats an even one."""
    stride = 1 + len(place) // _MOST_ROWS
    place, is_odd = place[::stride], spell[::stride] % 2 == 1
    if min(is_odd.sum(), (~is_odd).sum()) < _SPELLS or not (size := np.ptp(place, axis=0)).all():
        return None
    halves = [(KDTree(place[own]), KDTree(place[~own][:: 1 + len(place) // 2000])) for own in (is_odd, ~is_odd)]

    def gain(spread: float) -> float:
        ratios = []
        for known, tried in halves:
            pairs = tried.sparse_distance_matrix(known, 4 * spread, output_type="ndarray")
            near = np.bincount(pairs["i"], np.exp(-0.5 * (pairs["v"] / spread) ** 2), tried.n)
            ratios.append(near / known.n * np.prod(size / (spread * np.sqrt(2 * np.pi))))
        shares = np.array([[0.1], [0.3], [0.6], [0.9]])
        return float(np.log(1 - shares + shares * np.concatenate(ratios)).sum(1).max())

    most, spread = max((gain(one), one) for one in np.geomspace(1e-3, 3e-2, 11) * size.max())
    return rounded(spread) if most > _SPELLS else None


def _patches(
    seen: Sightings, spell: Int[np.ndarray, " rows"], stays: Bool[np.ndarray, " rows"], spread: float
) -> _Patches:
    """The cells near which detections that stay gather."""
    _, cell, counts = np.unique(np.floor(seen.place / (2 * spread)), axis=0, return_inverse=True, return_counts=True)
    centres = np.column_stack([np.bincount(cell, values) / counts for values in seen.place.T])

    def near(rows: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " cells"]:
        return np.asarray(KDTree(seen.place[rows]).query_ball_point(centres, 3 * spread, p=np.inf, return_length=True))

    by_spell = np.array([near(stays & (spell == one)) for one in range(_SPELLS)])
    staying, by_chance = by_spell.sum(0), stays.sum() * np.minimum(6 * spread / np.ptp(seen.place, axis=0), 1).prod()
    spells = np.count_nonzero(by_spell, axis=0)
    is_fixed = (spells >= _LEAST_SPELLS) & (staying > by_chance + 3 * by_chance**0.5)
    # A track may have slid along a shore, but it then leaves many detections to others.
    is_fixed &= 2 * staying > near(~stays)
    kept = np.argsort(-counts * is_fixed, kind="stable")[: min(is_fixed.sum(), _MOST_PATCHES)]
    digits = 1 - int(np.floor(np.log10(spread)))
    return _Patches(centres[kept].round(digits), counts[kept], spells[kept], (stays & ~np.isin(cell, kept)).sum())


def _mapped(model: Model, scans: Scans, index: int, spread: float, patches: _Patches) -> Model:
    """Each patch's rate is for the looks that had it in view."""

    def having(**fields: object) -> Model:
        sensors = [one.replace(**fields) if at == index else one for at, one in enumerate(model.sensors)]
        return model.replace(sensors=sensors)

    centres, counts, spells, others = patches
    if not len(counts):
        return model
    part, looks = FixedClutter(spread=spread, rates=counts, centres=centres), np.flatnonzero(scans.looked[:, index])
    local_model, some, _ = recenter(having(fixed_clutter=part), scans[looks[:: 1 + len(looks) // _MOST_LOOKS]])
    share = np.maximum(np.mean(_in_view(local_model, some.replace(source=None), index), axis=0), 1 / _SPELLS)
    if np.average(spells >= _STEADY * share * _SPELLS, weights=counts) < 0.5:
        return model
    rates = list(map(rounded, counts / (share * len(looks))))
    left = {} if model.sensors[index].clutter_count else {"clutter_rate": rounded(max(others, 1) / len(looks))}
    return having(fixed_clutter=part.replace(rates=rates), **left)
