"""Logs of detections, to and from scans."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io.arrays import Detections
from jaxmember.io.arrays import scans_from_arrays as scans_from_arrays
from jaxmember.io.formats import autoferry
from jaxmember.io.logs.assembly import assemble
from jaxmember.io.logs.clock import read_times
from jaxmember.io.logs.file_angles import is_angle, write_angle
from jaxmember.io.logs.log_rows import log_columns, measurement_columns, read_rows
from jaxmember.io.logs.source import Source
from jaxmember.io.tables.headers import Renames
from jaxmember.io.tables.table import load, make_table
from jaxmember.io.tables.table_writer import write_table
from jaxmember.io.tables.text import FilePath
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import POSE_COLUMNS, Scans


def read_detections(
    source: FilePath | pd.DataFrame | Detections,
    model: Model,
    *,
    columns: Renames | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Scans:
    """Read a CSV, Parquet or Autoferry file, a DataFrame, or lists as `scans_from_arrays` takes them.

    Args:
        columns: The table's heading for any of our columns, as in `{"time": "Stamp"}`. None in place of a
            heading leaves that column unread.
        time_unit: "s", "ms", "us", "ns", "min", "h" or "days", if the times are numbers.
        encoding: For text that is not UTF-8 and has no byte-order mark.
        decimal: "." or ",", if the numbers could be read both ways.
    """
    require_model(model)
    if isinstance(source, Sequence) and not isinstance(source, str):
        if columns or time_unit:
            raise InputError("columns and time_unit apply to tables. For lists, see scans_from_arrays.")
        return scans_from_arrays(model, source)
    name, content = load(source, encoding)
    if isinstance(content, str) and autoferry.is_json(content):
        return assemble(autoferry.detection_rows(content, name, model), model)
    table = make_table(name, content, log_columns(model), columns, decimal)
    time, clock = read_times(table, time_unit)
    return assemble(read_rows(table, time, model, columns or {}), model, clock)


def write_detections(scans: Scans, model: Model, path: FilePath) -> None:
    write_table(detections_table(scans, model), path)


def detections_table(scans: Scans, model: Model) -> pd.DataFrame:
    """The log that `read_detections` turns into these scans, with angles as each sensor's files have them."""
    scans.check_against(model)
    if np.ndim(scans.time) != 1:
        raise InputError("A table holds one log. Take one run of a batch, or scans[k : k + 1] for one scan.")
    looked = np.asarray(scans.looked)
    mask = np.asarray(scans.mask) & looked[..., None]
    # One more slot stands for the blank row of a scan that saw nothing.
    scan, sensor_of, slot = np.nonzero(np.dstack([mask, looked & ~mask.any(axis=-1)]))
    detected = slot < scans.max_detections
    values = np.full((len(scan), scans.measurements.shape[-1]), np.nan)
    values[detected] = np.asarray(scans.measurements)[scan[detected], sensor_of[detected], slot[detected]]
    used = [name for name in measurement_columns(model) if any(name in s.columns for s in model.sensors)]
    cells = {name: np.full(len(scan), np.nan) for name in used}
    if scans.pose is not None:
        given = True if scans.pose_given is None else scans.pose_given
        pose = np.where(given, np.asarray(scans.pose, np.float64), np.nan)[scan, sensor_of]
        cells |= {name: c for name, c in zip(POSE_COLUMNS, pose.T, strict=True) if not np.isnan(c).all()}
    for index, sensor in enumerate(model.sensors):
        own = sensor_of == index
        for place, name in enumerate(sensor.columns):
            cells[name][own] = values[own, place]
        for name in cells:
            if is_angle(name, sensor):
                cells[name][own] = write_angle(name, cells[name][own], sensor.file_angles)
    time: np.ndarray | pd.Index = np.asarray(scans.time, np.float64)[scan]
    # A bare column of milliseconds would read back as seconds, so only dates keep their form.
    if isinstance(scans.source, Source) and scans.source.clock.dates:
        time = scans.source.clock.write(np.asarray(time))
    return pd.DataFrame({"time": time, "sensor": np.array(model.sensor_names, object)[sensor_of], **cells})
