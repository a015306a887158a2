"""Scans from lists of arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxmember.errors import InputError, suggest
from jaxmember.io import limits
from jaxmember.io.logs.assembly import Rows, assemble, measurement_size
from jaxmember.io.logs.attribute_columns import are_classes, from_labels, mark_headings
from jaxmember.io.logs.clock import lost_digits
from jaxmember.io.logs.file_angles import is_angle, looks_like_degrees
from jaxmember.io.tables.table import as_labels
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor

Detections: TypeAlias = Sequence[Sequence[ArrayLike | None] | Mapping[str, ArrayLike | None]]


def scans_from_arrays(model: Model, detections: Detections, times: ArrayLike | None = None) -> Scans:
    """Make a log from lists of arrays.

    Args:
        model: It says which sensors there are, and what they measure.
        detections: For each scan, an `[n, z]` array for each sensor, in the model's order or by name. An empty array is
            a scan that saw nothing; None, or a name left out, is a sensor that did not look. The columns are the
            sensor's `row_columns`, with a class as its index in the names or -1 for none, and 0 for noise that a
            detection does not state. An identity is one number, or 0 for none, or in a DataFrame any text. An
            optional column, such as `z`, is NaN where a detection lacks it. Angles are radians, anticlockwise.
        times: Seconds. They are 0, 1, 2, ... if not given.

    Returns:
        The scans.
    """
    require_model(model)
    time = checked_times(times, len(detections))
    looks, blocks = [], []
    for scan, entry in enumerate(detections):
        for index, given in enumerate(by_sensor(entry, model, f"detections[{scan}]")):
            if given is not None:
                sensor = model.sensors[index]
                looks.append((scan, index))
                blocks.append(_block(given, sensor, model, f"detections[{scan}], sensor '{sensor.name}'"))
    scan_of, sensor_of = np.repeat(np.array(looks, int).reshape(-1, 2), list(map(len, blocks)), axis=0).T
    values = np.concatenate([np.empty((0, measurement_size(model))), *blocks])
    rows = Rows("The list", lambda row: f"detections[{scan_of[row]}]", time[scan_of], sensor_of, values)
    return assemble(rows, model, also_at=time)


def checked_times(times: ArrayLike | None, count: int) -> Float[np.ndarray, " scans"]:
    time = np.arange(count, dtype=float) if times is None else _floats(times, "times")
    if time.shape != (count,):
        raise InputError(f"times must hold one number for each of the {count} scans, not {time.shape}.")
    if times is not None and lost_digits(np.asarray(times)).any():
        raise InputError("times are float32, which rounds a date to minutes. Keep them in NumPy's float64.")
    if np.abs(time).max(initial=0) > limits.MAX_SECONDS:
        raise InputError("times look like milliseconds or less since 1970. Give them in seconds.")
    return time


def by_sensor(entry: Any, model: Model, where: str) -> Sequence[ArrayLike | None]:
    names = model.sensor_names
    if isinstance(entry, Mapping):
        for name in entry:
            if name not in names:
                raise InputError(f"{where}: the model has no sensor '{name}'. {suggest(str(name), names)}")
        return [entry.get(name) for name in names]
    if not hasattr(entry, "__len__") or len(entry) != len(names):
        raise InputError(
            f"{where} must be a list with one array for each sensor ({', '.join(names)}), or a dict by name."
        )
    return entry


def _block(given: ArrayLike, sensor: Sensor, model: Model, where: str) -> Float[np.ndarray, "rows z"]:
    values = checked_detections(given, sensor, where)
    block = np.full((max(len(values), 1), measurement_size(model)), np.nan)
    block[: len(values), : values.shape[1]] = values
    return block


def checked_detections(given: ArrayLike, sensor: Sensor, where: str) -> Float[np.ndarray, "rows z"]:
    columns = sensor.row_columns
    may_be_blank = np.isin(columns, sensor.optional_columns)
    values, size = _floats(_as_in_scans(given, sensor, where), where, may_be_blank), len(columns)
    if values.size == 0 or (size == 1 and values.ndim < 2):
        values = values.reshape(-1, size)
    if values.ndim != 2 or values.shape[1] != size:
        named = (*sensor.columns, *mark_headings(sensor))
        raise InputError(f"{where}: the shape must be [n, {len(named)}] ({', '.join(named)}), not {[*values.shape]}.")
    for column, radians in zip(columns, values.T, strict=True):
        if is_angle(column, sensor) and looks_like_degrees(column, radians).any():
            raise InputError(
                f"{where}: {column} looks like degrees. Arrays hold radians: use np.radians. Their bearings run "
                "anticlockwise from +x, so a compass bearing b is np.radians(90 - b)."
            )
    for column, names in sensor.labels.items():
        if not are_classes(values[:, columns.index(column)], names):
            choices = ", ".join(f"{index} for {name}" for index, name in enumerate(names))
            raise InputError(f"{where}: the {column} must be {choices}, or -1 for none.")
    for part in sensor.parts.values():
        if part.columns and (values[:, sensor.place_of(part)] < part.least).any():
            raise InputError(f"{where}: {' and '.join(part.columns)} must be at least {part.least:g}.")
    for column in sensor.noise_columns or ():
        if (values[:, columns.index(column)] < 0).any():
            raise InputError(f"{where}: {column} is negative. Give a standard deviation, or 0 for the model's.")
    return values


def _as_in_scans(given: Any, sensor: Sensor, where: str) -> Any:
    """A frame may name the classes. A text takes one column of a frame, or of an array if it is a number."""
    headings = [*sensor.columns, *mark_headings(sensor)]
    if not (isinstance(given, pd.DataFrame) and set(headings) <= set(given.columns)):
        if len(headings) == len(sensor.row_columns):
            return given
        if (values := _floats(given, where)).shape[1:] != (len(headings),):
            return values
        texts = [part.columns[0] for part in sensor.parts.values() if part.is_text]
        given = pd.DataFrame(values, columns=headings).replace(dict.fromkeys(texts, 0.0), np.nan)
    cells = {name: given[name].to_numpy() for name in headings}
    for part in (part for part in sensor.parts.values() if part.columns):
        first = given[part.columns[0]]
        if part.is_text or (part.labels and first.dtype.kind not in "iuf"):
            cells |= zip(part.columns, from_labels(as_labels(first), part, sensor, where).T, strict=True)
        elif part.if_blank is not None:
            cells |= {name: np.where(pd.isna(cells[name]), part.if_blank, cells[name]) for name in part.columns}
    return pd.DataFrame({name: cells[name] for name in sensor.row_columns})


def _floats(given: ArrayLike, where: str, may_be_blank: ArrayLike = False) -> Float[np.ndarray, "*shape"]:
    try:
        values = np.asarray(given)
        if values.dtype.kind in "mMc":  # NumPy would turn dates into counts of an unknown unit
            raise TypeError
        values = values.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{where} must be an array of plain numbers.") from None
    blank = np.isnan(values) & (may_be_blank if values.shape[1:] == np.shape(may_be_blank) else False)
    if not ((np.abs(values) <= limits.MAX_MAGNITUDE) | blank).all():
        raise InputError(f"{where}: a value is not finite. Leave it out; the arrays need no padding.")
    return values
