"""One simulated log, on the host."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxmember.errors import InputError
from jaxmember.io.arrays import checked_times
from jaxmember.io.logs.assembly import is_carried
from jaxmember.io.logs.clock import Clock
from jaxmember.io.logs.source import source_of
from jaxmember.io.tracks import TrackSource, read_tracks
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans, padded_size
from jaxmember.models.sensor import Sensor
from jaxmember.models.wrapping import brought_inside
from jaxmember.settings import check_number, check_seed
from jaxmember.simulation.coverage import warn_of_unseen
from jaxmember.simulation.detections import simulate_detections
from jaxmember.simulation.given_truth import lay_out_truth
from jaxmember.simulation.sample import split_key
from jaxmember.simulation.schedule import MAX_SCANS, make_schedule, schedule_like
from jaxmember.simulation.truth import Truth, simulate_families
from jaxmember.tracking.running.origin import as_state, recenter

MAX_CELLS = 500_000_000
"""The most numbers that a simulated log, or its truth, may hold once padded."""


class Simulation(NamedTuple):
    """One simulated log, and the targets that made it."""

    scans: Scans
    truth: pd.DataFrame


class Stage(NamedTuple):
    """What stays the same from run to run, in coordinates that start at `origin`."""

    model: Model
    schedule: Scans
    truth: Truth | None
    """None if every run draws its own."""
    ids: np.ndarray | None
    origin: Float[np.ndarray, " 3"]


def simulate(
    model: Model,
    truth: TrackSource | None = None,
    *,
    seed: int = 0,
    duration: float | None = None,
    times: ArrayLike | Scans | None = None,
    assignments: bool = False,
) -> Simulation:
    """Draw one log.

    Args:
        model: It says what the sensors do and, without `truth`, what the targets do.
        truth: Anything that `read_tracks` takes.
        seed: The same seed gives the same log.
        duration: Without truth or times, sensors look once a second for so many seconds, by default 100.
        times: When they look, by default at the truth's times. A sensor with a `period` keeps to that. Given a log,
            they look and move as they did in it, unless they have a path.
        assignments: Whether `scans.made_by` says which target made each detection, as `TrueAssociation` needs.

    Returns:
        The scans and the truth, with times in seconds.
    """
    stage = set_stage(model, truth, duration, times)
    if stage.truth is not None:
        warn_of_unseen(stage.model, stage.schedule, stage.truth)
    truth_key, detection_key = split_key(jax.random.key(check_seed(seed)))
    targets, parents = (stage.truth, None) if stage.truth else _draw_truth(stage, truth_key)
    room = detection_room(model, int(np.asarray(targets.alive).sum(1).max()))
    while True:
        _check_size(stage.schedule.measurements.size * room, "detections")
        drawn, dropped, _ = simulate_detections(stage.model, targets, stage.schedule, detection_key, room, assignments)
        if not dropped:
            break
        room *= 2
    scans = _sorted_and_trimmed(stage.schedule, drawn).relative_to(-stage.origin, model)
    scans = scans.replace(source=scans.source or source_of(Clock(), model.crs), time_remainder=None)
    return Simulation(scans, _truth_table(stage, *jax.device_get((targets, parents))))


def set_stage(
    model: Model, truth: TrackSource | None, duration: float | None, times: ArrayLike | Scans | None
) -> Stage:
    require_model(model)
    if duration is not None and (truth is not None or times is not None):
        raise InputError("Give a duration only when there is no truth and no list of times to follow.")
    table = None if truth is None else read_tracks(truth, crs=model.crs)
    if times is None and table is not None:
        times = table["time"]
    elif times is None:
        duration = 100 if duration is None else duration
        check_number("duration", duration, 1, MAX_SCANS)
        times = np.arange(duration)
    if isinstance(times, Scans):
        schedule = schedule_like(model, times)
    else:
        for sensor in filter(is_carried, model.sensors):
            raise InputError(
                f"Sensor '{sensor.name}' has no position. Give it one or a path, or give a log whose poses to follow: "
                "times=scans in Python, or `jaxmember simulate --like LOG`."
            )
        schedule = schedule_like(model, make_schedule(model, checked_times(times, np.size(times))))
    local_model, schedule, origin = recenter(model, schedule)
    if table is None:
        return Stage(local_model, schedule, None, None, origin)
    targets, ids = lay_out_truth(table, model, schedule.time)
    shift = as_state(origin, model.motion)
    return Stage(local_model, schedule, targets._replace(state=targets.state - shift), ids, origin)


def detection_room(model: Model, targets: int) -> int:
    """Seldom too few for one sensor's scan."""

    def further(sensor: Sensor) -> float:
        each = 1.5 * sensor.many_returns.count if sensor.many_returns else sensor.echo_rate or 0
        return sensor.false_detections + float(sensor.highest("clutter_rate") - sensor.clutter_rate + targets * each)

    clutter = max(map(further, model.sensors))
    return padded_size(int(targets + clutter + 4 * clutter**0.5))


def _draw_truth(stage: Stage, key: PRNGKeyArray) -> tuple[Truth, Int[Array, "scans slots"] | None]:
    capacity = 64
    while True:
        _check_size(len(stage.schedule) * capacity * stage.model.motion.state_size, "targets")
        truth, dropped, _, parents = simulate_families(stage.model, stage.schedule, key, capacity)
        if not dropped:
            return truth, parents
        capacity *= 4


def _check_size(cells: int, what: str) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"The simulation would hold too many {what}. Shorten it, or lower the model's rates.")


def _sorted_and_trimmed(schedule: Scans, drawn: Scans) -> Scans:
    """In float64, and sorted within each scan so that the order does not give the targets away."""
    measurements, mask = np.asarray(drawn.measurements, np.float64), np.asarray(drawn.mask)
    room = padded_size(int(mask.sum(-1).max()))
    order = np.argsort(np.where(mask, measurements[..., 0], np.inf), axis=-1)[..., :room, None]
    made_by = None if drawn.made_by is None else np.take_along_axis(np.asarray(drawn.made_by), order[..., 0], -1)
    measurements = np.take_along_axis(measurements, order, -2)
    return schedule.replace(measurements=measurements, mask=mask[..., :room], made_by=made_by)


def _truth_table(stage: Stage, truth: Truth, parents: Int[np.ndarray, "scans slots"] | None) -> pd.DataFrame:
    scan, slot = np.nonzero(truth.alive)
    label, state = np.asarray(truth.label)[scan, slot], np.asarray(truth.state, np.float64)[scan, slot]
    state = brought_inside(state, stage.model.wraps) + as_state(stage.origin, stage.model.motion)
    table = pd.DataFrame(
        {"time": stage.schedule.time[scan], "track": label if stage.ids is None else stage.ids[label]}
        | dict(zip(stage.model.motion.state_names, state.T, strict=True))
    )
    if parents is not None:
        table["parent"] = pd.Series(parents[scan, slot], dtype="Int64").where(parents[scan, slot] > 0)
    return table.iloc[np.lexsort((label, scan))].reset_index(drop=True)
