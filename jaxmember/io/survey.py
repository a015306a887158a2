"""Reading a log without a model: which sensors it holds, and of what kinds."""

from __future__ import annotations

import reprlib
import tomllib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io.formats import autoferry
from jaxmember.io.logs.assembly import assemble
from jaxmember.io.logs.boxes import has_boxes
from jaxmember.io.logs.file_angles import looks_like_degrees
from jaxmember.io.logs.geography import origin_line
from jaxmember.io.logs.log_files import names_from_paths, of_sensor
from jaxmember.io.logs.log_rows import LOG_COLUMNS, MEASUREMENTS, VELOCITIES, name_unused, read_rows
from jaxmember.io.logs.mark_survey import Wanted
from jaxmember.io.logs.places import read_degrees
from jaxmember.io.logs.unread import name_unread, unread_as, unread_numbers
from jaxmember.io.opening import LogSource, only_tables, open_log
from jaxmember.io.rig import Positions, Rig
from jaxmember.io.tables.headers import METRES, RADIANS, fold
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tables.table import Table, listed, read_sound_rows
from jaxmember.models.angles import Angles
from jaxmember.models.birth import GaussianBirth
from jaxmember.models.camera import CameraSensor
from jaxmember.models.columns import STANDARD_COLUMNS, Quantity
from jaxmember.models.model import Model
from jaxmember.models.motion import ConstantVelocity
from jaxmember.models.plane import RaisedSensor
from jaxmember.models.ranging import RangeSensor, TimeDifferenceSensor
from jaxmember.models.scans import POSE_COLUMNS, Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_kinds import BearingDopplerSensor, BearingSensor, PositionSensor, RangeBearingSensor

_KINDS: tuple[type[Sensor], ...] = (
    PositionSensor,
    RangeBearingSensor,
    BearingDopplerSensor,
    BearingSensor,
    RangeSensor,
    TimeDifferenceSensor,
)
_MAX_SENSORS = 1000
_TOO_MANY_ALIKE = 20
_FLAT_WITHIN = 10_000.0  # metres, over which the horizon and north turn by about a tenth of a degree


class _SensorRows(NamedTuple):
    """One sensor's part of one table."""

    name: str
    table: Table
    cells: Mapping[str, Float[np.ndarray, " rows"]]
    own: Bool[np.ndarray, " rows"]
    detected: Bool[np.ndarray, " rows"]


def survey(
    source: LogSource,
    positions: Positions,
    compass: bool,
    scan_window: float | None = None,
    marks: Wanted | None = None,
    rig: Rig | None = None,
    **reading: Unpack[Reading],
) -> tuple[Model, Scans]:
    """A model that is right only about its sensors' names, kinds, places and units, and the scans under it."""
    rig = (rig or Rig())._replace(positions=positions, compass=compass, scan_window=scan_window)
    marks = marks or Wanted()
    opened = open_log(source, (*LOG_COLUMNS, *VELOCITIES, *marks.sizes, *rig.columns), reading)
    if len(opened) == 1 and isinstance(opened[0], autoferry.Recording):
        ranging = [_sensor(label, RangeBearingSensor.required_columns, rig) for label in autoferry.RANGING]
        labels = [label for label in autoferry.SENSORS.values() if label not in autoferry.RANGING]
        others = [_sensor(label, BearingSensor.required_columns, rig) for label in labels]
        rig.check_used(ranging + others)
        model = _outline(ranging + others)
        return model, assemble(autoferry.detection_rows(opened[0], model), model)

    files = only_tables(opened)
    named = [*rig.positions, *(camera.name for camera in rig.cameras if len(rig.cameras) == 1), "sensor"]
    names = names_from_paths([file.path for file in files]) if len(files) > 1 else named[:1]
    tables = [
        file.table if "sensor" in file.table and not file.sensor else of_sensor(file.table, file.sensor or name)
        for file, name in zip(files, names, strict=True)
    ]
    tables = list(map(marks.known_to, tables))
    surveyed = read_sound_rows(tables, lambda sound: _survey_tables(sound, rig, marks))
    name_unread(tables, LOG_COLUMNS + rig.columns, numbers_matter=True)
    return surveyed


def _survey_tables(tables: Sequence[Table], rig: Rig, marks: Wanted) -> tuple[Model, Scans]:
    name = ", ".join(table.name for table in tables)
    found: dict[str, list[_SensorRows]] = {}
    for table in tables:
        measured = (*MEASUREMENTS, *rig.measurements, "latitude")
        cells = {column: table.numbers(column) for column in measured if column in table}
        if rig.cameras and has_boxes(table):
            cells = dict.fromkeys(CameraSensor.required_columns, table.numbers("height")) | (
                {} if table.derived else cells
            )
        detected = np.any([np.zeros(len(table), bool), *map(np.isfinite, cells.values())], axis=0)
        for label, own in _rows_by_sensor(table).items():
            found.setdefault(fold(label), []).append(_SensorRows(label, table, cells, own, own & detected))
    # Of a sensor in several files, the one with most of its detections shows its kind.
    fullest = [max(found[key], key=lambda rows: rows.detected.sum()) for key in sorted(found)]
    if not any(rows.detected.any() for rows in fullest):
        raise InputError(
            f"{name} holds no detections in columns named {', '.join(MEASUREMENTS)}. "
            "If its headings differ, say which is which with columns (--column x=HEADING). Pixels in u and v need "
            "--cameras, and a time_difference needs --reference and --wave-speed."
        )
    labels = [rows.name for rows in fullest]
    for label in rig.positions.keys() - labels:
        raise InputError(f"{name} has no sensor '{label}' to place. {suggest(label, labels)}")
    sensors = [_read_sensor(rows, rig) for rows in fullest]
    rig.check_used(sensors)
    parts = [[rows for rows in found[key] if rows.detected.any()] for key in sorted(found)]
    sensors = [s.replace(noise_columns=_noise_columns(s, own)) for s, own in zip(sensors, parts, strict=True)]
    marked = marks.found_in([[(rows.table, rows.detected) for rows in own] for own in parts], tables)
    if rig.cameras and len(sensors) > 1 and not marks.sizes:  # a box's size in one camera is not that in another
        marked = [own | {"sizes": None} for own in marked]
    sensors = [sensor.replace(**own) for sensor, own in zip(sensors, marked, strict=True)]
    origin = next(filter(None, map(_origin, tables)), None)
    in_space = any(_is_in_space(sensor, own) for sensor, own in zip(sensors, fullest, strict=True))
    model = _outline([sensor.replace(scan_window=rig.scan_window) for sensor in sensors], origin, in_space)
    rows, clock = read_rows(tables, model)
    scans = assemble(rows, model, clock)
    name_unused(tables, model)
    return model.replace(sensors=[_mounted(model, scans, index) for index in range(len(sensors))]), scans


def _is_in_space(sensor: Sensor, rows: _SensorRows) -> bool:
    if not isinstance(sensor, RaisedSensor):
        return sensor.measures_height
    is_logged_high = "sensor_z" in rows.table and np.nan_to_num(rows.table.numbers("sensor_z")[rows.own]).any()
    return sensor.plane is None and bool(sensor.has_height or is_logged_high)


def _mounted(model: Model, scans: Scans, index: int) -> Sensor:
    """With its usual tilt and, where distances call for it, the earth's curve."""
    sensor = model.sensors[index]
    if scans.tilt is not None and scans.tilt_given is not None:
        for name, values, given in zip(
            ("pitch", "roll"), scans.tilt[:, index].T, scans.tilt_given[:, index].T, strict=True
        ):
            sensor = sensor.replace(**{name: np.median(values[given])}) if given.any() else sensor
    if (
        model.crs is None
        or not sensor.needs_position
        or (isinstance(sensor, RaisedSensor) and sensor.plane is not None)
    ):
        return sensor
    reach = [0.0 if sensor.position is None else np.abs(sensor.position).max()]
    reach += [] if scans.pose is None else [np.abs(scans.pose[:, index, :2]).max()]
    if (distance := sensor.index_of(Quantity.DISTANCE)) is not None:
        reach.append(scans.measurements[:, index, :, distance].max())
    return sensor.replace(earth_curve=True) if max(reach) > _FLAT_WITHIN else sensor


def _noise_columns(sensor: Sensor, parts: Sequence[_SensorRows]) -> list[str]:
    names = [f"{column}_std" for column in sensor.columns]
    names = [name for name in names if all(name in rows.table for rows in parts)]
    return [name for name in names if any((rows.table.numbers(name)[rows.detected] > 0).any() for rows in parts)]


def _rows_by_sensor(table: Table) -> dict[str, Bool[np.ndarray, " rows"]]:
    """Names that differ only in case or spacing are one sensor, as they are to `read_detections`."""
    labels = table.labels("sensor")
    table.refuse(labels == "", "the sensor is blank. Name the sensor that made this scan.")
    codes, spellings = pd.factorize(labels)
    if len(spellings) > _MAX_SENSORS:
        raise InputError(f"{table.name} names {len(spellings):,} sensors. Check that the column holds sensors' names.")
    sensor_of, folded = pd.factorize(np.array([fold(spelling) for spelling in spellings], object))
    return {spellings[np.argmax(sensor_of == index)]: sensor_of[codes] == index for index in np.argsort(folded)}


def _read_sensor(rows: _SensorRows, rig: Rig) -> Sensor:
    name, table, cells, own, _ = rows
    position, compass = rig.positions.get(name), rig.compass
    filled = [column for column, values in cells.items() if np.isfinite(values[own]).any()]
    if "z" in filled and not np.nan_to_num(cells["z"][own]).any():  # a flat scene, from a tool that allows for 3D
        filled.remove("z")
    if set(filled or cells) == set(CameraSensor.required_columns):
        return rig.camera(name, has_boxes(table))
    if not filled:  # it needs a table all the same, or its rows could not be read
        filled = list(_kind_for_silence(cells).required_columns)
        warn(f"{table.name}: sensor '{name}' never detects anything, so its kind and region are made up.")
    if "latitude" in filled:
        filled = list(dict.fromkeys(["x", "y", *(column for column in filled if column != "latitude")]))
    filled += _velocities(rows, filled)

    angles = [one.name for one in STANDARD_COLUMNS.values() if one.is_angle and one.name in filled]
    degrees = any(_in_degrees(table, column, cells[column][own]) for column in angles)
    file_angles = Angles("degrees" if degrees else "radians", "compass" if compass and angles else "math")
    try:
        sensor = _sensor(name, filled, rig, position=position, file_angles=file_angles)
    except InputError as error:
        unread = f" Columns not read: {listed(headings)}." if (headings := unread_numbers(table)) else ""
        raise InputError(f"{table.name}: {error}{unread}") from None
    if sensor.fixes(2) == "locus" and (heading := unread_as(table, "bearing")):  # or it would pass for a lesser sensor
        raise InputError(
            f"{table.name}: sensor '{name}' seems to measure no bearing, but a column was not read: '{heading}'. "
            f"Name it with --column bearing={heading}, or leave it unread with --column {heading}=."
        )
    for column in sensor.optional_columns:
        values = cells[column][own & np.isfinite(cells[column])] if column in filled and column in cells else []
        if len(values) >= _TOO_MANY_ALIKE and not np.ptp(values):
            raise InputError(
                f"{table.name}: sensor '{name}' gives {column} as {values[0]:g} every time, so it does not measure "
                f"that. Leave the column unread, here and when you track, with columns (--column {column}=)."
            )

    if isinstance(sensor, BearingDopplerSensor):
        warn(f"Sensor '{name}': doppler was taken for a speed. For hertz, set carrier_frequency and wave_speed.")
    poses = [table.numbers(column)[own] for column in ("sensor_x", "sensor_latitude") if column in table]
    if sensor.needs_position and position is None and not any(np.isfinite(pose).any() for pose in poses):
        warn(f"Nothing says where sensor '{name}' is, so it was put at 0, 0. If it is not, use --position {name}=X,Y.")
        return sensor.replace(position=(0.0, 0.0))
    if isinstance(sensor, RaisedSensor) and position is None and "sensor_x" in table and "sensor_y" in table:
        places = np.column_stack([table.numbers(name, METRES)[own] for name in POSE_COLUMNS[:3] if name in table])
        if not np.ptp(places, axis=0).any():  # an anchor that stands still has none of a moving sensor's errors
            return sensor.replace(position=places[0, : 3 if places[0, 2:].any() else 2])
    return sensor


def _kind_for_silence(present: Collection[str]) -> type[Sensor]:
    """For a sensor that never detects anything: a simple kind whose columns the table has."""
    if set(BearingSensor.required_columns) <= set(present):
        return BearingSensor
    return next((kind for kind in _KINDS if set(kind.required_columns) == set(present)), PositionSensor)


def _velocities(rows: _SensorRows, filled: Sequence[str]) -> list[str]:
    """Those along the axes that the sensor measures, if they vary."""
    given = {name: rows.table.numbers(name)[rows.detected] for name in VELOCITIES if name in rows.table}
    kinds = {name: len(np.unique(values[np.isfinite(values)])) for name, values in given.items()}
    axes = {one.axis for one in STANDARD_COLUMNS.values() if one.name in filled}
    taken = [name for name in given if STANDARD_COLUMNS[name].axis in axes and kinds[name] > 1]
    if unread := [name for name in given if kinds[name] and name not in taken]:
        advice = f"If '{unread[0]}' is the sensor's own, use --column sensor_{unread[0]}={unread[0]}."
        warn(f"{rows.table.name}: columns not read: {listed(unread)}. {advice}")
    return taken


def _in_degrees(table: Table, column: str, values: np.ndarray) -> bool:
    if table.columns[column].unit is not None:
        return table.scale(column, RADIANS) == RADIANS["deg"]
    return bool(looks_like_degrees(column, values).any())


def _sensor(name: str, columns: Sequence[str], rig: Rig, **settings: Any) -> Sensor:
    for kind in _KINDS:
        if set(kind.required_columns) <= set(columns) <= {*kind.required_columns, *kind.optional_columns}:
            # With these, doppler is the range rate itself.
            settings |= {"carrier_frequency": 0.5, "wave_speed": 1.0} if kind is BearingDopplerSensor else {}
            region = dict.fromkeys(columns, (0.0, 1.0))
            settings |= {"noise_std": np.ones(len(columns)), "detection_probability": 1.0, "clutter_rate": 0.0}
            return kind(name=name, region=region, **settings | rig.settings(kind, name))
    kinds = "; ".join(", ".join(kind.required_columns) for kind in _KINDS)
    raise InputError(
        f"sensor {reprlib.repr(name)} fills {', '.join(columns) or 'nothing'}, and no kind of sensor measures that. "
        f"The kinds need: {kinds}. Name a column with --column NAME=HEADING, or leave one unread with --column NAME=."
    )


def _origin(table: Table) -> tuple[float, ...] | None:
    for prefix in ("", "sensor_"):
        if f"{prefix}latitude" in table:
            latitude, longitude = read_degrees(table, prefix)
            given = ~np.isnan(latitude)
            in_metres = f"{prefix}x" in table and not np.isnan(table.numbers(f"{prefix}x")[given]).any()
            if given.any() and not in_metres:
                return tuple(tomllib.loads(origin_line(latitude[given], longitude[given]))["crs"].values())
    return None


def _outline(sensors: Sequence[Sensor], crs: Any = None, in_space: bool = False) -> Model:
    dimensions = 3 if in_space else 2
    motion = ConstantVelocity(acceleration_std=0.0, survival_probability=1.0, dimensions=dimensions)
    birth = GaussianBirth(existence=0.0, mean=np.zeros(2 * dimensions), std=np.ones(2 * dimensions))
    return Model(motion=motion, sensors=sensors, births=[birth], crs=crs)
