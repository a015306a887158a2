"""Trying rough numbers and optional parts on the start of a log, by its likelihood and without a gradient.

There are three rounds, each with one compiled filter: the plain numbers, the motion modes, and the sensors' parts.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit

from jaxmember.filters.base import Filter
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode
from jaxmember.models.paths import find_path
from jaxmember.models.scans import Scans, padded_size
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.capacity import choose_filter
from jaxmember.tracking.origin import choose_origin
from jaxmember.tuning.compilation import compiled, threads
from jaxmember.tuning.parts import (
    mode_families,
    optional_parts,
    switched_off,
    with_plain_part,
    with_sensors,
    without_parts,
)

Move = Sequence[str]
"""Paths whose numbers are scaled together. One with a leading slash is scaled the other way."""

_MOST_SCANS = 800
_MOST_DETECTIONS = 2000
_MOST_ENTRIES = 520
"""Of all the covariances that one track holds in an update. The time that `tune` takes grows with them."""
_NEEDED = 10.0
"""The nats that a part must gain to be offered to `tune`, which then judges it properly."""
_WORTH = 0.5
_CALMER: Move = ["/motion.acceleration_std"]
_LONGER_LIVES: Move = ["motion.survival_probability", "/birth.1.rate"]
_PLAIN: list[Move] = [["birth.1.velocity_std"], _CALMER, ["sensor.*.noise_std"], ["birth.1.rate"]]
_OWN_MOVES = {
    "occlusion": [["{}.occlusion.entry_rate", "{}.occlusion.exit_rate"], ["{}.occlusion.entry_rate"]],
    "persistent_error": [["{}.persistent_error.std"], ["{}.noise_std"], ["{}.persistent_error.duration"]],
    "outliers": [["{}.outliers.scale", "/{}.noise_std"], ["{}.outliers.scale"]],
    "steady_clutter": [["{}.steady_clutter.rate"], ["{}.clutter_rate"]],
}


def auditioned(model: Model, scans: Scans, period: float) -> Model:
    """`period` is the typical time between two chances to detect one target."""
    enough = np.searchsorted(np.cumsum(scans.mask.sum((1, 2))), _MOST_DETECTIONS)
    scans = scans[: np.clip(enough, 10, _MOST_SCANS)].replace(source=None)
    with threads() as pool:
        stage = _Stage(scans, choose_origin(model, scans), pool)
        widest = [_with_all_modes(model, period), _with_all_parts(model, period)]
        plain, for_modes, for_parts = (stage.filter_for(one) for one in (model, *widest))
        # Begun now, so that they are compiled by the time that they are needed.
        compiling = pool.submit(lambda: list(map(stage.loss, (for_parts, for_modes), widest[::-1])))
        clutter = [[f"sensor.{sensor.name}.clutter_rate" for sensor in kind] for kind in _kinds(model)]
        for factor in (4.0, 2.0):
            model, _ = stage.polish(plain, model, _PLAIN + clutter, factor)
        compiling.result()
        model = _audition_parts(stage, for_parts, model, period)
        with_modes = _audition_modes(stage, for_modes, model, period)
    return _affordable(with_modes)


@dataclasses.dataclass
class _Stage:
    scans: Scans
    origin: Float[np.ndarray, " 3"]
    pool: Executor

    def filter_for(self, model: Model) -> Filter:
        tracker = choose_filter(model, self.scans, None)
        return dataclasses.replace(tracker, capacity=padded_size(tracker.capacity))

    def loss(self, tracker: Filter, model: Model) -> float:
        local = model.relative_to(self.origin), self.scans.relative_to(self.origin, model)
        loss = float(compiled(_loss, (0,))(tracker, *local))
        return loss if math.isfinite(loss) else math.inf

    def best(self, tracker: Filter, models: Sequence[Model]) -> tuple[Model, float]:
        losses = list(self.pool.map(functools.partial(self.loss, tracker), models))
        return models[int(np.argmin(losses))], min(losses)

    def polish(
        self, tracker: Filter, model: Model, moves: Sequence[Move], factor: float, loss: float | None = None
    ) -> tuple[Model, float]:
        """Scale each group of numbers up or down by the factor, for as long as that pays."""
        loss = self.loss(tracker, model) if loss is None else loss
        for move in moves:
            factors = [factor, 1 / factor]
            for _ in range(3):
                tries = [_scaled(model, move, one) for one in factors]
                found, lower = self.best(tracker, tries)
                if lower > loss - _WORTH:
                    break
                paid = factors[0] if found is tries[0] else factors[1]
                model, loss, factors = found, lower, [paid, paid**2]
                if abs(math.log(paid)) > 1.5 * math.log(factor):
                    break
        return model, loss


def _loss(tracker: Filter, model: Model, scans: Scans) -> Float[Array, ""]:
    return -tracker.run(model, scans)[1].log_likelihood.sum()


def _scaled(model: Model, move: Move, factor: float) -> Model:
    leaves, structure = jax.tree.flatten(model)
    for path in move:
        by = 1 / factor if path.startswith("/") else factor
        for place in find_path(model, path.lstrip("/")):
            value = leaves[place.leaf]
            leaves[place.leaf] = np.asarray(
                expit(logit(value) + math.log(by)) if "probability" in place.field else value * by
            )
    return jax.tree.unflatten(structure, leaves)


def _with_all_modes(model: Model, period: float) -> Model:
    """With the modes of every family, all switched off, and with plain sensors."""
    modes = [mode for starts in mode_families(model, period).values() for mode in starts[0]]
    wide = model.replace(motion=model.motion.replace(modes=modes))
    wide = functools.reduce(switched_off, optional_parts(wide, ["modes", *_OWN_MOVES]), wide)
    return _tidied(without_parts(wide, list(optional_parts(wide, _OWN_MOVES))))


def _audition_modes(stage: _Stage, tracker: Filter, start: Model, period: float) -> Model:
    families, model = mode_families(start, period), _with_all_modes(start, period)
    loss = stage.loss(tracker, model)
    chosen: list[str] = []

    def tried(family: str, fields: Sequence[str]) -> tuple[float, Model, list[str]]:
        def taken_up(modes: Sequence[Mode]) -> Model:
            named = {mode.name: mode for mode in modes}
            return model.replace(motion=model.motion.replace(modes=[named.get(m.name, m) for m in model.motion.modes]))

        names = [mode.name for mode in families[family][0]]
        moves = [[f"motion.modes.{name}.{field}" for name in names] for field in fields]
        found, lower = stage.best(tracker, list(map(taken_up, families[family])))
        found, lower = stage.polish(tracker, found, [_CALMER, *moves, _LONGER_LIVES], 2.5, lower)
        return lower + _NEEDED * len(names), found, names

    for rivals in [
        [("rest", ["drift_std", "entry_rate"])],
        [("manoeuvre", ["acceleration_std", "entry_rate"]), ("turns", ["turn_rate", "acceleration_std", "entry_rate"])],
    ]:
        lower, found, names = min((tried(*rival) for rival in rivals), key=lambda result: result[0])
        if lower < loss:
            model, loss, chosen = found, lower - _NEEDED * len(names), chosen + names
    if not chosen:
        return start
    motion = model.motion.replace(modes=[mode for name in chosen for mode in model.motion.modes if mode.name == name])
    # Each round may have found that less process noise, or a longer life, will do.
    calmest = min(motion.acceleration_std, start.motion.acceleration_std)  # type: ignore[attr-defined]
    longest = max(motion.survival_probability, start.motion.survival_probability)
    return start.replace(motion=motion.replace(acceleration_std=calmest, survival_probability=longest))


def _kinds(model: Model) -> list[list[Sensor]]:
    kinds: dict[Any, list[Sensor]] = {}
    for sensor in model.sensors:
        kinds.setdefault((type(sensor), sensor.columns, bool(sensor.own_clocks)), []).append(sensor)
    return list(kinds.values())


def _offers(model: Model) -> Iterator[tuple[str, list[list[Sensor]]]]:
    """Each part in its turn, with the sensors that try it together, by kind."""
    kinds, space = _kinds(model), model.motion.dimensions
    # It takes a second sensor or a score to tell steady clutter from a target.
    telling = [kind for kind in kinds if len(model.sensors) > 1 or kind[0].scores]
    yield from (("steady_clutter", [kind]) for kind in telling if kind[0].fixes(space) == "direction")
    if (2 * space + sum(len(sensor.columns) for sensor in model.sensors)) ** 2 <= _MOST_ENTRIES / 2:
        yield "persistent_error", kinds
    yield from (("occlusion", [kind]) for kind in kinds if not kind[0].own_clocks)
    yield from (("outliers", [kind]) for kind in kinds)
    yield from (("steady_clutter", [kind]) for kind in telling if kind[0].fixes(space) == "position")


def _with_part(model: Model, field: str, kinds: list[list[Sensor]], period: float) -> Model:
    names = [sensor.name for kind in kinds for sensor in kind]
    sensors = [with_plain_part(sensor, field, period) if sensor.name in names else sensor for sensor in model.sensors]
    return with_sensors(model, sensors)


def _with_all_parts(model: Model, period: float) -> Model:
    """With every sensor's part on offer, all switched off."""
    for field, kinds in _offers(model):
        model = _with_part(model, field, kinds, period)
        model = functools.reduce(switched_off, (f"sensor.{s.name}.{field}" for kind in kinds for s in kind), model)
    if not model.linear and any(sensor.persistent_error for sensor in model.sensors):
        # Sigma points for so long a state would cost far more.
        return model.replace(filter_settings=dict(model.filter_settings) | {"density": "gaussian"})
    return model


def _audition_parts(stage: _Stage, tracker: Filter, plain: Model, period: float) -> Model:
    model = _with_all_parts(plain, period)
    loss = stage.loss(tracker, model)
    unused = set(optional_parts(model, _OWN_MOVES))
    for field, kinds in _offers(plain):
        moves = [
            [path.format(f"sensor.{s.name}") for s in kind for path in move]
            for move in _OWN_MOVES[field]
            for kind in kinds
        ]
        start = _with_part(model, field, kinds, period)
        found, lower = stage.best(tracker, [start, _scaled(start, _CALMER, 3.0)])
        found, lower = stage.polish(tracker, found, moves, 2.5, lower)
        if lower < loss - _NEEDED:
            model, loss = stage.polish(tracker, found, [_CALMER, _LONGER_LIVES, moves[0]], 2.5, lower)
            unused -= {f"sensor.{sensor.name}.{field}" for kind in kinds for sensor in kind}
    return _tidied(without_parts(model, list(unused)))


def _tidied(model: Model) -> Model:
    """Without the settings that only parts which were not taken needed."""
    birth, space = model.detection_birth, model.motion.dimensions
    assert birth is not None
    if birth.sensors and not any(s.steady_clutter and s.fixes(space) == "direction" for s in model.sensors):
        model = model.replace(births=[birth.replace(range=None, sensors=None)])
    return model if any(sensor.persistent_error for sensor in model.sensors) else model.replace(filter_settings=())


def _affordable(model: Model) -> Model:
    """Outliers go first, and then the modes that were taken last."""

    def entries(model: Model) -> int:
        errors = sum(len(sensor.columns) for sensor in model.sensors if sensor.persistent_error)
        copies = len(model.motions) * (1 + any(sensor.outliers for sensor in model.sensors))
        return copies * (model.motion.state_size + errors) ** 2

    if entries(model) > _MOST_ENTRIES:
        model = without_parts(model, list(optional_parts(model, ["outliers"])))
    if entries(model) > _MOST_ENTRIES:
        model = without_parts(model, list(optional_parts(model, ["modes"]))[1:])
    return model
