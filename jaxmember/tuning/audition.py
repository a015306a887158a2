"""Trying rough numbers and optional parts on the start of a log, by its likelihood and without a gradient.

Lives are left long and births rare, or a model that lacks a part would learn to do without it by breaking tracks.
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
from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode
from jaxmember.models.paths import find_path
from jaxmember.models.scans import Scans, padded_size
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.capacity import choose_filter
from jaxmember.tracking.origin import choose_origin
from jaxmember.tuning.compilation import compiled, threads
from jaxmember.tuning.floors import MOST_PERSISTENT, MOST_SHRINKAGE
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
_MOST_ENTRIES = 500
"""Of all the covariances that one track holds in an update. The time that `tune` takes grows with them."""
_WORTH = 0.5
_CALMER: Move = ["/motion.acceleration_std"]
_MODE_MOVES = {
    "rest": ["drift_std"],
    "manoeuvre": ["acceleration_std", "entry_rate"],
    "turns": ["turn_rate", "acceleration_std", "entry_rate"],
}
_OWN_MOVES = {
    "occlusion": [["{}.occlusion.entry_rate"], ["{}.detection_probability"]],
    "persistent_error": [["{}.persistent_error.std"], ["{}.persistent_error.duration"], ["{}.noise_std"]],
    "outliers": [["{}.outliers.scale", "/{}.noise_std"], ["{}.outliers.probability"]],
    "steady_clutter": [["{}.steady_clutter.rate"], ["{}.steady_clutter.initial_count"], ["{}.clutter_rate"]],
}


def auditioned(model: Model, scans: Scans, period: float) -> Model:
    """`period` is the typical time between two chances to detect one target."""
    enough = np.searchsorted(np.cumsum(scans.mask.sum((1, 2))), _MOST_DETECTIONS)
    scans = scans[: np.clip(enough, 10, _MOST_SCANS)].replace(source=None)
    with threads() as pool:
        stage = _Stage(
            scans, choose_origin(model, scans), pool, [sensor.noise_std / MOST_SHRINKAGE for sensor in model.sensors]
        )
        # With nothing to fix their distance, a plain model would bend speeds to a camera's false returns.
        ranging = dataclasses.replace(
            stage, scans=scans.replace(looked=scans.looked & list(map(model.starts_tracks, model.sensors)))
        )
        plain, widest = stage.filter_for(model), _with_all_parts(model, period)
        for_parts = stage.filter_for(widest)
        compiling = pool.submit(stage.loss, for_parts, widest)
        starters = [kind for kind in _kinds(model) if model.starts_tracks(kind[0])]
        for factor in (4.0, 2.0, 1.3):
            model, _ = ranging.polish(
                plain, model, [["birth.1.velocity_std"], _CALMER, *_plain_moves(starters)], factor
            )
        compiling.result()
        return _audition_modes(stage, _audition_parts(stage, for_parts, model, period), period)


@dataclasses.dataclass
class _Stage:
    scans: Scans
    origin: Float[np.ndarray, " 3"]
    pool: Executor
    least_noise: list[Float[np.ndarray, " z"]]

    @property
    def needed(self) -> float:
        """The nats that a part must gain to be offered to `tune`. A smaller gain is not worth its time."""
        return max(10.0, 0.015 * self.scans.mask.sum())

    def filter_for(self, model: Model) -> Filter:
        tracker = choose_filter(model, self.scans, None)
        return dataclasses.replace(tracker, capacity=padded_size(tracker.capacity))

    def loss(self, tracker: Filter, model: Model) -> float:
        if any((sensor.noise_std < least).any() for sensor, least in zip(model.sensors, self.least_noise, strict=True)):
            return math.inf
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
            leaf = leaves[place.leaf] = np.array(leaves[place.leaf])
            value = leaf[place.index]
            leaf[place.index] = expit(logit(value) + math.log(by)) if "probability" in place.field else value * by
    model = jax.tree.unflatten(structure, leaves)
    return model.replace(sensors=list(map(_with_enough_noise, model.sensors)))


def _with_enough_noise(sensor: Sensor) -> Sensor:
    if sensor.persistent_error is None or not is_carried(sensor):
        return sensor
    return sensor.replace(noise_std=np.maximum(sensor.noise_std, sensor.persistent_error.std / MOST_PERSISTENT))


def _audition_modes(stage: _Stage, start: Model, period: float) -> Model:
    room = _MOST_ENTRIES // _entries(start) - 1
    families = {name: starts for name, starts in mode_families(start, period).items() if len(starts[0]) <= room}
    model = start.replace(motion=start.motion.replace(modes=[mode for one in families.values() for mode in one[0]]))
    model = functools.reduce(switched_off, optional_parts(model, ["modes"]), model)
    tracker = stage.filter_for(model)
    loss = stage.loss(tracker, model)
    chosen: list[str] = []

    def tried(family: str) -> tuple[float, Model, list[str]]:
        def taken_up(modes: Sequence[Mode]) -> Model:
            named = {mode.name: mode for mode in modes}
            return model.replace(motion=model.motion.replace(modes=[named.get(m.name, m) for m in model.motion.modes]))

        names = [mode.name for mode in families[family][0]]
        moves = [[f"motion.modes.{name}.{field}" for name in names] for field in _MODE_MOVES[family]]
        starts = list(map(taken_up, families[family]))
        # Targets that move may be livelier than the average was, and those that go straight calmer.
        starts += [_scaled(one, _CALMER, 1 / 3 if family == "rest" else 4) for one in starts]
        found, lower = stage.best(tracker, starts)
        found, lower = stage.polish(tracker, found, [_CALMER, *moves], 2.5, lower)
        return lower, found, names

    for rivals in [["rest"], ["manoeuvre", "turns"]]:
        results = [tried(name) for name in rivals if name in families and len(chosen + families[name][0]) <= room]
        if results:
            lower, found, names = min(results, key=lambda result: result[0] + stage.needed * len(result[2]))
            paths = [f"motion.modes.{name}" for name in names]
            model, loss = stage.best(tracker, [model, functools.reduce(switched_off, paths, found)])
            if lower < loss - stage.needed * len(names):
                model, loss, chosen = found, lower, chosen + names
    unused = [path for path in optional_parts(model, ["modes"]) if path.rpartition(".")[2] not in chosen]
    return without_parts(model, unused)


def _entries(model: Model) -> int:
    """For each of its modes."""
    errors = sum(len(sensor.columns) for sensor in model.sensors if sensor.persistent_error)
    return (1 + 2 * any(sensor.outliers for sensor in model.sensors)) * (model.motion.state_size + errors) ** 2


def _kinds(model: Model) -> list[list[Sensor]]:
    kinds: dict[Any, list[Sensor]] = {}
    for sensor in model.sensors:
        kinds.setdefault((type(sensor), sensor.columns, bool(sensor.own_clocks)), []).append(sensor)
    return list(kinds.values())


def _plain_moves(kinds: Sequence[Sequence[Sensor]]) -> list[Move]:
    return [
        [f"sensor.{sensor.name}.{key}" for sensor in kind] for key in ("noise_std", "clutter_rate") for kind in kinds
    ]


def _offers(model: Model) -> Iterator[tuple[str, list[Sensor]]]:
    """Each part in its turn, with the sensors that try it together."""
    kinds, space = _kinds(model), model.motion.dimensions
    # It takes a second sensor or a score to tell steady clutter from a target.
    telling = [kind for kind in kinds if len(model.sensors) > 1 or kind[0].scores]
    yield from (("steady_clutter", kind) for kind in telling if kind[0].fixes(space) == "direction")
    if (2 * space + sum(len(sensor.columns) for sensor in model.sensors)) ** 2 <= _MOST_ENTRIES / 2:
        yield from (("persistent_error", kind) for kind in kinds)
    yield from (("occlusion", kind) for kind in kinds if not kind[0].own_clocks)
    yield from (("outliers", kind) for kind in kinds)
    yield from (("steady_clutter", kind) for kind in telling if kind[0].fixes(space) == "position")


def _with_part(model: Model, field: str, kind: list[Sensor], period: float) -> Model:
    names = [sensor.name for sensor in kind]
    sensors = [with_plain_part(sensor, field, period) if sensor.name in names else sensor for sensor in model.sensors]
    return with_sensors(model, sensors)


def _with_all_parts(model: Model, period: float) -> Model:
    """With every sensor's part on offer, all switched off."""
    for field, kind in _offers(model):
        model = _with_part(model, field, kind, period)
        model = functools.reduce(switched_off, (f"sensor.{s.name}.{field}" for s in kind), model)
    if not model.linear and any(sensor.persistent_error for sensor in model.sensors):
        # Sigma points for so long a state would cost far more.
        return model.replace(filter_settings=dict(model.filter_settings) | {"density": "gaussian"})
    return model


def _audition_parts(stage: _Stage, tracker: Filter, plain: Model, period: float) -> Model:
    model = _with_all_parts(plain, period)
    loss = stage.loss(tracker, model)
    unused = set(optional_parts(model, _OWN_MOVES))
    for field, kind in _offers(plain):
        moves = [[path.format(f"sensor.{s.name}") for s in kind for path in move] for move in _OWN_MOVES[field]]
        start = _with_part(model, field, kind, period)
        paths = {f"sensor.{sensor.name}.{field}" for sensor in kind}
        if field == "outliers" and 2 * _entries(without_parts(start, list(unused - paths))) > _MOST_ENTRIES:
            continue  # the room is better spent on modes
        hidden = any(path.endswith(".occlusion") for path in set(optional_parts(model)) - unused)
        if field == "steady_clutter" and hidden and not kind[0].scores:
            continue  # where targets are often hidden, it says little that only one sensor sees something
        starts = [start]
        if field == "outliers":
            starts += [_scaled(start, [f"sensor.{sensor.name}.outliers.scale" for sensor in kind], 4.0)]
        if field == "persistent_error":  # without it, the motion's noise has stood in for it
            sizes = [(1.5, 1), (3, 4), (8, 4), (8, 30), (20, 30)]
            starts += [_scaled(_scaled(start, moves[0], size), _CALMER, calm) for size, calm in sizes]
            starts += [_scaled(one, moves[1], 5.0) for one in starts[2:]]
            moves += [[f"{path}.{column}" for path in [*moves[0], *moves[2]]] for column in kind[0].columns[1:]]
        found, lower = stage.best(tracker, starts)
        found, lower = stage.polish(tracker, found, moves, 2.5, lower)
        if lower < loss - stage.needed:
            found, lower = stage.polish(tracker, found, [_CALMER, ["birth.1.initial_count"], *moves[:2]], 2.0, lower)
            # The gain may have come from the plain numbers that moved along with the part.
            model, loss = stage.best(tracker, [model, functools.reduce(switched_off, paths, found)])
            if lower < loss - stage.needed:
                model, loss, unused = found, lower, unused - paths
    return _tidied(without_parts(model, list(unused)))


def _tidied(model: Model) -> Model:
    """Without the settings that only parts which were not taken needed."""
    birth, space = model.detection_birth, model.motion.dimensions
    assert birth is not None
    if birth.sensors and not any(s.steady_clutter and s.fixes(space) == "direction" for s in model.sensors):
        model = model.replace(births=[birth.replace(range=None, sensors=None)])
    return model if any(sensor.persistent_error for sensor in model.sensors) else model.replace(filter_settings=())
