"""The `score` and `class` of each detection, between a table's cells and the numbers that scans hold."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxmember.errors import suggest
from jaxmember.io.tables.headers import fold
from jaxmember.io.tables.numbers import BLANKS
from jaxmember.io.tables.table import Table
from jaxmember.models.sensor import Sensor

NO_CLASS = -1


def read_attribute(
    table: Table, column: str, sensor: Sensor, detected: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " detected"]:
    if not detected.any():
        return np.empty(0)
    if column not in table:
        table.refuse_missing(column, f" (the model gives sensor '{sensor.name}' a {column})")
    if column == "score":
        scores = table.parse(table.raw(column))
        problem = f"the score is blank or no number, but the model has scores for sensor '{sensor.name}'. Give it one."
        table.refuse(detected & ~(np.abs(scores) < np.finfo(np.float32).max), problem)
        return scores[detected]
    assert sensor.classes is not None
    labels, names = table.labels(column), sensor.classes.names
    indices = class_indices(labels, names)
    table.refuse(detected & np.isnan(indices), lambda row: unknown_class(labels[row], sensor.name, names))
    return indices[detected]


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
