"""A log in several files: whose rows a file without a sensor column holds, and which files belong together."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io.tables.headers import TableColumn, fold
from jaxmember.io.tables.table import Table
from jaxmember.models.model import Model


def of_sensor(table: Table, name: str) -> Table:
    """The table with a sensor column, which must not name another if the table has one."""
    if "sensor" in table:
        if others := sensors_in(table) - {fold(name)}:
            raise InputError(f"{table.name} was given as sensor '{name}', but its sensor column says '{min(others)}'.")
        return table
    return dataclasses.replace(
        table,
        headings=[*table.headings, "sensor"],
        data=[*table.data, np.full(len(table), name, object)],
        columns={**table.columns, "sensor": TableColumn(len(table.headings), "sensor", None)},
    )


def sensors_in(table: Table) -> set[str]:
    return {fold(label) for label in pd.unique(table.labels("sensor"))} - {""}


def find_sensor(table: Table, path: str, model: Model) -> str:
    """The model's only sensor, or the one that the file or a folder above it is named for, or that has its columns."""
    names = model.sensor_names
    if len(names) == 1:
        return names[0]
    for part in reversed(PurePath(path).parts):
        named = [name for name in names if _words(name) in _words(part)]
        # In radar_front.csv, the name radar_front outranks radar.
        named = [name for name in named if not any(_words(name) in _words(n) for n in named if n != name)]
        if len(named) == 1:
            return named[0]
    columns = {*table.columns, *(("x", "y") if "latitude" in table else ())}
    measured = columns & {column for sensor in model.sensors for column in sensor.columns}
    if len(fitting := [sensor.name for sensor in model.sensors if set(sensor.columns) == measured]) == 1:
        return fitting[0]
    raise InputError(
        f"{table.name} has no sensor column, and neither its name nor its columns say which of {', '.join(names)} "
        f"it holds. Give it as {(fitting or names)[0]}={path or 'FILE'}, or in Python in a dict by sensor."
    )


def names_from_paths(paths: Sequence[str]) -> list[str]:
    """For a log without a model: the files' own names, or those of the nearest folders that differ."""
    parts = [(*PurePath(path).parts[:-1], re.sub(r"(\.\w+)?(\.gz)?$", "", PurePath(path).name)) for path in paths]
    for names in zip(*map(reversed, parts), strict=False):
        if len({fold(name) for name in names} - {""}) == len(paths):
            return list(names)
    return [f"sensor{number}" for number in range(1, len(paths) + 1)]


def into_logs(tables: Sequence[Table]) -> list[list[Table]]:
    """Files that follow each other are one log until a sensor recurs, if all logs then have the same sensors."""
    logs: list[tuple[list[Table], set[str]]] = []
    for table in tables:
        own = sensors_in(table)
        if not logs or own & logs[-1][1]:
            logs.append(([], set()))
        logs[-1][0].append(table)
        logs[-1][1].update(own)
    alike = all(sensors == logs[0][1] for _, sensors in logs)
    return [files for files, _ in logs] if alike else [[table] for table in tables]


def _words(text: str) -> str:
    words = re.findall(r"\d+|[^\W\d_]+", fold(text))
    return f" {' '.join(words) or text} "
