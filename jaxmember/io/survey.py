"""Reading a log without a model: which sensors it holds, and of what kinds."""

from __future__ import annotations

import reprlib
import tomllib
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io.formats import autoferry
from jaxmember.io.logs.assembly import assemble
from jaxmember.io.logs.attribute_columns import NO_CLASS, class_indices, plain_class
from jaxmember.io.logs.file_angles import looks_like_degrees
from jaxmember.io.logs.geography import origin_line
from jaxmember.io.logs.log_files import names_from_paths, of_sensor
from jaxmember.io.logs.log_rows import MEASUREMENTS, STANDARD_COLUMNS, name_unused, read_rows
from jaxmember.io.logs.places import read_degrees
from jaxmember.io.logs.unread import name_unread, unread_numbers
from jaxmember.io.opening import LogSource, only_tables, open_log
from jaxmember.io.tables.headers import RADIANS, fold
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tables.table import Table, listed, read_sound_rows
from jaxmember.models.angles import Angles
from jaxmember.models.attributes import Classes, Scores
from jaxmember.models.birth import GaussianBirth
from jaxmember.models.model import Model
from jaxmember.models.motion import ConstantVelocity
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_kinds import BearingDopplerSensor, BearingSensor, PositionSensor, RangeBearingSensor

Positions = Mapping[str, Sequence[float]]

_KINDS: tuple[type[Sensor], ...] = (PositionSensor, RangeBearingSensor, BearingDopplerSensor, BearingSensor)
_MAX_SENSORS = 1000
_MAX_CLASSES = 32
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
    source: LogSource, positions: Positions, compass: bool, scan_window: float | None = None, **reading: Unpack[Reading]
) -> tuple[Model, Scans]:
    """A model that is right only about its sensors' names, kinds, places and units, and the scans under it."""
    opened = open_log(source, STANDARD_COLUMNS, reading)
    if len(opened) == 1 and isinstance(opened[0], autoferry.Recording):
        ranging = [_sensor(label, ["range", "bearing"]) for label in autoferry.RANGING]
        others = [_sensor(label, ["bearing"]) for label in autoferry.SENSORS.values() if label not in autoferry.RANGING]
        model = _outline(ranging + others)
        return model, assemble(autoferry.detection_rows(opened[0], model), model)

    files = only_tables(opened)
    names = names_from_paths([file.path for file in files]) if len(files) > 1 else [next(iter(positions), "sensor")]
    tables = [
        file.table if "sensor" in file.table and not file.sensor else of_sensor(file.table, file.sensor or name)
        for file, name in zip(files, names, strict=True)
    ]
    surveyed = read_sound_rows(tables, lambda sound: _survey_tables(sound, positions, compass, scan_window))
    name_unread(tables, STANDARD_COLUMNS, numbers_matter=True)
    return surveyed


def _survey_tables(
    tables: Sequence[Table], positions: Positions, compass: bool, scan_window: float | None
) -> tuple[Model, Scans]:
    name = ", ".join(table.name for table in tables)
    found: dict[str, list[_SensorRows]] = {}
    for table in tables:
        cells = {column: table.numbers(column) for column in (*MEASUREMENTS, "latitude") if column in table}
        detected = np.any([np.zeros(len(table), bool), *map(np.isfinite, cells.values())], axis=0)
        for label, own in _rows_by_sensor(table).items():
            found.setdefault(fold(label), []).append(_SensorRows(label, table, cells, own, own & detected))
    # Of a sensor in several files, the one with most of its detections shows its kind.
    fullest = [max(found[key], key=lambda rows: rows.detected.sum()) for key in sorted(found)]
    if not any(rows.detected.any() for rows in fullest):
        raise InputError(
            f"{name} holds no detections in columns named {', '.join(MEASUREMENTS)}. "
            "If its headings differ, say which is which with columns (--column x=HEADING)."
        )
    labels = [rows.name for rows in fullest]
    for label in positions.keys() - labels:
        raise InputError(f"{name} has no sensor '{label}' to place. {suggest(label, labels)}")
    sensors = [_read_sensor(rows, positions.get(rows.name), compass) for rows in fullest]
    parts = [[rows for rows in found[key] if rows.detected.any()] for key in sorted(found)]
    sensors = [
        sensor.replace(scores=_scores(own), classes=classes, noise_columns=_noise_columns(sensor, own))
        for sensor, own, classes in zip(sensors, parts, _classes(parts), strict=True)
    ]
    origin = next(filter(None, map(_origin, tables)), None)
    model = _outline([sensor.replace(scan_window=scan_window) for sensor in sensors], origin)
    rows, clock = read_rows(tables, model)
    scans = assemble(rows, model, clock)
    name_unused(tables, model)
    return model.replace(sensors=[_mounted(model, scans, index) for index in range(len(sensors))]), scans


def _mounted(model: Model, scans: Scans, index: int) -> Sensor:
    """With its usual tilt and, where distances call for it, the earth's curve."""
    sensor = model.sensors[index]
    if scans.tilt is not None and scans.tilt_given is not None:
        for name, values, given in zip(
            ("pitch", "roll"), scans.tilt[:, index].T, scans.tilt_given[:, index].T, strict=True
        ):
            sensor = sensor.replace(**{name: np.median(values[given])}) if given.any() else sensor
    if model.crs is None or not sensor.needs_position:
        return sensor
    reach = [0.0 if sensor.position is None else np.abs(sensor.position).max()]
    reach += [] if scans.pose is None else [np.abs(scans.pose[:, index, :2]).max()]
    reach += [scans.measurements[:, index, :, 0].max()] if "range" in sensor.columns else []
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


def _read_sensor(rows: _SensorRows, position: Sequence[float] | None, compass: bool) -> Sensor:
    name, table, cells, own, _ = rows
    filled = [column for column, values in cells.items() if np.isfinite(values[own]).any()]
    if not filled:  # it needs a table all the same, or its rows could not be read
        filled = ["bearing"] if "bearing" in cells else ["x", "y"]
        warn(f"{table.name}: sensor '{name}' never detects anything, so its kind and region are made up.")
    if "latitude" in filled:
        filled = list(dict.fromkeys(["x", "y", *(column for column in filled if column != "latitude")]))

    angles = [column for column in ("bearing", "elevation") if column in filled]
    degrees = any(_in_degrees(table, column, cells[column][own]) for column in angles)
    file_angles = Angles("degrees" if degrees else "radians", "compass" if compass and angles else "math")
    try:
        sensor = _sensor(name, filled, position=position, file_angles=file_angles)
    except InputError as error:
        unread = f" Columns not read: {listed(headings)}." if (headings := unread_numbers(table)) else ""
        raise InputError(f"{table.name}: {error}{unread}") from None
    for column in sensor.optional_columns:
        values = cells[column][own & np.isfinite(cells[column])] if column in filled else []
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
    return sensor


def _scores(parts: Sequence[_SensorRows]) -> Scores | None:
    """With the scores' range and histograms that say nothing, if every detection has a score and they vary."""
    if not parts or not all("score" in rows.table for rows in parts):
        return None
    scores = np.concatenate([rows.table.parse(rows.table.raw("score"))[rows.detected] for rows in parts])
    if not np.isfinite(scores).all() or not np.ptp(scores):
        return None
    return Scores(range=(scores.min(), scores.max()), target=(0.5, 0.5), clutter=(0.5, 0.5))


def _classes(sensors: Sequence[Sequence[_SensorRows]]) -> list[Classes | None]:
    """One list of names, for the sensors whose every detection has a class and whose classes vary."""
    seen = []
    for parts in sensors:
        complete = all("class" in rows.table for rows in parts)
        labels = {label for rows in parts if complete for label in pd.unique(rows.table.labels("class")[rows.detected])}
        spellings = {plain_class(label): label.removesuffix(".0") for label in sorted(labels)}
        blank = NO_CLASS in class_indices(np.array(list(labels), object), ())
        seen.append(spellings if len(spellings) > 1 and not blank else {})
    names = tuple(sorted(dict(ChainMap(*seen)).values()))
    return [Classes(names=names, confusion=0.1) if own and len(names) <= _MAX_CLASSES else None for own in seen]


def _in_degrees(table: Table, column: str, values: np.ndarray) -> bool:
    if table.columns[column].unit is not None:
        return table.scale(column, RADIANS) == RADIANS["deg"]
    return bool(looks_like_degrees(column, values).any())


def _sensor(name: str, columns: Sequence[str], **settings: Any) -> Sensor:
    for kind in _KINDS:
        if set(kind.required_columns) <= set(columns) <= {*kind.required_columns, *kind.optional_columns}:
            # With these, doppler is the range rate itself.
            settings |= {"carrier_frequency": 0.5, "wave_speed": 1.0} if kind is BearingDopplerSensor else {}
            region = dict.fromkeys(columns, (0.0, 1.0))
            settings |= {"noise_std": np.ones(len(columns)), "detection_probability": 1.0, "clutter_rate": 0.0}
            return kind(name=name, region=region, **settings)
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


def _outline(sensors: Sequence[Sensor], crs: Any = None) -> Model:
    dimensions = 3 if any({"z", "elevation"} & set(sensor.columns) for sensor in sensors) else 2
    motion = ConstantVelocity(acceleration_std=0.0, survival_probability=1.0, dimensions=dimensions)
    birth = GaussianBirth(existence=0.0, mean=np.zeros(2 * dimensions), std=np.ones(2 * dimensions))
    return Model(motion=motion, sensors=sensors, births=[birth], crs=crs)
