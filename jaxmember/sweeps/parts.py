"""Varying whole parts of a model, such as its motion or a sensor, where `set_path` varies its numbers."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxmember.errors import InputError, suggest
from jaxmember.models.model import Model, require_model
from jaxmember.models.parameters import Parameters
from jaxmember.models.sensor import Sensor
from jaxmember.settings import check_count

_MEMBERS = {"sensor": "sensors", "birth": "births"}


def is_part(value: Any) -> bool:
    """Anything but numbers: an object, a list of objects, a function, or None for a part's absence."""
    if isinstance(value, list | tuple):
        return any(map(is_part, value))
    return value is None or callable(value) or dataclasses.is_dataclass(value)


def set_part(model: Model, path: str, value: Any) -> Model:
    """The model with `value` at the path. A sensor takes the name of the one that it replaces."""
    try:
        if path == "model":
            require_model(value)
            return value
        head, _, rest = path.partition(".")
        if head not in _MEMBERS:
            return _set_field(model, path, value)
        members = getattr(model, _MEMBERS[head])
        names = model.sensor_names if head == "sensor" else [str(number + 1) for number in range(len(members))]
        below = [_below(rest, name) for name in names]
        if set(below) == {None}:
            raise InputError(f"The model has no such {head}. {suggest(rest.partition('.')[0], names)}")
        changed = [old if at is None else _set_field(old, at, value) for old, at in zip(members, below, strict=True)]
        return model.replace(**{_MEMBERS[head]: changed})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def with_sensor_count(model: Model, count: int) -> Model:
    """The first `count` sensors. If the model has fewer, they repeat under numbered names."""
    check_count("The number of sensors", count, 1000)
    rounds_and_places = (divmod(number, len(model.sensors)) for number in range(count))
    sensors = [
        model.sensors[place].replace(name=f"{model.sensors[place].name}-{turn + 1}") if turn else model.sensors[place]
        for turn, place in rounds_and_places
    ]
    return model.replace(sensors=sensors)


def _below(path: str, name: str) -> str | None:
    """The rest of a path that starts at the named member. A sensor's name may hold dots."""
    return next((path[len(word) + 1 :] for word in (name, "*") if f"{path}.".startswith(f"{word}.")), None)


def _set_field(part: Any, path: str, value: Any) -> Any:
    if not path:
        return value.replace(name=part.name) if isinstance(part, Sensor) and isinstance(value, Sensor) else value
    name, _, rest = path.partition(".")
    fields = [field.name for field in dataclasses.fields(part)] if isinstance(part, Parameters) else []
    if name not in fields:
        raise InputError(f"{type(part).__name__} has no part '{name}'. {suggest(name, fields) if fields else ''}")
    return part.replace(**{name: _set_field(getattr(part, name), rest, value)})
