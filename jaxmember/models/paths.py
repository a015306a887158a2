"""Names for a model's numbers, such as `sensor.radar.clutter_rate` or `birth.*.rate`.

Births count from 1, and so do the entries of a user's own lists. A `*` stands for any one step.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError, suggest
from jaxmember.models.fields import ANGLE, AZIMUTH, OF_ENTRY, PER_LOOK, Declaration, Fitting, declarations, value_of
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode, Motion
from jaxmember.models.parameters import Parameters, kinds_of
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, dynamic_fields, is_traced

_UNDECLARED = Declaration()


class Place(NamedTuple):
    """One leaf of a model, or one named entry of it."""

    steps: tuple[str, ...]
    leaf: int
    """The index into `jax.tree.leaves(model)`."""
    owner: Parameters
    """The innermost piece of the model that holds the leaf."""
    field: str
    """The owner's field that holds it."""
    declared: Declaration
    sensor: Sensor | None
    """The sensor that it belongs to, if any."""
    entries: tuple[str, ...]
    """Names for the entries of a vector."""
    units: tuple[str, ...]
    """One for each named entry, or one for all."""
    entry: int | None = None

    @property
    def path(self) -> str:
        return ".".join(self.steps)

    @property
    def index(self) -> Any:
        """Picks the place out of its leaf."""
        return ... if self.entry is None else self.entry

    def split(self) -> list[Place]:
        """One place for each named entry, or the place itself."""
        if self.entry is not None or not self.entries:
            return [self]
        return [self._replace(steps=(*self.steps, name), entry=entry) for entry, name in enumerate(self.entries)]

    @property
    def unit(self) -> str:
        """Of an entry, or of a leaf without named entries."""
        return self.units[self.entry or 0]

    @property
    def fit(self) -> Fitting:
        return value_of(self.declared.fit, self.owner)

    @property
    def file_scale(self) -> Float[np.ndarray, "*entries"]:
        """The model's units in one of its file's: radians in a degree, signed for a compass."""
        if self.sensor is None:
            return np.ones(())
        factors = [self.sensor.file_angles.factor(unit, self.declared.lowest < 0) for unit in self.units]
        return np.array(factors)[self.index if self.entries else 0]


def members(model: Model) -> dict[tuple[str, ...], Parameters]:
    """The pieces at which paths begin, in the order of the model's leaves."""
    found: dict[tuple[str, ...], Parameters] = {("motion",): model.motion}
    found |= {("sensor", sensor.name): sensor for sensor in model.sensors}
    found |= {("birth", str(number)): birth for number, birth in enumerate(model.births, start=1)}
    return found | {("initial", str(number)): target for number, target in enumerate(model.initial, start=1)}


def places(model: Model) -> list[Place]:
    """Every leaf of the model, in the order of `jax.tree.leaves`."""
    found: list[Place] = []
    for top, member in members(model).items():
        sensor = member if isinstance(member, Sensor) else None
        for steps, owner, field, leaf in _leaves(top, member):
            declared = _declaration(owner, field, leaf)
            entries = _entries(model, sensor, declared, leaf, steps[-1])
            names, units = tuple(filter(None, entries)), tuple(entries.values())
            found.append(Place(steps, len(found), owner, field, declared, sensor, names, units))
    return found


def find_path(model: Model, path: str) -> list[Place]:
    """The places that a path names. One that stops early, such as `motion`, names all beneath it."""
    every = places(model)
    found: list[Place] = []
    for place in every:
        found += [place] if matches(path, place.steps) else [e for e in place.split() if matches(path, e.steps)]
    if not found:
        if path.endswith((".period", ".scan_window")):
            raise InputError(f"'{path}' decides when the scans are, and cannot be varied or fitted. Edit the model.")
        for sensor in model.sensors:
            for field in dynamic_fields(sensor):
                if getattr(sensor, field) is None and matches(path, ("sensor", sensor.name, field), whole=True):
                    raise InputError(f"Sensor '{sensor.name}' has no {field}. Give it one in the model first.")
        known = [named.steps for place in every for named in [place, *place.split()]]
        known += [(steps[0], "*", *steps[2:]) for steps in known if "*" in path and steps[0] != "motion"]
        raise InputError(f"The model has no number at '{path}'. {suggest(path, dict.fromkeys(map('.'.join, known)))}")
    return found


def unit_at(model: Model, path: str, file_units: bool) -> str:
    """Blank for a pure number, an undeclared one, or numbers of several units."""

    def in_words(place: Place) -> str:
        if place.unit not in (ANGLE, AZIMUTH):
            return place.unit
        return "degrees" if file_units and abs(place.file_scale) != 1 else ANGLE

    units = {in_words(entry) for place in find_path(model, path) for entry in place.split()}
    return units.pop() if len(units) == 1 else ""


def _leaves(steps: tuple[str, ...], part: Parameters) -> Iterator[tuple[tuple[str, ...], Parameters, str, Leaf]]:
    for field in dynamic_fields(part):
        for keys, child in jax.tree.leaves_with_path(getattr(part, field), lambda node: isinstance(node, Parameters)):
            below = (*steps, field, *map(_key_name, keys))
            if isinstance(child, Mode):
                below = (*steps, field, child.name)
            elif isinstance(part, Mode) and field == "motion":  # as in a file, where they share one table
                below = steps
            if isinstance(child, Parameters):
                yield from _leaves(below, child)
            else:
                yield below, part, field, child


def _key_name(key: Any) -> str:
    if isinstance(key, jax.tree_util.SequenceKey):
        return str(key.idx + 1)
    if isinstance(key, jax.tree_util.FlattenedIndexKey):
        return str(key.key + 1)
    return str(key.name if isinstance(key, jax.tree_util.GetAttrKey) else key.key)


def _declaration(owner: Parameters, field: str, leaf: Leaf) -> Declaration:
    """A number that is not declared is free, unless a user's motion has a noise by the name of one of the library's."""
    declared = declarations(owner).get(field)
    if declared is None and isinstance(owner, Motion) and not is_traced(leaf):
        namesakes = (declarations(kind).get(field) for kind in kinds_of(Motion).values())
        usual = (one for one in namesakes if one and one.fit == "default" and one.off is None)
        declared = next((one for one in usual if np.all(leaf >= one.lowest)), None)
    return declared if declared and declared.role == "number" else _UNDECLARED


def _entries(model: Model, sensor: Sensor | None, declared: Declaration, leaf: Leaf, key: str) -> dict[str, str]:
    """The unit of each entry, by its name. A leaf that has no named entries has one with a blank name."""
    unit = "per second" if declared.unit == PER_LOOK and sensor and sensor.listens else declared.unit
    entries = {"": ""}
    if declared.form == "by_column" and sensor:
        entries = {column.name: column.unit for column in sensor.measured}
    elif declared.form == "bounds" and sensor:
        entries = {"": sensor.describe(key).unit}
    elif declared.form == "by_state":
        entries = dict(zip(model.motion.state_names, model.motion.state_units, strict=True))
    elif declared.form in ("point", "by_axis") and np.ndim(leaf) == 1 and len(leaf) <= 3:
        entries = dict.fromkeys("xyz"[: len(leaf)], "")
    return entries if unit == OF_ENTRY else dict.fromkeys(entries, unit)


def matches(path: str, steps: tuple[str, ...], whole: bool = False) -> bool:
    """Step by step rather than by splitting the path, because a sensor's name may hold dots."""
    if not steps:
        return False
    for word in (steps[0], "*"):
        if path == word and not (whole and steps[1:]):
            return True
        if path.startswith(f"{word}.") and matches(path[len(word) + 1 :], steps[1:], whole):
            return True
    return False
