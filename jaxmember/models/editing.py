"""Changing what a parameter path names: numbers, or whole pieces of a model."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError, suggest, within
from jaxmember.models.model import Model, require_model
from jaxmember.models.motion import Mode, Motion
from jaxmember.models.parameters import Parameters
from jaxmember.models.paths import Place, find_path, matches
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, dynamic_fields, is_traced

_LISTS = {"sensor": "sensors", "birth": "births", "initial": "initial", "modes": "modes"}
"""The steps of a path that a member's name or number follows, and their fields."""


def set_path(model: Model, path: str, value: Any, *, file_units: bool = False) -> Model:
    """Change a model by a parameter path, such as "sensor.*.clutter_rate" or "motion.modes.rest".

    Args:
        model: It may be traced, as under `grad`.
        path: A `*` stands for any one step.
        value: Numbers, of which one fills a whole vector and which may be traced. Or else a whole piece, such as a
            motion or a sensor's part, or None to remove one. A sensor or a mode keeps the name of the one it replaces.
        file_units: Whether a sensor's angles are in the units of its table.

    Returns:
        The model with the value at every place that the path names.
    """
    require_model(model)
    if is_piece(value):
        with within(path):
            changed = value if path == "model" else _with_piece(model, path, value)
        require_model(changed)
        return changed
    found = find_path(model, path)
    for place in found:
        if not any(matches(path, named.steps, whole=True) for named in [place, *place.split()]):
            raise InputError(f"'{path}' holds several numbers. Name one, such as '{place.path}'.")
        if file_units and place.declared.form == "bounds" and place.unit.startswith("rad"):
            raise InputError(f"'{path}' is a sector of angles. Change it in the model file.")
    changed = with_values(model, [(place, value) for place in found], file_units)
    with within(path):
        return checked(changed)


def is_piece(value: Any) -> bool:
    """Anything but numbers: an object, a list of objects, a function, or None for an absence."""
    if isinstance(value, list | tuple):
        return any(map(is_piece, value))
    return value is None or callable(value) or dataclasses.is_dataclass(value)


def values_at(model: Model, places: Iterable[Place]) -> list[Float[np.ndarray, "*entries"]]:
    leaves = jax.tree.leaves(model)
    return [np.asarray(leaves[place.leaf], np.float64)[place.index] for place in places]


def with_values(model: Model, changes: Iterable[tuple[Place, Leaf]], file_units: bool = False) -> Model:
    """Every change of a model's numbers comes through here. The result is not `checked`."""
    leaves, structure = jax.tree.flatten(model)
    for place, value in changes:
        leaves[place.leaf] = _with_value(leaves[place.leaf], place, value, place.file_scale if file_units else 1.0)
    return jax.tree.unflatten(structure, leaves)


def checked(piece: Any) -> Any:
    """A model or a piece of one, passed through its constructors, which `jax.tree.map` skips."""
    if type(piece) is tuple:
        return tuple(map(checked, piece))
    if not isinstance(piece, Parameters):
        return piece
    return dataclasses.replace(piece, **{name: checked(getattr(piece, name)) for name in dynamic_fields(piece)})


def _with_value(leaf: Leaf, place: Place, value: Leaf, scale: Leaf) -> Leaf:
    traced = is_traced((leaf, value))
    arrays: Any = jnp if traced else np
    leaf = arrays.array(leaf, float)
    try:
        new = arrays.asarray(arrays.asarray(value, float) * scale)
        if leaf.ndim == 0:
            return new  # a spread for all axes may become one for each
        if traced:
            return leaf.at[place.index].set(new)
        leaf[place.index] = new
        return leaf
    except (TypeError, ValueError):
        old = f"It has the shape {leaf[place.index].shape}" if traced else f"It is {leaf[place.index].tolist()}"
        raise InputError(f"'{place.path}' cannot take {value!r}. {old}.") from None


def _with_piece(owner: Any, path: str, value: Any) -> Any:
    if isinstance(owner, Mode) and isinstance(value, Motion) and not path:
        return owner.replace(motion=value)
    if not path:
        keeps_name = any(isinstance(owner, kind) and isinstance(value, kind) for kind in (Sensor, Mode))
        return value.replace(name=owner.name) if keeps_name else value
    step, _, rest = path.partition(".")
    fields = [field.name for field in dataclasses.fields(owner)] if isinstance(owner, Parameters) else []
    if rest and _LISTS.get(step) in fields:
        return owner.replace(**{_LISTS[step]: _with_member(getattr(owner, _LISTS[step]), step, rest, value)})
    if step not in fields and isinstance(owner, Mode):  # as in a file, where it shares a table with its motion
        return owner.replace(motion=_with_piece(owner.motion, path, value))
    if step not in fields:
        raise InputError(f"{type(owner).__name__} has no part '{step}'. {suggest(step, fields) if fields else ''}")
    return owner.replace(**{step: _with_piece(getattr(owner, step), rest, value)})


def _with_member(listed: tuple[Any, ...], what: str, path: str, value: Any) -> list[Any]:
    names = [one.name if isinstance(one, Sensor | Mode) else str(place) for place, one in enumerate(listed, start=1)]
    # Not by splitting the path, because a name may hold dots.
    below = [next((path[len(w) + 1 :] for w in (name, "*") if f"{path}.".startswith(f"{w}.")), None) for name in names]
    if set(below) <= {None}:
        advice = suggest(path.partition(".")[0], names) if names else ""
        raise InputError(f"The model has no such {what.removesuffix('s')}. {advice}")
    changed = [old if at is None else _with_piece(old, at, value) for old, at in zip(listed, below, strict=True)]
    return [one for one in changed if one is not None]
