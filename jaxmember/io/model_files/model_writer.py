"""A model as the text of a model file."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxmember.errors import InputError, suggest
from jaxmember.io.model_files import model_schema as schema
from jaxmember.io.model_files.file_units import converted
from jaxmember.io.model_files.toml_text import comment_lines, key_lines
from jaxmember.models.birth import Birth, InitialTarget
from jaxmember.models.columns import Quantity
from jaxmember.models.fields import declarations
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode, Motion
from jaxmember.models.parameters import kinds_of
from jaxmember.models.sensor import Sensor

_FIRST = ("name", "kind", "angle_unit", "bearing_convention", "position", "path", "heading", "region", "noise_std")
"""A sensor's other keys follow in the order of its fields."""
_WRITTEN_APART = ("file_angles", "modes")


@dataclasses.dataclass(frozen=True)
class _Table:
    heading: str
    paths: tuple[str, ...]
    """The names by which comments address the table, the most particular first."""
    keys: dict[str, Any]
    at_default: frozenset[str] = frozenset()
    """Keys that are written only if they have a comment."""


def model_text(model: Model, comments: Mapping[str, str] | None = None) -> str:
    comments = comments or {}
    tables = list(_tables(model))
    places = [path + key for table in tables for path in table.paths for key in ["", *_dotted(table.keys)]]
    places = ["header", *(place.lstrip(".") for place in places if place)]
    for place in comments:
        if place not in places:
            raise InputError(f"The model file has no '{place}' to comment on. {suggest(place, places)}")
    blocks = [comment_lines(comments.get("header")), *(_lines(table, comments) for table in tables)]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _dotted(keys: Mapping[str, Any]) -> list[str]:
    return [f".{key}" for key in keys]


def _lines(table: _Table, comments: Mapping[str, str]) -> list[str]:
    def comment(suffix: str) -> str | None:
        places = [(path + suffix).lstrip(".") for path in table.paths]
        return next((comments[place] for place in places if place in comments), None)

    lines = [*comment_lines(comment("")), table.heading] if table.heading else []
    for key, value in table.keys.items():
        if key not in table.at_default or comment(f".{key}"):
            lines += key_lines(key, value, comment(f".{key}"))
    return lines


def _tables(model: Model) -> Iterator[_Table]:
    top: dict[str, Any] = {"version": schema.VERSION}
    if isinstance(model.crs, tuple):
        top["crs"] = dict(zip(schema.ORIGIN, model.crs, strict=True))
    elif model.crs is not None:
        top["crs"] = model.crs
    if model.guessed:
        top["guessed"] = model.guessed
    yield _Table("", ("",), top)
    keys = _keys(model.motion, Motion, "The motion")
    yield _Table("[motion]", ("motion",), keys, _at_default(model.motion, keys))
    for mode in model.motion.modes:
        own = {key: getattr(mode, key) for key in declarations(Mode)}
        keys = {"name": mode.name} | _keys(mode.motion, Motion, f"Mode '{mode.name}'") | own
        paths = f"motion.modes.{mode.name}", "motion.modes.*"
        yield _Table("[[motion.modes]]", paths, keys, _at_default(mode.motion, keys) | {"dimensions"})
    for number, birth in enumerate(model.births, start=1):
        keys = _keys(birth, Birth, f"Birth {number}")
        yield _Table("[[birth]]", (f"birth.{number}", "birth.*"), keys, _at_default(birth, keys))
    for number, target in enumerate(model.initial, start=1):
        keys = _keys(target, InitialTarget, f"Initial target {number}")
        yield _Table("[[initial]]", (f"initial.{number}", "initial.*"), keys)
    for sensor in model.sensors:
        yield _sensor_table(sensor)
    if model.filter_settings:
        settings = {key: value for key, value in model.filter_settings if value is not None}
        yield _Table("[filter]", ("filter",), settings)


def _sensor_table(sensor: Sensor) -> _Table:
    keys, angles = _keys(sensor, Sensor, f"Sensor '{sensor.name}'", sensor), sensor.file_angles
    at_default = _at_default(sensor, keys) | (set() if np.any(sensor.bias) else {"bias"})
    if sensor.index_of(Quantity.AZIMUTH) is None and angles == type(angles)():
        at_default |= {"angle_unit", "bearing_convention"}
    keys |= {"angle_unit": angles.unit, "bearing_convention": angles.convention}
    keys = {key: keys[key] for key in (*_FIRST, *keys) if key in keys}
    return _Table("[[sensor]]", (f"sensor.{sensor.name}", "sensor.*"), keys, at_default)


def _keys(piece: Any, family: type, what: str, sensor: Sensor | None = None) -> dict[str, Any]:
    kinds, declared = kinds_of(family), declarations(piece)
    keys: dict[str, Any] = next(({"kind": kind} for kind, member in kinds.items() if type(piece) is member), {})
    if not keys and (kinds or type(piece) is not family):
        raise InputError(
            f"{what} is your own code, and a model file holds only numbers and names. "
            f"Build this model in Python, or use one of: {', '.join(kinds) or family.__name__}."
        )
    for field in dataclasses.fields(piece):
        name, value = field.name, getattr(piece, field.name)
        if name in declared and value is not None:
            value = converted(value, declared[name], sensor, to_file=True)
            if declared[name].role == "nested":
                value = _keys(value, declared[name].holds, f"The {name} of {what[0].lower()}{what[1:]}", sensor)
            elif sensor and declared[name].form == "by_column":
                value = dict(zip(sensor.columns, value, strict=True))
            elif sensor and declared[name].form == "bounds":
                value = {column: value[column] for column in sensor.columns}
            keys[name] = value
        elif value is not field.default and name not in _WRITTEN_APART:
            raise InputError(
                f"{what} has a {name}, and a model file cannot hold your own code. "
                "Save the model without it, and set it again after loading."
            )
    return keys


def _at_default(part: Any, keys: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(
        field.name
        for field in dataclasses.fields(part)
        if field.name in keys
        and isinstance(field.default, int | float | str)
        and np.array_equal(keys[field.name], field.default)
    )
