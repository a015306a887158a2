"""What makes two sweeps the same, in a form that does not depend on the version of JAX or of this library."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def digest(thing: Any) -> str:
    return hashlib.sha256(json.dumps(_describe(thing), sort_keys=True).encode()).hexdigest()[:32]


def _describe(thing: Any) -> Any:
    if thing is None or isinstance(thing, str):
        return thing
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        # Fields at their defaults are left out, so that a field added later changes nothing.
        fields = {field.name: _describe(getattr(thing, field.name)) for field in dataclasses.fields(thing)}
        defaults = {
            f.name: _describe(f.default) for f in dataclasses.fields(thing) if f.default is not dataclasses.MISSING
        }
        return [
            type(thing).__name__,
            {name: value for name, value in fields.items() if value != defaults.get(name, ...)},
        ]
    if isinstance(thing, Mapping):
        return {str(key): _describe(value) for key, value in thing.items()}
    if hasattr(thing, "_field_defaults"):  # the same for a named tuple's last fields
        items = list(thing)
        while items and thing._field_defaults.get(thing._fields[len(items) - 1], ...) is items[-1]:
            items.pop()
        return _describe(items)
    if isinstance(thing, list | tuple):
        return [_describe(item) for item in thing]
    if isinstance(thing, functools.partial):
        return _describe([thing.func, thing.args, thing.keywords])
    if callable(thing):
        return getattr(thing, "__qualname__", type(thing).__qualname__)
    try:
        numbers = np.asarray(thing, "<f8")
    except (TypeError, ValueError):
        return str(thing)
    return [numbers.shape, hashlib.sha256(numbers.tobytes()).hexdigest()]
