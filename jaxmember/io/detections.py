"""Logs of detections, to and from scans."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Unpack, cast

import numpy as np
import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io.arrays import Detections
from jaxmember.io.arrays import scans_from_arrays as scans_from_arrays
from jaxmember.io.formats import autoferry
from jaxmember.io.logs.assembly import assemble
from jaxmember.io.logs.attribute_columns import as_cells
from jaxmember.io.logs.file_angles import described, is_angle, write_angle
from jaxmember.io.logs.log_files import find_sensor, into_logs, of_sensor
from jaxmember.io.logs.log_rows import log_columns, measurement_columns, name_unused, read_rows
from jaxmember.io.logs.source import Source
from jaxmember.io.logs.unread import name_unread
from jaxmember.io.opening import File, LogSource, Part, are_arrays, only_tables, open_log
from jaxmember.io.tables.reading import Reading, check_reading
from jaxmember.io.tables.table import Table, read_sound_rows
from jaxmember.io.tables.table_writer import write_table
from jaxmember.io.tables.text import FilePath
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import POSE_COLUMNS, TILT_COLUMNS, Scans

_OF_BOXES = ([("x", "y")], [("u", "v")])


def read_detections(source: LogSource | Detections, model: Model, **reading: Unpack[Reading]) -> Scans:
    """Read a log: a file, a DataFrame, several of them, or lists as `scans_from_arrays` takes them.

    A file may be CSV, Parquet, Excel, JSON, MATLAB, MOTChallenge or Autoferry. The files of one log come in a
    list, or in a dict by sensor.

    Args:
        columns: The table's heading for any of our columns, as in `{"time": "Stamp"}`. None in place of a
            heading leaves that column unread.
        time_unit: "s", "ms", "us", "ns", "min", "h" or "days", if the times are numbers.
        time_zone: Of dates that name none, such as "Europe/Oslo" or "+02:00".
        day_first: Whether 01/02/2025 is in February, if the dates do not settle it.
        encoding: For text that is not UTF-8 and has no byte-order mark.
        decimal: "." or ",", if the numbers could be read both ways.
        sheet: A workbook's sheet or a MATLAB file's variable, if several hold tables.
        skip_bad_rows: Leave out faulty rows and list them in a warning, instead of refusing the log.
        mot: Read text as MOTChallenge boxes, even if it is not recognised as such.
        frame_rate: Frames a second, for a log whose time is a `frame` column and for MOTChallenge files.
        min_confidence: Leave out MOTChallenge boxes with a lower score.

    Returns:
        The scans, in order of time.
    """
    require_model(model)
    if are_arrays(source):
        check_reading(reading)
        if reading.get("columns") or reading.get("time_unit"):
            raise InputError("columns and time_unit apply to tables. For lists, see scans_from_arrays.")
        return scans_from_arrays(model, cast(Detections, source))
    return _read_log(open_log(cast(LogSource, source), log_columns(model), reading), model)


def read_logs(
    sources: Sequence[Part], model: Model, *, separate: bool = False, **reading: Unpack[Reading]
) -> list[Scans]:
    """Files with the same sensors are separate logs. Those with different sensors are one, unless `separate`."""
    opened = open_log(sources, log_columns(model), reading)
    if separate or len(opened) == 1 or not all(isinstance(file, File) for file in opened):
        return [_read_log([file], model) for file in opened]
    files = only_tables(opened)
    logs = into_logs([with_sensor(file, model, alone=False) for file in files])
    if len(logs) == len(files):
        for file in files:
            if len(model.sensors) > 1 and "sensor" not in file.table:
                raise InputError(
                    f"{file.table.name} holds one sensor, but the files do not fall into logs with the same sensors. "
                    "Name the files of one log after each other, and then those of the next."
                )
    return [_scans(tables, model) for tables in logs]


def read_mot(path: FilePath, model: Model, *, frame_rate: float = 1.0, min_confidence: float | None = None) -> Scans:
    """Read the boxes of a MOTChallenge `det.txt`.

    Args:
        path: The file.
        model: It has one position sensor.
        frame_rate: A frame's time is its number over this.
        min_confidence: Boxes with a lower score are left out.

    Returns:
        A scan for every frame from 1 to the last, whether or not it has boxes.
    """
    return read_detections(path, model, mot=True, frame_rate=frame_rate, min_confidence=min_confidence)


def _read_log(opened: Sequence[File | autoferry.Recording], model: Model) -> Scans:
    if len(opened) == 1 and isinstance(opened[0], autoferry.Recording):
        return assemble(autoferry.detection_rows(opened[0], model), model)
    return _scans([with_sensor(file, model, alone=len(opened) == 1) for file in only_tables(opened)], model)


def with_sensor(file: File, model: Model, alone: bool) -> Table:
    if file.sensor is not None:
        return of_sensor(file.table, file.sensor)
    if alone and file.table.derived and [sensor.columns for sensor in model.sensors] not in _OF_BOXES:
        raise InputError(f'{file.path}: MOTChallenge boxes need a model with one sensor, of kind "position" in 2D.')
    if alone or "sensor" in file.table:
        return file.table
    return of_sensor(file.table, find_sensor(file.table, file.path, model))


def _scans(tables: Sequence[Table], model: Model) -> Scans:
    def read(sound: Sequence[Table]) -> Scans:
        rows, clock = read_rows(sound, model)
        scans = assemble(rows, model, clock)
        name_unused(sound, model)
        return scans

    scans = read_sound_rows(tables, read)
    name_unread(tables, log_columns(model))
    return scans


def write_detections(scans: Scans, model: Model, path: FilePath) -> None:
    """Write the log that `read_detections` turns into these scans.

    Args:
        scans, model: As for `detections_table`.
        path: Its ending sets the format, as for `write_tracks`.
    """
    write_table(detections_table(scans, model), path)


def row_slots(scans: Scans) -> tuple[np.ndarray, ...]:
    """The scan, sensor and slot of each row of a log. One more slot stands for the row of a scan that saw nothing."""
    looked = np.asarray(scans.looked)
    mask = np.asarray(scans.mask) & looked[..., None]
    return np.nonzero(np.dstack([mask, looked & ~mask.any(axis=-1)]))


def detections_table(scans: Scans, model: Model) -> pd.DataFrame:
    """Turn scans back into rows.

    Args:
        scans: One log.
        model: The one that they were read or simulated with.

    Returns:
        The table that `read_detections` turns into these scans, with angles as each sensor's files have them.
    """
    scans.check_against(model)
    if np.ndim(scans.time) != 1:
        raise InputError("A table holds one log. Take one run of a batch, or scans[k : k + 1] for one scan.")
    scan, sensor_of, slot = row_slots(scans)
    detected = slot < scans.max_detections
    values = np.full((len(scan), scans.measurements.shape[-1]), np.nan)
    values[detected] = np.asarray(scans.measurements)[scan[detected], sensor_of[detected], slot[detected]]
    used = [name for name in measurement_columns(model) if any(name in s.columns for s in model.sensors)]
    used += [name for name in log_columns(model) if any(name in s.attribute_columns for s in model.sensors)]
    cells = {name: np.full(len(scan), np.nan) for name in used}
    cells |= {part.columns[0]: np.full(len(scan), None, object) for part in model.parts if part.labels or part.is_text}
    for names, placing, given in (
        (POSE_COLUMNS, scans.pose, scans.pose_given),
        (TILT_COLUMNS, scans.tilt, scans.tilt_given),
    ):
        if placing is not None:
            placing = np.where(True if given is None else given, np.asarray(placing, np.float64), np.nan)
            cells |= {
                name: c for name, c in zip(names, placing[scan, sensor_of].T, strict=True) if not np.isnan(c).all()
            }
    for index, sensor in enumerate(model.sensors):
        own = sensor_of == index
        for name, column in as_cells(values[own], sensor).items():
            cells[name][own] = column
        for name in cells:
            if is_angle(name, sensor):
                cells[name][own] = write_angle(described(name, sensor), cells[name][own], sensor.file_angles)
    time: np.ndarray | pd.Index = np.asarray(scans.time, np.float64)[scan]
    # A bare column of milliseconds would read back as seconds, so only dates and times of day keep their form.
    if isinstance(scans.source, Source) and (scans.source.clock.dates or scans.source.clock.of_day):
        time = scans.source.clock.write(np.asarray(time))
    return pd.DataFrame({"time": time, "sensor": np.array(model.sensor_names, object)[sensor_of], **cells})
