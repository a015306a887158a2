"""The marks of each detection, between a table's cells and the numbers that scans hold."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxmember.errors import InputError, suggest, within
from jaxmember.io.tables.headers import fold
from jaxmember.io.tables.numbers import BLANKS
from jaxmember.io.tables.table import Table
from jaxmember.models.parts.base import Part
from jaxmember.models.sensor import Sensor

NO_CLASS = -1


def mark_headings(sensor: Sensor) -> tuple[str, ...]:
    """The `attribute_columns` as a table has them, where a text takes only one."""
    further = {name for part in sensor.parts.values() if part.is_text for name in part.columns[1:]}
    return tuple(name for name in sensor.attribute_columns if name not in further)


def read_marks(
    table: Table, part: Part, sensor: Sensor, detected: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, "detected columns"]:
    if not detected.any():
        return np.empty((0, len(part.columns)))
    for column in part.columns[:1] if part.is_text else part.columns:
        if column not in table:
            table.refuse_missing(column, f" (the model gives sensor '{sensor.name}' a {column})")
    if part.is_text:
        return from_labels(table.labels(part.columns[0])[detected], part, sensor, table.name)
    if part.labels:
        labels = table.labels(part.columns[0])
        indices = class_indices(labels, part.labels)
        table.refuse(detected & np.isnan(indices), lambda row: unknown_class(labels[row], sensor.name, part.labels))
        return indices[detected, None]
    return np.column_stack([_read_numbers(table, column, part, sensor, detected) for column in part.columns])


def _read_numbers(
    table: Table, column: str, part: Part, sensor: Sensor, detected: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " detected"]:
    values = table.parse(table.raw(column))
    if part.if_blank is not None:
        values = np.where(np.isnan(values), part.if_blank, values)
    field = next(field for field, own in sensor.parts.items() if own is part)
    start, end = f"the {column} is", f"but the model has {field} for sensor '{sensor.name}'. Give it one"
    fault = "blank or no number" if part.if_blank is None else "no number"
    table.refuse(detected & ~(np.abs(values) < np.finfo(np.float32).max), f"{start} {fault}, {end}.")
    table.refuse(detected & (values < part.least), f"{start} below {part.least:g}, {end} that is not, or a blank.")
    return values[detected]


def from_labels(
    labels: Shaped[np.ndarray, " rows"], part: Part, sensor: Sensor, where: str
) -> Float[np.ndarray, "rows columns"]:
    """What scans hold for a mark that is a word or any text."""
    if part.is_text:
        with within(where):
            return part.from_text(texts_of(labels))
    indices = class_indices(labels, part.labels)
    if np.isnan(indices).any():
        raise InputError(f"{where}: {unknown_class(labels[np.isnan(indices)][0], sensor.name, part.labels)}")
    return indices[:, None]


def texts_of(labels: Shaped[np.ndarray, " rows"]) -> list[str]:
    """With every spelling of a blank as an empty text, and without the .0 that pandas gives a whole number."""
    rows, distinct = pd.factorize(labels)
    texts = ["" if fold(label) in BLANKS else re.sub(r"^(\d+)\.0$", r"\1", label.strip()) for label in distinct]
    return [texts[row] for row in rows]


def as_cells(values: Float[np.ndarray, "rows z"], sensor: Sensor) -> dict[str, Shaped[np.ndarray, " rows"]]:
    """A sensor's rows of scans as a table's columns."""
    cells = dict(zip(sensor.row_columns, values.T, strict=False))
    for part in sensor.parts.values():
        if part.is_text:
            cells[part.columns[0]] = part.to_text(values[:, sensor.place_of(part)])
        elif part.labels:
            cells[part.columns[0]] = class_labels(cells[part.columns[0]], part.labels)
    return {name: cells[name] for name in (*sensor.columns, *mark_headings(sensor))}


def class_indices(labels: Shaped[np.ndarray, " rows"], names: Sequence[str]) -> Float[np.ndarray, " rows"]:
    """NaN for a label that is neither a blank nor a name."""
    known = dict.fromkeys(("", *BLANKS), NO_CLASS) | {plain_class(name): index for index, name in enumerate(names)}
    rows, distinct = pd.factorize(labels)
    indices = [names.index(label) if label in names else known.get(plain_class(label), np.nan) for label in distinct]
    return np.array(indices, float)[rows]


def plain_class(label: str) -> str:
    """pandas writes class 2 as 2.0 in a column with gaps."""
    return fold(label).removesuffix(".0")


def unknown_class(label: str, sensor: str, names: Sequence[str]) -> str:
    advice = f"{suggest(label, names)} Otherwise add it to the names in the model, or blank the cell."
    return f"sensor '{sensor}' has no class {reprlib.repr(label)}. {advice}"


def class_labels(indices: Float[np.ndarray, " rows"], names: Sequence[str]) -> Shaped[np.ndarray, " rows"]:
    return np.array([*names, None], object)[np.nan_to_num(indices, nan=NO_CLASS).astype(int)]


def are_classes(indices: Float[np.ndarray, " rows"], names: Sequence[str]) -> bool:
    return bool(((indices == indices.round()) & (indices >= NO_CLASS) & (indices < len(names))).all())
