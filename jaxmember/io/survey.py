"""Reading a log without a model: which sensors it holds, and of what kinds."""

from __future__ import annotations

import reprlib
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io.formats import autoferry
from jaxmember.io.logs.assembly import assemble
from jaxmember.io.logs.clock import read_times
from jaxmember.io.logs.file_angles import looks_like_degrees
from jaxmember.io.logs.geography import origin_line
from jaxmember.io.logs.log_rows import MEASUREMENTS, STANDARD_COLUMNS, read_rows
from jaxmember.io.logs.places import read_degrees
from jaxmember.io.tables.headers import RADIANS, Renames, fold
from jaxmember.io.tables.table import Table, load, make_table
from jaxmember.io.tables.text import FilePath
from jaxmember.models.angles import Angles
from jaxmember.models.birth import GaussianBirth
from jaxmember.models.model import Model
from jaxmember.models.motion import ConstantVelocity
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_kinds import BearingDopplerSensor, BearingSensor, PositionSensor, RangeBearingSensor

Positions = Mapping[str, Sequence[float]]

_KINDS: tuple[type[Sensor], ...] = (PositionSensor, RangeBearingSensor, BearingDopplerSensor, BearingSensor)
_MAX_SENSORS = 1000
_TOO_MANY_ALIKE = 20


def survey(
    source: FilePath | pd.DataFrame,
    positions: Positions,
    compass: bool,
    scan_window: float | None = None,
    columns: Renames | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[Model, Scans]:
    """A model that is right only about its sensors' names, kinds, places and units, and the scans under it."""
    name, content = load(source, encoding)
    if isinstance(content, str) and autoferry.is_json(content):
        ranging = [_sensor(label, ["range", "bearing"]) for label in autoferry.RANGING]
        others = [_sensor(label, ["bearing"]) for label in autoferry.SENSORS.values() if label not in autoferry.RANGING]
        model = _outline(ranging + others)
        return model, assemble(autoferry.detection_rows(content, name, model), model)

    table = make_table(name, content, STANDARD_COLUMNS, columns, decimal)
    time, clock = read_times(table, time_unit)
    cells = {column: table.numbers(column) for column in (*MEASUREMENTS, "latitude") if column in table}
    if not any(np.isfinite(values).any() for values in cells.values()):
        raise InputError(
            f"{name} holds no detections in columns named {', '.join(MEASUREMENTS)}. "
            "If its headings differ, say which is which with columns (--column x=HEADING)."
        )
    rows_of = _rows_by_sensor(table, next(iter(positions), "sensor"))
    for label in positions.keys() - rows_of.keys():
        raise InputError(f"{name} has no sensor '{label}' to place. {suggest(label, rows_of)}")
    sensors = [_read_sensor(table, cells, label, own, positions.get(label), compass) for label, own in rows_of.items()]
    if unread := _unread(table, columns or {}):
        warn(f"{name}: {unread}")
    model = _outline([sensor.replace(scan_window=scan_window) for sensor in sensors], _origin(table))
    return model, assemble(read_rows(table, time, model, columns or {}), model, clock)


def _rows_by_sensor(table: Table, only_sensor: str) -> dict[str, Bool[np.ndarray, " rows"]]:
    """Names that differ only in case or spacing are one sensor, as they are to `read_detections`."""
    if "sensor" not in table:
        return {only_sensor: np.ones(len(table), bool)}
    labels = table.labels("sensor")
    table.refuse(labels == "", "the sensor is blank. Name the sensor that made this scan.")
    codes, spellings = pd.factorize(labels)
    if len(spellings) > _MAX_SENSORS:
        raise InputError(f"{table.name} names {len(spellings):,} sensors. Check that the column holds sensors' names.")
    sensor_of, folded = pd.factorize(np.array([fold(spelling) for spelling in spellings], object))
    return {spellings[np.argmax(sensor_of == index)]: sensor_of[codes] == index for index in np.argsort(folded)}


def _read_sensor(
    table: Table,
    cells: Mapping[str, np.ndarray],
    name: str,
    own: Bool[np.ndarray, " rows"],
    position: Sequence[float] | None,
    compass: bool,
) -> Sensor:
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
        raise InputError(f"{table.name}: {error} {_unread(table, {})}".strip()) from None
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


def _unread(table: Table, renames: Renames) -> str:
    """A sentence about the columns of numbers that were passed over, if there are any."""
    headings = [
        repr(heading)
        for place, heading, _ in table.other_columns
        if fold(heading) not in renames and np.isfinite(table.parse(table.data[place][:1000])).any()
    ]
    advice = "If one is a measurement, name it, as in --column bearing=azimuth or --column doppler=range_rate."
    return f"Columns not read: {', '.join(headings[:20])}. {advice}" if headings else ""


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
