"""The keys of a model file's tables, which follow from the declared fields of the classes that they build.

Only types are checked here. Values are checked by those classes, and a key that is left out takes the class's default.
"""

from __future__ import annotations

import dataclasses
import functools
import reprlib
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import pydantic

import jaxmember.models.camera
import jaxmember.models.ranging
import jaxmember.models.sensor_kinds  # noqa: F401  (so that their kinds are known)
from jaxmember.errors import InputError, suggest
from jaxmember.models.fields import FORMS, Form, declarations, default_of
from jaxmember.models.motion import Motion
from jaxmember.models.parameters import kinds_of
from jaxmember.models.sensor import Sensor

VERSION = 1


class Key(NamedTuple):
    form: Form
    required: bool = False


Keys = Mapping[str, Key]
_TABLE, _TABLES = dict[str, Any], list[dict[str, Any]]

FILE: Keys = {
    "version": Key(FORMS["whole"], required=True),
    "crs": Key(Form(str | _TABLE, '"EPSG:<code>" or { latitude = ..., longitude = ... }')),
    "guessed": Key(FORMS["names"]),
    "motion": Key(Form(_TABLE, "one table headed [motion]"), required=True),
    "birth": Key(Form(_TABLES, "one or more tables headed [[birth]]"), required=True),
    "initial": Key(Form(_TABLES, "tables headed [[initial]]")),
    "sensor": Key(Form(_TABLES, "one or more tables headed [[sensor]]"), required=True),
    "filter": Key(Form(_TABLE, "one table headed [filter]")),
}
ORIGIN: Keys = dict.fromkeys(("latitude", "longitude"), Key(FORMS["one"], required=True))
_ANGLES: Keys = {
    "angle_unit": Key(Form(Literal["radians", "degrees"], '"radians" or "degrees"')),
    "bearing_convention": Key(Form(Literal["math", "compass"], '"math" or "compass"')),
}
_MODES: Keys = {"modes": Key(Form(_TABLES, "tables headed [[motion.modes]]"))}


def keys_of(builds: type) -> Keys:
    own = {
        name: Key(FORMS[declared.form], default_of(builds, name) is dataclasses.MISSING)
        for name, declared in declarations(builds).items()
    }
    return {**own, **(_ANGLES if issubclass(builds, Sensor) else _MODES if issubclass(builds, Motion) else {})}


def validate(table: Mapping[str, Any], keys: Keys, family: Any = ()) -> dict[str, Any]:
    """The keys that the table gives, once their names and types are right. An unknown one may be of the `family`."""
    for name in table:  # first, because a misspelt key is also a missing one
        if name not in keys:
            raise InputError(f"unknown key '{name}'. {_advice(name, keys, family)}")
    given = {}
    for name, (form, required) in keys.items():
        if name in table:
            try:
                given[name] = _adapter(form.in_file).validate_python(table[name], strict=True)
            except pydantic.ValidationError:
                raise InputError(f"{name} must be {form.words}, not {reprlib.repr(table[name])}.") from None
        elif required:
            raise InputError(f"{name} is missing. Add it as {form.words}.")
    return given


def validate_member(table: Mapping[str, Any], family: type) -> tuple[Any, dict[str, Any]]:
    """The class that the table's `kind` names, or the `family` itself if that has no kinds, and the other keys."""
    keys, kinds = dict(table), kinds_of(family)
    if not kinds:
        return family, validate(keys, keys_of(family))
    kind = keys.pop("kind", None)
    if kind is None:
        raise InputError(f'kind = "..." is missing. Choose from: {", ".join(kinds)}.')
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"unknown kind '{kind}'. {suggest(str(kind), kinds)}")
    return kinds[kind], validate(keys, keys_of(kinds[kind]), family)


@functools.cache
def _adapter(kind: Any) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(kind)


def _advice(name: str, keys: Keys, family: Any) -> str:
    if name in FILE:
        return "It belongs at the top of the file, above every table."
    owners = sorted(f'"{kind}"' for kind, member in kinds_of(family).items() if name in keys_of(member))
    return f"It belongs to kind = {' or '.join(owners)}." if owners else suggest(name, keys)
