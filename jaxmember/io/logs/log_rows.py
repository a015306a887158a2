"""What the columns of a table of detections mean, given the model."""

from __future__ import annotations

import functools
import json
import reprlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io.logs.assembly import Rows, measurement_size
from jaxmember.io.logs.attribute_columns import mark_headings, read_marks
from jaxmember.io.logs.boxes import box_columns, fill_pixels
from jaxmember.io.logs.clock import Clock, read_shared_times, show_time
from jaxmember.io.logs.file_angles import described, is_angle, looks_like_degrees, read_angle
from jaxmember.io.logs.places import fill_from_degrees, wild_fix, wild_fixes
from jaxmember.io.tables.headers import HERTZ, METRES, METRES_A_SECOND, RADIANS, SECONDS, fold
from jaxmember.io.tables.table import Table, first_fault
from jaxmember.models.angles import Angles
from jaxmember.models.columns import STANDARD_COLUMNS, Quantity
from jaxmember.models.model import Model
from jaxmember.models.region import width_between
from jaxmember.models.scans import PLACING_COLUMNS, POSE_COLUMNS, TILT_COLUMNS
from jaxmember.models.sensor import Sensor

MEASUREMENTS = tuple(name for name, column in STANDARD_COLUMNS.items() if column.quantity is not Quantity.VELOCITY)
VELOCITIES = tuple(name for name in STANDARD_COLUMNS if name not in MEASUREMENTS)
"""Read only for a sensor of positions. In another's log they are more often its own."""
_GEOGRAPHIC = ("latitude", "longitude", "sensor_latitude", "sensor_longitude")
_ATTRIBUTES = ("score", "class", "identity", *(f"{name}_std" for name in MEASUREMENTS))
LOG_COLUMNS = ("time", "sensor", *MEASUREMENTS, *PLACING_COLUMNS, *_GEOGRAPHIC, "date", *_ATTRIBUTES)
_UNITS = {
    **dict.fromkeys((*(name for name in MEASUREMENTS if STANDARD_COLUMNS[name].is_length), *POSE_COLUMNS[:3]), METRES),
    **dict.fromkeys((*VELOCITIES, *POSE_COLUMNS[3:6]), METRES_A_SECOND),
}
_SPELLINGS = {"m": METRES, "m/s": METRES_A_SECOND, "Hz": HERTZ, "s": SECONDS}

Values = Float[np.ndarray, " rows"]
Chosen = Bool[np.ndarray, " rows"]


def measurement_columns(model: Model) -> tuple[str, ...]:
    """The standard columns, then those that the model's own sensors add."""
    return tuple(dict.fromkeys([*MEASUREMENTS, *(name for s in model.sensors for name in s.columns)]))


def log_columns(model: Model) -> tuple[str, ...]:
    measured = measurement_columns(model)
    further = [*(f"{name}_std" for name in measured), *(name for s in model.sensors for name in mark_headings(s))]
    further += box_columns(model)
    return tuple(dict.fromkeys(["time", "sensor", *measured, *LOG_COLUMNS, *further]))


def name_unused(tables: Sequence[Table], model: Model) -> None:
    """Warn of columns that we know, and that would change the tracks if the model took them in."""
    found: dict[str, str] = {}
    for table in tables:
        if "identity" in table and not any(s.identity for s in model.sensors) and table.labels("identity").any():
            found["identity"] = f"{table.name}: identity went unused. To use it, give its sensor identity = {{}}."
        stated = {f"{name}_std" for name in measurement_columns(model)}.union(TILT_COLUMNS)
        if not (present := [name for name in stated if name in table]):
            continue
        filled = {name: np.abs(table.parse(table.raw(name))) > 0 for name in present}
        sensor_of = _sensor_indices(table, model)
        for index, sensor in enumerate(model.sensors):
            given = [name for name, rows in filled.items() if rows[sensor_of == index].any()]
            noise = [name for name in (f"{column}_std" for column in sensor.columns) if name in given]
            if unused := [name for name in noise if name not in (sensor.noise_columns or ())]:
                found.setdefault(
                    unused[0],
                    f"{table.name}: {', '.join(unused)} went unused, so the model's noise_std holds for every "
                    f"detection. To use them, give sensor '{sensor.name}' noise_columns = {json.dumps(noise)}.",
                )
            tilt = [name for name in TILT_COLUMNS if name in given]
            if tilt and not sensor.world_columns and model.motion.dimensions == 2:
                found.setdefault(
                    tilt[0],
                    f"{table.name}: {', '.join(tilt)} went unused, since a model in 2D takes sensor '{sensor.name}' "
                    "to be level. To allow for its tilt, give the motion dimensions = 3.",
                )
    for name, message in found.items():
        warn(f"{message} --column {name}= leaves a column unread without this warning.")


def read_rows(tables: Sequence[Table], model: Model) -> tuple[Rows, Clock]:
    """The rows of all the files of one log."""
    times, clock = read_shared_times(tables)
    parts = [_read_table(table, time, model) for table, time in zip(tables, times, strict=True)]
    if len(parts) == 1:
        return parts[0], clock
    _warn_unless_one_log([part for part in parts if len(part.time)])
    starts = np.cumsum([0, *map(len, tables)])

    def where(row: int) -> str:
        index = int(np.searchsorted(starts, row, "right")) - 1
        return tables[index].where(row - starts[index])

    poses = [np.full((len(p.time), len(PLACING_COLUMNS)), np.nan) if p.pose is None else p.pose for p in parts]
    columns = zip(*((part.time, part.sensor, part.values) for part in parts), strict=True)
    time, sensor, values = map(np.concatenate, columns)
    return Rows(", ".join(p.name for p in parts), where, time, sensor, values, np.concatenate(poses), tables), clock


def _warn_unless_one_log(parts: Sequence[Rows]) -> None:
    """The files of one log hold different sensors at the same time, or the same sensors in turn."""
    spans = [(part.time.min(), part.time.max(), set(np.unique(part.sensor)), part.name) for part in parts]
    for index, (start, end, sensors, name) in enumerate(spans):
        others = spans[:index] + spans[index + 1 :]
        for other_start, other_end, other_sensors, other in others:
            if sensors & other_sensors and min(end, other_end) > max(start, other_start):
                warn(f"{name} and {other} hold the same sensor at the same times, and were joined into one log.")
                return
        if others and not any(sensors & s or (start <= e and b <= end) for b, e, s, _ in others):
            warn(
                f"{name} runs from {show_time(start)} to {show_time(end)}, when no other file has a row. "
                "Check that all the files count time on one clock."
            )
            return


def _read_table(table: Table, time: Values, model: Model) -> Rows:
    sensor_of = _sensor_indices(table, model)
    cells = _cells(table, model)
    fill_pixels(table, cells, model, sensor_of)
    values = np.full((len(table), measurement_size(model)), np.nan)
    moves = any(name in cells for name in PLACING_COLUMNS)
    pose = np.full((len(table), len(PLACING_COLUMNS)), np.nan) if moves else None
    for index in np.unique(sensor_of):
        sensor, own = model.sensors[index], sensor_of == index
        _check_filled(table, cells, sensor, own, model)
        _check_fixes(table, cells, sensor, own)
        for target, names in [
            (values, sensor.columns),
            (pose, POSE_COLUMNS if sensor.world_columns else PLACING_COLUMNS),
        ]:
            for place, name in enumerate(names):
                if target is not None and name in cells:
                    target[own, place] = _in_model_units(table, name, cells[name], sensor, own)
        detected = own & ~np.isnan(values[:, 0])
        for part in (part for part in sensor.parts.values() if part.columns):
            values[detected, sensor.place_of(part)] = read_marks(table, part, sensor, detected)
        for name in sensor.noise_columns or ():
            values[detected, sensor.row_columns.index(name)] = _read_noise(table, name, sensor, detected)
    _warn_of_repeats(table, np.column_stack([time, sensor_of, values]))
    return Rows(table.name, table.where, time, sensor_of, values, pose, [table])


def _sensor_indices(table: Table, model: Model) -> Int[np.ndarray, " rows"]:
    names = model.sensor_names
    if "sensor" not in table and len(names) == 1:
        return np.zeros(len(table), int)
    labels = table.labels("sensor")
    table.refuse(labels == "", f"the sensor is blank. Name one of: {', '.join(names)}.")
    folded = [fold(name) for name in names]
    loosely = {name: index for index, name in enumerate(folded) if folded.count(name) == 1}
    codes, distinct = pd.factorize(labels)
    found = [names.index(label) if label in names else loosely.get(fold(label), -1) for label in distinct]
    indices = np.array(found, int)[codes]
    table.refuse(
        indices < 0,
        lambda row: (
            f"the model has no sensor {reprlib.repr(labels[row])}. {suggest(labels[row], names)} "
            "Otherwise add it to the model or remove its rows."
        ),
    )
    return indices


def _cells(table: Table, model: Model) -> dict[str, Values]:
    tilts = model.motion.dimensions == 3 and not all(sensor.world_columns for sensor in model.sensors)
    placing = PLACING_COLUMNS if tilts else POSE_COLUMNS
    names = [name for name in (*measurement_columns(model), *placing) if name in table]
    cells = {name: table.numbers(name, _UNITS.get(name)) for name in names}
    for prefix in ("", "sensor_"):
        if f"{prefix}latitude" in table or f"{prefix}longitude" in table:
            x, y = (cells.setdefault(prefix + axis, np.full(len(table), np.nan)) for axis in "xy")
            if not prefix:
                _check_world_frame(table, model, np.isnan(x))
            fill_from_degrees(table, (x, y), model.crs, prefix)
    return cells


def _check_world_frame(table: Table, model: Model, lacks_x: Chosen) -> None:
    measures_place = np.array(["x" in sensor.world_columns for sensor in model.sensors])
    table.refuse(
        lacks_x & ~np.isnan(table.numbers("latitude")) & ~measures_place[_sensor_indices(table, model)],
        "this sensor does not measure latitude and longitude. If they are its own place, name the columns "
        "sensor_latitude and sensor_longitude.",
    )


def _check_filled(table: Table, cells: Mapping[str, Values], sensor: Sensor, own: Chosen, model: Model) -> None:
    given = {name: own & ~np.isnan(cells[name]) for name in measurement_columns(model) if name in cells}
    measures = f"sensor '{sensor.name}' measures {', '.join(sensor.columns)}"
    for name in sensor.columns:
        if name not in given:
            table.refuse_missing(name, f" ({measures})")
    detected = np.any([given[name] for name in sensor.columns], axis=0)
    for name, filled in given.items():
        if name in sensor.columns:
            problem = f"{name} is blank, but {measures}. Fill them all, or none for a scan that saw nothing."
            table.refuse(detected & ~filled & (name not in sensor.optional_columns), problem)
        elif name != "z" or cells[name][filled].any():  # tools that allow for 3D write a flat scene with z = 0
            table.refuse(
                filled,
                f"{name} has a value, but {measures}. Change the model, blank the cell, "
                f"or leave the column unread with columns (--column {name}=).",
            )


def _check_fixes(table: Table, cells: Mapping[str, Values], sensor: Sensor, own: Chosen) -> None:
    for prefix in ("", "sensor_"):
        if f"{prefix}x" in cells and f"{prefix}y" in cells and (prefix or "x" in sensor.world_columns):
            points = np.column_stack([cells[f"{prefix}x"], cells[f"{prefix}y"]])
            wild = wild_fixes(points, own)
            if wild.any() and not prefix:  # the model expects what lies in the region
                low, high = np.transpose([sensor.region["x"], sensor.region["y"]])
                wild &= ((points <= low) | (points >= high)).any(axis=1)
            table.doubt(wild, functools.partial(wild_fix, table, prefix=prefix))


def _in_model_units(table: Table, name: str, column: Values, sensor: Sensor, own: Chosen) -> Values:
    if is_angle(name, sensor):
        return _in_radians(table, name, column, sensor, own)
    if name not in _UNITS and (units := _SPELLINGS.get(described(name, sensor).unit)):
        return column[own] * table.scale(name, units)
    return column[own]


def _read_noise(table: Table, name: str, sensor: Sensor, detected: Chosen) -> Values:
    """Zero where blank. Without a unit of its own, it has that of the column that it describes."""
    if not detected.any():
        return np.empty(0)
    if name not in table:
        table.refuse_missing(name, f" (the model has it in the noise_columns of sensor '{sensor.name}')")
    std, measured = np.nan_to_num(table.numbers(name)), name.removesuffix("_std")
    table.refuse(detected & (std < 0), f"{name} is negative. Give a standard deviation, or a blank for the model's.")
    heading = next((one for one in (name, measured) if one in table and table.columns[one].unit is not None), None)
    if is_angle(measured, sensor):
        return std[detected] * (table.scale(heading, RADIANS) if heading else sensor.file_angles.scale)
    units = _SPELLINGS.get(described(name, sensor).unit)
    return std[detected] * (table.scale(heading, units) if heading and units else 1.0)


def _in_radians(table: Table, name: str, column: Values, sensor: Sensor, own: Chosen) -> Values:
    angles = sensor.file_angles
    if table.columns[name].unit is not None:  # the heading knows the log better than the model does
        angles, column = Angles("radians", angles.convention), column * table.scale(name, RADIANS)
    elif angles.unit == "degrees" and described(name, sensor).quantity is Quantity.AZIMUTH:
        _warn_if_radians(table.name, column[own], sensor, sensor.region[name])
    if angles.unit == "radians":
        large = own & looks_like_degrees(name, column)

        def problem(row: int) -> str:
            return (
                f"{name} is {column[row]:g} radians, so the values look like degrees. If they are, give "
                f"sensor '{sensor.name}' angle_unit = \"degrees\" in the model, and "
                'bearing_convention = "compass" if they run clockwise from north.'
            )

        if large.sum() > max(own.sum() / 100, 1):  # without these rows, the others would still be misread
            raise InputError(first_fault(large, table.where, problem))
        table.refuse(large, problem)
    return read_angle(described(name, sensor), column[own], angles)


def _warn_if_radians(name: str, degrees: Values, sensor: Sensor, sector: Values) -> None:
    degrees = degrees[~np.isnan(degrees)]
    sees_widely = width_between(*np.asarray(sector)) > np.pi / 3
    if sees_widely and len(degrees) >= 50 and np.abs(degrees).max() <= 2 * np.pi:
        warn(
            f"{name}: sensor '{sensor.name}' is set to degrees, but none of its bearings passes 6.3. "
            "If they are radians, head the column 'bearing (rad)'."
        )


def _warn_of_repeats(table: Table, rows: Float[np.ndarray, "rows columns"]) -> None:
    """A coarse sensor repeats a detection now and then. Many repeats mean that logs overlap."""
    repeats = pd.DataFrame(rows).duplicated().to_numpy() & ~np.isnan(rows[:, 2])
    if repeats.sum() >= max(10, len(rows) / 20):
        warn(
            f"{table.where(int(repeats.argmax()))}: this row and {repeats.sum() - 1:,} more repeat earlier "
            "ones, and each counts as another detection. If overlapping logs were joined, remove them."
        )
