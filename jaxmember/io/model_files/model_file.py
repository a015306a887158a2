"""Model files: TOML that holds numbers and names, and never code."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from typing import Any

from jaxmember.errors import InputError, suggest, within
from jaxmember.io import limits
from jaxmember.io.atomic import atomic_write
from jaxmember.io.logs.geography import check_crs
from jaxmember.io.model_files import model_schema as schema
from jaxmember.io.model_files.file_units import converted
from jaxmember.io.model_files.model_writer import model_text
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.models.angles import Angles
from jaxmember.models.birth import Birth, InitialTarget
from jaxmember.models.fields import Declaration, declarations
from jaxmember.models.model import Model, require_model
from jaxmember.models.motion import Mode, Motion
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_checks import check_region_names, has_one_unit
from jaxmember.pytree import unchecked


def load_model(path: FilePath) -> Model:
    """Read a model file.

    Args:
        path: A TOML file. One that names a kind of your own needs that class to be defined first.

    Returns:
        The model, with its angles in radians, anticlockwise from +x.
    """
    return model_from_text(decode(read_bytes(path, limits.MAX_MODEL_BYTES), str(path)), str(path))


def model_from_text(text: str, name: str) -> Model:
    with within(name):
        return _model(_parse(text))


def save_model(model: Model, path: FilePath, comments: Mapping[str, str] | None = None) -> None:
    """Write a file that `load_model` reads back.

    Args:
        model: It may hold no functions of your own.
        path: Where to write it.
        comments: Text by place: "header", a table ("motion", "birth.1", "sensor.radar", "filter") or a key
            ("sensor.radar.clutter_rate"). A `*` stands for every sensor or birth.
    """
    require_model(model)
    with within(f"Cannot write {path}"):
        _filter_settings(dict(model.filter_settings))
        text = model_text(model, comments)
        _model(_parse(text))
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def _parse(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if "=" not in text and re.match(r".*[,;\t].*\n", text):
            raise InputError("this looks like a table, not a model file. Check the order of the files.") from None
        raise InputError(
            f'not valid TOML: {error}. Write key = value, with text in straight "quotes" '
            "and a point in numbers, as in 0.5."
        ) from None
    # Before the keys, which a newer version may have added to.
    version = document.get("version")
    if type(version) is int and version > schema.VERSION:
        raise InputError(
            f"the file is version {version}, and this jaxmember reads version {schema.VERSION}. Upgrade jaxmember."
        )
    if version != schema.VERSION:
        raise InputError(f"a model file must begin with version = {schema.VERSION}, above every table.")
    return schema.validate(document, schema.FILE)


def _model(document: Mapping[str, Any]) -> Model:
    sensors, births, initial = [], [], []
    for number, table in enumerate(document["sensor"], start=1):
        with within(f"sensor {table.get('name', number)!r}"):
            sensors.append(_sensor(table))
    for number, table in enumerate(document["birth"], start=1):
        with within(f"birth {number}"):
            births.append(_build(table, Birth))
    for number, table in enumerate(document.get("initial", ()), start=1):
        with within(f"initial {number}"):
            initial.append(_build(table, InitialTarget))
    with within("[motion]"):
        sees_height = any(sensor.measures_height for sensor in sensors)
        motion = _motion({"dimensions": 3 if sees_height else 2, **document["motion"]})
    with within("[filter]"):
        settings = _filter_settings(document.get("filter", {}))
    with within("crs"):
        crs = document.get("crs")
        if isinstance(crs, dict):
            crs = tuple(schema.validate(crs, schema.ORIGIN).values())
        if crs is not None:
            check_crs(crs)
    guessed = document.get("guessed", ())
    return Model(
        motion=motion,
        sensors=sensors,
        births=births,
        filter_settings=settings,
        crs=crs,
        guessed=guessed,
        initial=initial,
    )


def _build(table: Mapping[str, Any], family: type, sensor: Sensor | None = None) -> Any:
    builds, keys = schema.validate_member(table, family)
    return builds(**_fields(keys, builds, sensor))


def _fields(keys: Mapping[str, Any], builds: type, sensor: Sensor | None) -> dict[str, Any]:
    """What a table's keys mean. `sensor` is a draft of the one whose table holds them."""
    fields = {}
    for name, value in keys.items():
        declared = declarations(builds)[name]
        if declared.role == "nested":
            with within(name):
                value = _build(value, declared.holds, sensor)
        elif declared.form == "by_column" and sensor:
            value = _by_column(name, value, declared, sensor)
        fields[name] = converted(value, declared, sensor, to_file=False)
    return fields


def _motion(table: Mapping[str, Any]) -> Motion:
    kind, keys = schema.validate_member(table, Motion)
    if "survival_probability" not in keys:
        raise InputError("survival_probability is missing. Add it as a number.")
    modes = []
    for number, mode in enumerate(keys.pop("modes", ()), start=1):
        with within(f"mode {mode.get('name', number)!r}"):
            own = {key: mode.pop(key) for key in schema.keys_of(Mode) if key in mode}
            motion = _build({"dimensions": keys["dimensions"], **mode}, Motion)
            modes.append(Mode(motion=motion, **schema.validate(own, schema.keys_of(Mode))))
    return kind(**_fields(keys, kind, None), modes=modes)


def _filter_settings(table: Mapping[str, Any]) -> Mapping[str, Any]:
    if table:
        from jaxmember.filters.registry import check_settings  # most files need none of the filters

        check_settings(table)
    return table


def _sensor(table: Mapping[str, Any]) -> Sensor:
    kind, keys = schema.validate_member(table, Sensor)
    angles = Angles(keys.pop("angle_unit", "radians"), keys.pop("bearing_convention", "math"))
    draft = unchecked(kind, **keys, file_angles=angles)
    if "region" in keys:
        check_region_names(draft)
    return kind(**_fields(keys, kind, draft), file_angles=angles)


def _by_column(key: str, value: Any, declared: Declaration, sensor: Sensor) -> list[float]:
    columns = sensor.columns
    if isinstance(value, dict):
        for column in value:
            if column not in columns:
                raise InputError(f"{key} names '{column}', which is not measured. {suggest(column, columns)}")
        if declared.lowest < 0 or len(value) == len(columns):  # an offset that is left out is zero
            return [value.get(column, 0.0) for column in columns]
    elif isinstance(value, list):
        if len(value) == len(columns):
            return value
    elif has_one_unit(sensor):
        return [value] * len(columns)
    example = ", ".join(f"{column} = ..." for column in columns)
    raise InputError(f"{key} needs a number for each column, not {value}. Write {key} = {{ {example} }}.")
