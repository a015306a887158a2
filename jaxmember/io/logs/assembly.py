"""From rows of detections, in any order, to padded scans. Every reader ends here."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmember.errors import InputError, warn
from jaxmember.io import limits
from jaxmember.io.logs.clock import Clock
from jaxmember.io.logs.flat_earth import warn_if_earth_matters
from jaxmember.io.logs.periods import GAP_EDGE, first_of_scan, huge_gaps, left_out_times
from jaxmember.io.logs.sensor_velocity import fill_velocity
from jaxmember.io.logs.source import source_of
from jaxmember.io.tables.table import Table, first_fault
from jaxmember.models.columns import TURN
from jaxmember.models.geometry import wrap_angle
from jaxmember.models.model import Model
from jaxmember.models.scans import PLACING_COLUMNS, POSE_COLUMNS, Scans, padded_size, time_steps
from jaxmember.models.sensor import Sensor


@dataclasses.dataclass(frozen=True)
class Rows:
    """One row a detection, in seconds, metres and radians anticlockwise. NaN is a blank."""

    name: str
    where: Callable[[int], str]
    """Where a row came from, for messages."""
    time: Float[np.ndarray, " rows"]
    sensor: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows z"]
    """In the order of the sensor's `row_columns`. All blank for a scan that saw nothing."""
    pose: Float[np.ndarray, "rows placing"] | None = None
    """The values of `POSE_COLUMNS`, or of all `PLACING_COLUMNS`."""
    tables: Sequence[Table] = ()
    """Whose rows these are, one after the other, if they came from tables."""

    def refuse(self, faulty: Bool[np.ndarray, " rows"], problem: str) -> None:
        for table, own in zip(
            self.tables, np.split(faulty, np.cumsum(list(map(len, self.tables)), dtype=int)), strict=False
        ):
            table.refuse(own, problem)
        if faulty.any():
            raise InputError(first_fault(faulty, self.where, problem))


def measurement_size(model: Model) -> int:
    return max(len(sensor.row_columns) for sensor in model.sensors)


def assemble(
    rows: Rows, model: Model, clock: Clock | None = None, also_at: Float[np.ndarray, " times"] | None = None
) -> Scans:
    """One scan for each distinct time of the rows, of `also_at`, and of the sensors' periods."""
    rows = _in_scans(rows, model)
    time = np.union1d(rows.time, [] if also_at is None else also_at) + 0.0  # no minus zero
    if not len(time):
        raise InputError(f"{rows.name} holds no scans. Give at least one row with a time and a sensor.")
    filled, logged = {}, time
    for index, sensor in enumerate(model.sensors):
        if sensor.period is not None:
            filled[index] = left_out_times(sensor, np.unique(rows.time[rows.sensor == index]), logged, time, rows.name)
            time = np.union1d(time, filled[index])
    _warn_of_huge_gaps(rows, logged, model)
    limits.check_limit(rows.name, len(time), limits.MAX_SCANS, "scans")
    shape = (len(time), len(model.sensors))
    # A look is one sensor's part of one scan.
    look = np.ravel_multi_index((np.searchsorted(time, rows.time), rows.sensor), shape)
    pose_rows = np.full((1, len(POSE_COLUMNS)), np.nan) if rows.pose is None else rows.pose
    if np.isnan(pose_rows[:, len(POSE_COLUMNS) :]).all():
        pose_rows = pose_rows[:, : len(POSE_COLUMNS)]
    has_pose = any(map(is_carried, model.sensors)) or not np.isnan(pose_rows).all()
    measurements, mask = _pad(rows, model, look, shape, has_pose)
    looked = np.zeros(shape, bool)
    looked.flat[look] = True
    pose = _poses(rows, pose_rows, look, shape) if has_pose else None
    for index, times in filled.items():
        scans = np.searchsorted(time, times)
        looked[scans, index] = True
        if pose is not None:
            _interpolate(pose[:, index], time, scans)
    if pose is not None:
        _check_positions(rows, model, look, looked & np.isnan(pose[..., 0]))
        for index, sensor in enumerate(model.sensors):
            fill_velocity(pose[:, index], time, sensor, rows.name)
    log = Scans(
        time=time,
        dt=time_steps(time),
        measurements=measurements,
        mask=mask,
        looked=looked,
        sensor_names=model.sensor_names,
        source=source_of(clock or Clock(), model.crs),
        has_blanks=bool(np.isnan(measurements).any()),
    )
    log = log if pose is None else log.placed(np.nan_to_num(pose), ~np.isnan(pose))
    log = log.along_paths(model)
    warn_if_earth_matters(model, log)
    return log


def _warn_of_huge_gaps(rows: Rows, logged: Float[np.ndarray, " times"], model: Model) -> None:
    period = min((sensor.period for sensor in model.sensors if sensor.period is not None), default=np.inf)
    if len(gaps := huge_gaps(logged, period)):
        after = np.flatnonzero(rows.time == logged[gaps[0]])
        more = f" (and {len(gaps) - 1:,} more like it)" if len(gaps) > 1 else ""
        warn(
            f"{rows.where(after[0]) if len(after) else rows.name}: a gap of {np.diff(logged)[gaps[0] - 1]:,.0f} s ends "
            f"here{more}. Only its first and last {GAP_EDGE:,} empty scans were filled in. If there was no such "
            "pause, look for a stray time, and check the time's unit and the sensors' periods."
        )


def _in_scans(rows: Rows, model: Model) -> Rows:
    """The rows of each `scan_window` with the time and the pose of its first."""
    first = np.arange(len(rows.time))
    for index, sensor in enumerate(model.sensors):
        if sensor.scan_window is not None and len(own := np.flatnonzero(rows.sensor == index)):
            first[own] = own[first_of_scan(rows.time[own], sensor.scan_window)]
    return dataclasses.replace(rows, time=rows.time[first], pose=None if rows.pose is None else rows.pose[first])


def places_in(scans: Scans, rows: Rows, model: Model) -> Int[np.ndarray, " rows"]:
    """Each row's index in the flattened mask of the scans that were assembled from the rows, or -1 for a blank."""
    look = np.searchsorted(scans.time, _in_scans(rows, model).time) * len(model.sensors) + rows.sensor
    detected, _, slot = _in_slots(rows, model, look)
    place = np.full(len(look), -1)
    place[detected] = look[detected] * scans.max_detections + slot
    return place


def _in_slots(
    rows: Rows, model: Model, look: Int[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " detected"], Float[np.ndarray, "detected z"], Int[np.ndarray, " detected"]]:
    """The rows that hold a detection, their values and their slots, in an order that the file's does not affect."""
    detected = np.flatnonzero(~np.isnan(rows.values[:, 0]))
    is_measured = np.arange(rows.values.shape[1]) < np.array([[len(sensor.columns)] for sensor in model.sensors])
    values = rows.values[detected]
    values = np.where(is_measured[rows.sensor[detected]], values, np.nan_to_num(values)) + 0.0
    circular = np.zeros((len(model.sensors), values.shape[1]), bool)
    for row, sensor in zip(circular, model.sensors, strict=True):
        row[: len(sensor.columns)] = [column.period == TURN for column in sensor.measured]
    values = np.where(circular[rows.sensor[detected]], wrap_angle(values), values)
    order = np.lexsort((*values.T[::-1], look[detected]))
    look = look[detected][order]
    return detected[order], values[order], np.arange(len(look)) - np.searchsorted(look, look)


def _pad(
    rows: Rows, model: Model, look: Int[np.ndarray, " rows"], shape: tuple[int, int], has_pose: bool
) -> tuple[Float[np.ndarray, "scans sensors detections z"], Bool[np.ndarray, "scans sensors detections"]]:
    detected, values, slot = _in_slots(rows, model, look)
    look, size = look[detected], values.shape[1]
    most = int(slot.max(initial=-1)) + 1
    fullest = rows.where(detected[slot.argmax()]) if most else rows.name
    mend = "Check that the times have not been rounded, or thin the detections."
    limits.check_limit(fullest, most, limits.MAX_DETECTIONS, "detections of one sensor at one time", mend)
    room = padded_size(most)
    bytes_a_look = room * (8 * size + 1) + has_pose * 9 * len(POSE_COLUMNS)
    things = f"bytes for {shape[0]:,} scans, each with room for {room:,} detections a sensor,"
    limits.check_limit(rows.name, shape[0] * shape[1] * bytes_a_look, limits.MAX_PADDED_BYTES, things)
    measurements, mask = np.zeros((*shape, room, size)), np.zeros((*shape, room), bool)
    place = (*np.unravel_index(look, shape), slot)
    measurements[place], mask[place] = values, True
    return measurements, mask


def _poses(
    rows: Rows, given: Float[np.ndarray, "rows placing"], look: Int[np.ndarray, " rows"], shape: tuple[int, int]
) -> Float[np.ndarray, "scans sensors placing"]:
    pose = np.full((given.shape[1], shape[0] * shape[1]), np.nan)
    for name, column, values in zip(PLACING_COLUMNS, pose, given.T, strict=False):
        np.fmin.at(column, look, np.broadcast_to(values, look.shape))
        rows.refuse(
            values - column[look] > 1e-9,
            f"{name} differs from that of another row of this sensor at this time. A scan has one pose: "
            "make them agree, or give the rows their own times.",
        )
    for first, second in [(0, 1), (3, 4)]:
        problem = f"only one of {POSE_COLUMNS[first]} and {POSE_COLUMNS[second]} is given. Give both."
        rows.refuse((np.isnan(pose[first]) != np.isnan(pose[second]))[look], problem)
    return np.ascontiguousarray(pose.T).reshape(*shape, -1)


def _interpolate(
    pose: Float[np.ndarray, "scans placing"], time: Float[np.ndarray, " scans"], scans: Int[np.ndarray, " filled"]
) -> None:
    for name, column in zip(PLACING_COLUMNS, pose.T, strict=False):
        if (given := ~np.isnan(column)).any():
            turns = name in ("sensor_heading", "sensor_roll")
            values = np.unwrap(column[given]) if turns else column[given]
            column[scans] = np.interp(time[scans], time[given], values)
            if turns:
                column[scans] = wrap_angle(column[scans])


def is_carried(sensor: Sensor) -> bool:
    """Whether only the log can say where the sensor is."""
    return sensor.needs_position and sensor.position is None and sensor.path is None


def _check_positions(
    rows: Rows, model: Model, look: Int[np.ndarray, " rows"], unplaced: Bool[np.ndarray, "scans sensors"]
) -> None:
    for index, sensor in enumerate(model.sensors):
        if is_carried(sensor) and unplaced[:, index].any():
            problem = (
                f"nothing says where sensor '{sensor.name}' is. Give it position = [x, y] in the model, "
                "or sensor_x and sensor_y on every scan, empty ones too."
            )
            rows.refuse(unplaced.ravel()[look] & (rows.sensor == index), problem)
            raise InputError(f"{rows.name}: {problem}")  # it has only the scans that its period fills in
