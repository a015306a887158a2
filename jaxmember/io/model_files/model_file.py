"""Model files: TOML that holds numbers and names, and never code."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxmember.errors import InputError, suggest
from jaxmember.io import limits
from jaxmember.io.atomic import atomic_write
from jaxmember.io.logs.file_angles import read_keys
from jaxmember.io.logs.geography import check_crs
from jaxmember.io.model_files import model_schema as schema
from jaxmember.io.model_files.model_writer import model_text
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.models.angles import Angles
from jaxmember.models.model import Model, require_model
from jaxmember.models.motion import Mode, Motion
from jaxmember.models.sensor import Sensor
from jaxmember.models.sensor_kinds import PositionSensor


def load_model(path: FilePath) -> Model:
    """Read a model file. Its angles become radians, anticlockwise from +x."""
    return model_from_text(decode(read_bytes(path, limits.MAX_MODEL_BYTES), str(path)), str(path))


def model_from_text(text: str, name: str) -> Model:
    with _within(name):
        return _model(_parse(text))


def save_model(model: Model, path: FilePath, comments: Mapping[str, str] | None = None) -> None:
    """Write a file that `load_model` reads back.

    `comments` maps places to text: "header", a table ("motion", "birth.1", "sensor.radar", "filter") or a
    key ("sensor.radar.clutter_rate"). A `*` stands for every sensor or birth.
    """
    require_model(model)
    with _within(f"Cannot write {path}"):
        _filter_settings(dict(model.filter_settings))
        text = model_text(model, comments)
        _model(_parse(text))
    with atomic_write(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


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
    return schema.validate(document, schema.FileSchema)


def _model(document: Mapping[str, Any]) -> Model:
    sensors, births, initial = [], [], []
    for number, table in enumerate(document["sensor"], start=1):
        with _within(f"sensor {table.get('name', number)!r}"):
            sensors.append(_sensor(table))
    for number, table in enumerate(document["birth"], start=1):
        with _within(f"birth {number}"):
            births.append(_build(table, schema.BIRTHS))
    for number, table in enumerate(document.get("initial", ()), start=1):
        with _within(f"initial {number}"):
            initial.append(schema.InitialTargetSchema.builds(**schema.validate(table, schema.InitialTargetSchema)))
    with _within("[motion]"):
        sees_height = any({"z", "elevation"} & set(sensor.columns) for sensor in sensors)
        motion = _motion({"dimensions": 3 if sees_height else 2, **document["motion"]})
    with _within("[filter]"):
        settings = _filter_settings(document.get("filter", {}))
    with _within("crs"):
        crs = document.get("crs")
        if isinstance(crs, dict):
            crs = tuple(schema.validate(crs, schema.OriginSchema).values())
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


def _build(table: Mapping[str, Any], kinds: schema.Kinds) -> Any:
    kind, keys = schema.validate_kind(table, kinds)
    return kind(**keys)


def _motion(table: Mapping[str, Any]) -> Motion:
    kind, keys = schema.validate_kind(table, schema.MOTIONS)
    if "survival_probability" not in keys:
        raise InputError("survival_probability is missing. Add it as a number.")
    modes = []
    for number, mode in enumerate(keys.pop("modes", ()), start=1):
        with _within(f"mode {mode.get('name', number)!r}"):
            own = {key: mode.pop(key) for key in schema.ModeSchema.model_fields if key in mode}
            motion = _build({"dimensions": keys["dimensions"], **mode}, schema.MOTIONS)
            modes.append(Mode(motion=motion, **schema.validate(own, schema.ModeSchema)))
    return kind(**keys, modes=modes)


def _filter_settings(table: Mapping[str, Any]) -> Mapping[str, Any]:
    if table:
        from jaxmember.filters.registry import check_settings  # most files need none of the filters

        check_settings(table)
    return table


def _sensor(table: Mapping[str, Any]) -> Sensor:
    kind, keys = schema.validate_kind(table, schema.SENSORS)
    angles = Angles(keys.pop("angle_unit", "radians"), keys.pop("bearing_convention", "math"))
    known = kind.required_columns + kind.optional_columns
    for column in keys["region"]:
        if column not in known:
            raise InputError(f"region names '{column}', which is not measured. {suggest(column, known)}")
    columns = [column for column in known if column in kind.required_columns or column in keys["region"]]
    for key in ("noise_std", "bias"):
        if key in keys:
            keys[key] = _by_column(key, keys[key], columns, one_unit=kind is PositionSensor)
    for key, nested in schema.NESTED.items():
        if key in keys:
            with _within(key):
                own = schema.validate(keys[key], nested)
                if key == "persistent_error":
                    own["std"] = _by_column("std", own["std"], columns, one_unit=kind is PositionSensor)
                keys[key] = nested.builds(**own)
    for key, kinds in schema.NESTED_KINDS.items():
        if key in keys:
            with _within(key):
                keys[key] = _build(keys[key], kinds)
    return kind(**read_keys(keys, columns, angles), file_angles=angles)


def _by_column(key: str, value: Any, columns: Sequence[str], one_unit: bool) -> list[float]:
    if isinstance(value, dict):
        for column in value:
            if column not in columns:
                raise InputError(f"{key} names '{column}', which is not measured. {suggest(column, columns)}")
        if key == "bias" or len(value) == len(columns):
            return [value.get(column, 0.0) for column in columns]
    elif isinstance(value, list):
        if len(value) == len(columns):
            return value
    elif one_unit or len(columns) == 1:
        return [value] * len(columns)
    example = ", ".join(f"{column} = ..." for column in columns)
    raise InputError(f"{key} needs a number for each column, not {value}. Write {key} = {{ {example} }}.")
