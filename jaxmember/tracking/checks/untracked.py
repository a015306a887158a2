"""Detections that lie in no reported track, and the likely reason."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxmember.io.logs.clock import show_time
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.checks.diagnostics import Detections, detections_of, excess_clutter
from jaxmember.tracking.checks.innovations import most_rows
from jaxmember.tracking.checks.run import Run
from jaxmember.tracking.result import Tracks

_SHARE, _FEWEST = 0.15, 20
"""A loss matters if it is this share of all that may come from targets, and this many detections."""
_MOST = 20_000
"""Detections that are compared with each other. In a longer log, the first stand for all."""
# A detection may follow one from this many looks ago, and clutter does so with about this probability.
_LOOK_BACK = 3
_CHANCE_LINK = 0.15


def _matters(lost: int, kept: int) -> bool:
    return lost >= max(_FEWEST, _SHARE * (lost + kept))


def clumps(run: Run) -> Iterator[str]:
    """Many detections have three others far nearer in their own scan than in a distant one."""
    for index, sensor in enumerate(run.model.sensors):
        if sensor.gathers or sensor.echo_rate or sensor.fixes(run.model.motion.dimensions) != "position":
            continue
        seen = detections_of(run, index)
        look, place = seen.look[seen.inside][:_MOST], seen.place[seen.inside][:_MOST]
        if len(look) < _FEWEST or (looks := look[-1] + 1) < 2:
            continue
        tree = KDTree(np.column_stack([place, 10.0 * look]))
        own = np.ravel(tree.query(tree.data, [4], distance_upper_bound=5)[0])
        distant = np.ravel(tree.query(np.column_stack([place, 10.0 * ((look + looks // 2) % looks)]))[0])
        clumped = 2 * own < np.minimum(distant, 0.5)
        # Point targets in formation are as close, but each of them has its track.
        counts = np.bincount(look[clumped], minlength=len(seen.looks))
        tracked = np.minimum(counts, (run.tracks.cardinality + run.withheld.cardinality)[seen.looks]).sum()
        tracked = min(tracked, (clumped & ~seen.unexplained[seen.inside][:_MOST]).sum())
        if clumped.mean() > 1 / 3 and _matters(clumped.sum() - tracked, tracked):
            yield (
                f"{clumped.mean():.0%} of the detections of sensor '{sensor.name}' come in clumps of four or more, "
                "which the tracks do not explain one by one. If a target gives a cloud of returns, give the sensor "
                "many_returns. If they are targets in a group, raise the birth's rate and lower the clutter_rate."
            )


def withheld_tracks(run: Run) -> Iterator[str]:
    """The rules are meant for tracks that coast or stand still, and not for those that are detected and travel."""
    rules, held, space = run.tracks.rules, run.withheld, run.model.motion.dimensions
    if rules is None or not len(held):
        return
    spread, speed = _spread(held, space), np.linalg.norm(held.mean[:, space : 2 * space], axis=1)
    is_vague = spread > (rules.max_position_std or np.inf)
    is_slow = (speed < (rules.min_speed or 0)) & _travels(held, space)
    detected, reported = _just_detected(held, space), _just_detected(run.tracks, space).sum()
    for rule, fails, values, mend in [
        (
            "max_position_std",
            is_vague & (speed >= (rules.min_speed or 0)),
            spread,
            "position's spread is {:.3g}. Raise",
        ),
        ("min_speed", is_slow, speed, "speed is {:.3g}, and they keep going. Lower"),
    ]:
        if _matters(lost := (fails & detected).sum(), reported):
            yield (
                f"The rule {rule} = {getattr(rules, rule):g} withholds {lost / (lost + reported):.0%} of the rows of "
                f"tracks that are being detected. Their median {mend.format(np.median(values[fails & detected]))} "
                "the limit in the model's [filter] table, or remove it."
            )


def _spread(tracks: Tracks, space: int) -> Float[np.ndarray, " rows"]:
    return np.sqrt(np.abs(np.trace(tracks.covariance[:, :space, :space], axis1=1, axis2=2)))


def _just_detected(tracks: Tracks, space: int) -> Bool[np.ndarray, " rows"]:
    """Without a detection, a track's spread grows."""
    order, detected = np.lexsort((tracks.scan, tracks.track)), np.zeros(len(tracks), bool)
    detected[order[1:]] = (np.diff(tracks.track[order]) == 0) & (np.diff(_spread(tracks, space)[order]) <= 0)
    return detected


def _travels(tracks: Tracks, space: int) -> Bool[np.ndarray, " rows"]:
    """Whether each row's track ends far from where it began, and got there without much wandering."""
    _, first, own = np.unique(tracks.track, return_index=True, return_inverse=True)
    last = len(tracks) - 1 - np.unique(tracks.track[::-1], return_index=True)[1]
    distance = np.linalg.norm(tracks.mean[last, :space] - tracks.mean[first, :space], axis=1)
    speed = np.bincount(own, np.linalg.norm(tracks.mean[:, space : 2 * space], axis=1)) / np.bincount(own)
    way = speed * (tracks.seconds[last] - tracks.seconds[first])
    return (distance > np.maximum(way / 2, 10 * _spread(tracks, space)[[first, last]].max(0)))[own]


def untracked_detections(run: Run) -> Iterator[str]:
    """Those that recur are likely to be targets, and the others to be clutter."""
    model, trail_found = run.model, False
    for index, sensor in enumerate(model.sensors):
        seen = detections_of(run, index)
        ends, tracked = _trails(run, index, seen, _life_of_false_objects(run, sensor, seen))
        if not (_matters(len(ends), tracked) if model.detection_birth else len(ends)):
            yield from excess_clutter(run, sensor, seen)
        elif not trail_found:
            trail_found = True
            yield (
                f"Sensor '{sensor.name}' has persistent detections that no track explains, around time "
                f"{show_time(run.scans.time[seen.looks[ends[0]]])}. {_cause_of_trails(run, sensor)}"
            )


def taken_for_steady_clutter(run: Run) -> Iterator[str]:
    """A note and no finding: the model expects such trails, and the log cannot tell whether they are false."""
    for index, sensor in enumerate(run.model.sensors):
        ends, tracked = _trails(run, index, detections_of(run, index)) if sensor.steady_clutter else ((), 0)
        if len(ends) >= _FEWEST:
            yield (
                f"Beside the {tracked:,} detections of sensor '{sensor.name}' in reported tracks, {len(ends):,} or "
                "more recur and were taken for its steady_clutter. If they are targets, remove that."
            )


def _cause_of_trails(run: Run, sensor: Sensor) -> str:
    if not run.model.detection_birth:
        return 'A target may have appeared far from every Gaussian birth: add a birth of kind "detections".'
    if sensor.steady_clutter:
        return "They last longer than its steady_clutter should, so they are likely to be targets: try without that."
    if not run.model.starts_tracks(sensor):
        return "It starts no tracks. Let it, in the birth's sensors and range, or check its position and bias."
    return (
        "They recur, so they are likely to be targets that the model cannot follow. Try more noise_std, more noise "
        "in the motion, a higher velocity_std or rate for the birth, or a lower detection_probability. "
        "If they are false and stay in one place, fit a clutter_map."
    )


def _life_of_false_objects(run: Run, sensor: Sensor, seen: Detections) -> float:
    """In looks: a length that hardly one of them reaches."""
    if not (steady := sensor.steady_clutter) or len(seen.looks) < 2:
        return 0.0
    ending = 1 / steady.duration - np.log(run.model.motion.survival_probability)
    count = 1 + steady.initial_count + steady.rate * len(seen.looks)
    return float(np.log(1e3 * count) / (ending * np.median(np.diff(run.scans.time[seen.looks]))))


def _trails(run: Run, index: int, seen: Detections, longer_than: float = 0.0) -> tuple[Int[np.ndarray, " ends"], int]:
    """The look of each untracked detection that ends a chain too long to be chance, and how many are tracked."""
    sensor, paired, rules = run.model.sensors[index], run.innovations[index], run.tracks.rules
    is_near = np.isin(seen.looks[seen.look] * run.scans.max_detections + seen.slot, paired.near)
    # In these cases a detection may rightly be near no track that was examined, but some component explains it.
    excused = (
        sensor.ignored_areas or sensor.gathers or (rules and rules.min_speed) or len(run.tracks) > most_rows(run.scans)
    )
    stray = seen.inside & ~is_near & (seen.unexplained | (not excused and run.model.detection_birth is not None))
    tracked = int((~stray & ~seen.unexplained)[: np.searchsorted(stray.cumsum(), _MOST)].sum())
    look, place = seen.look[stray][:_MOST], seen.place[stray][:_MOST]
    # Echoes and fixed clutter leave trails of their own.
    if len(look) < 2 or sensor.supporting or sensor.echo_rate or sensor.false_detections > sensor.clutter_rate:
        return look[:0], tracked
    weights = np.asarray(grid.weights) if (grid := sensor.map_as_grid("clutter_map")) else np.ones(1)
    crowding = max(len(look) / (np.ptp(look) + 1), 0.5) * weights.max() / weights.mean()
    reach = (_CHANCE_LINK / (_LOOK_BACK * crowding)) ** (1 / place.shape[1]) / 2
    if (reach * seen.width < np.asarray(sensor.noise_std)).any():
        return look[:0], tracked  # in clutter this dense a trail cannot be told from chance
    points = np.column_stack([place / reach, look / (_LOOK_BACK + 0.5)])
    earlier, later = KDTree(points).query_pairs(1.0, p=np.inf, output_type="ndarray").T
    follows = look[later] > look[earlier]
    earlier, later = earlier[follows], later[follows]
    # Links are not independent, as a chain can skip its own members. The doubled chance allows for that.
    links = max(np.log(1e-3 / len(look)) / np.log(2 * _CHANCE_LINK), min(longer_than, np.ptp(look) + 1))
    ends_chain = np.ones(len(look), bool)
    for _ in range(int(np.ceil(links))):
        earlier, later = earlier[ends_chain[earlier]], later[ends_chain[earlier]]
        ends_chain = np.bincount(later, minlength=len(look)) > 0
    return look[ends_chain], tracked
