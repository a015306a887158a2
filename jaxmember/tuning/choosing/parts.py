"""A model's optional parts: how each starts, and how it is switched off or taken out."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxmember.models.editing import set_path
from jaxmember.models.fields import Declaration, declarations, value_of
from jaxmember.models.model import Model
from jaxmember.models.motion import Motion
from jaxmember.models.parts.base import Part
from jaxmember.models.paths import Place
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.choosing.mode_starts import mode_families

DRIFT = "motion.drift_std"


def with_named_parts(model: Model, fit: Sequence[str], period: float = 1.0) -> Model:
    """The model with a plain start for each optional part that `fit` names and the model lacks."""

    def complete(sensor: Sensor) -> Sensor:
        for field in filter(functools.partial(can_add, sensor), declarations(sensor)):
            by_name, by_star = f"sensor.{sensor.name}.{field}" in fit, f"sensor.*.{field}" in fit
            if by_name or (by_star and (field != "birth_map" or model.starts_tracks(sensor))):
                sensor = with_plain_part(sensor, field, period)
        return sensor

    if DRIFT in fit and getattr(model.motion, "drift_std", 0) is None:
        model = with_drift(model, period)
    if "motion.modes" in fit and not model.motion.modes:
        modes = [mode for starts in mode_families(model, period).values() for mode in starts[0]]
        model = model.replace(motion=model.motion.replace(modes=modes))
    return _with_sensors(model, [complete(sensor) for sensor in model.sensors])


def with_drift(model: Model, period: float, size: float = 1.0) -> Model:
    """With a random walk that covers `size` times the finest sensor's noise in `period` seconds."""
    stds = (pair for sensor in model.sensors for pair in zip(sensor.measured, sensor.noise_std, strict=True))
    noises = [std for column, std in stds if column.is_level_length]
    return model.replace(motion=model.motion.replace(drift_std=size * min(noises, default=1.0) / period**0.5))


def part_class(sensor: Sensor, field: str) -> type[Part] | None:
    holds = declarations(sensor)[field].holds
    return holds if holds and issubclass(holds, Part) else None


def can_add(sensor: Sensor, field: str) -> bool:
    """Whether the sensor lacks it, and it declares where to start."""
    kind = part_class(sensor, field)
    declared = declarations(kind).values() if kind else [declarations(sensor)[field]]
    return getattr(sensor, field) is None and any(one.start is not None for one in declared)


def can_switch_off(kind: Part | type[Part]) -> bool:
    """One compiled program can then judge a model with it and without."""
    return any(declared.off is not None for declared in declarations(kind).values())


def with_plain_part(sensor: Sensor, field: str, period: float) -> Sensor:
    """`period` is the time between chances to detect a target."""
    if (kind := part_class(sensor, field)) is None:
        return sensor.replace(**{field: value_of(declarations(sensor)[field].start, sensor, period)})
    starts = {name: one.start for name, one in declarations(kind).items() if one.start is not None}
    part = kind(**{name: value_of(start, sensor, period) for name, start in starts.items()})
    return sensor.replace(**{field: part}, **part.when_added(sensor))


def _with_sensors(model: Model, sensors: Sequence[Sensor]) -> Model:
    """False objects are tracked, so a sensor of directions that has any needs some distance to put them at."""
    birth, space = model.detection_birth, model.motion.dimensions
    if birth is None or all(birth.can_use(sensor, space) for sensor in sensors if sensor.false_objects):
        return model.replace(sensors=sensors)
    starters = [sensor for sensor in model.sensors if model.starts_tracks(sensor)]
    far = max(np.ptp(s.region[c.name]) for s in starters for c in s.measured if c.is_level_length)
    ranged = birth.replace(range=(far / 10, far), sensors=[sensor.name for sensor in starters])
    return model.replace(sensors=sensors, births=[ranged if one is birth else one for one in model.births])


def optional_parts(model: Model) -> dict[str, Any]:
    """Those that can be switched off, by path: the motion's own numbers, its modes and the sensors' parts."""
    found = {f"motion.{name}": declared for name, declared in _switches(model.motion).items()}
    found |= {f"motion.modes.{mode.name}": mode for mode in model.motion.modes}  # type: ignore[misc]
    parts = {f"sensor.{s.name}.{field}": part for s in model.sensors for field, part in s.parts.items()}
    return found | {path: part for path, part in parts.items() if can_switch_off(part)}


def belongs_to(model: Model, part: str, place: Place) -> bool:
    """An optional number of the motion stands also for that of its modes."""
    return place.declared is optional_parts(model)[part] or place.path.startswith(f"{part}.")


def switched_off(model: Model, path: str) -> Model:
    part = optional_parts(model)[path]
    if isinstance(part, Declaration):
        return _in_all_motions(model, part, lambda motion: value_of(part.off, motion, None))
    sensor = next((one for one in model.sensors if path.rpartition(".")[0] == f"sensor.{one.name}"), None)
    off = part.replace(**{name: value_of(one.off, part, sensor) for name, one in _switches(part).items()})
    if sensor is not None:
        model = set_path(model, f"sensor.{sensor.name}", sensor.replace(**part.when_off(sensor)))
    return set_path(model, path, off)


def without_parts(model: Model, paths: Sequence[str]) -> Model:
    parts = {path: part for path, part in optional_parts(model).items() if path in paths}
    motion = model.motion.replace(modes=[mode for mode in model.motion.modes if mode not in parts.values()])
    if motion.state_names == model.motion.state_names:  # or births would not fit the state
        model = model.replace(motion=motion)
    for path, part in parts.items():
        if isinstance(part, Declaration):
            model = _in_all_motions(model, part, lambda _: None)
        elif isinstance(part, Part):
            model = set_path(model, path, None)
    return model


def _switches(owner: Any) -> dict[str, Declaration]:
    declared = declarations(owner).items()
    return {name: one for name, one in declared if one.off is not None and getattr(owner, name) is not None}


def _in_all_motions(model: Model, number: Declaration, new: Callable[[Motion], Any]) -> Model:
    def changed(motion: Motion) -> Motion:
        own = {name: new(motion) for name, declared in _switches(motion).items() if declared is number}
        return motion.replace(**own, modes=[mode.replace(motion=changed(mode.motion)) for mode in motion.modes])

    return model.replace(motion=changed(model.motion))


def of_sensors(model: Model, kept: Bool[np.ndarray, " sensors"]) -> Model:
    return model.replace(sensors=list(itertools.compress(model.sensors, kept)))


def with_other_sensors(part: Model, whole: Model) -> Model:
    """The way back from `of_sensors`."""
    own = dict(zip(part.sensor_names, part.sensors, strict=True))
    return part.replace(sensors=[own.get(sensor.name, sensor) for sensor in whole.sensors])
