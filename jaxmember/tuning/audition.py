"""Trying rough numbers and optional parts on the start of a log.

Until the end, lives are left long and births rare, or a model would do without a part by breaking tracks.
There are three rounds, each with one compiled filter: the plain numbers, the sensors' parts, and the motion modes.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.compilation import threads
from jaxmember.tuning.guards import with_caution, with_stale_fixes
from jaxmember.tuning.parts import (
    DRIFT,
    mode_families,
    optional_parts,
    switched_off,
    with_drift,
    with_plain_part,
    without_parts,
)
from jaxmember.tuning.selection import FILTER
from jaxmember.tuning.trials import Move, Stage, Trial, opening, scaled, worth_having

_MOST_ENTRIES = 500
"""Of all the covariances that one track holds in an update. The time that `tune` takes grows with them."""
_RIVAL = 3
"""Two modes must beat one by this many times what one must gain, or they may be mere levels of noise."""
_CLEAR_OFFSET = 0.25
"""In nats for each of a sensor's detections. Errors that persist can mimic a smaller gain."""
_DWARFING = 4
_CALMER = "/motion.acceleration_std"
_MODE_MOVES = {
    "rest": ["drift_std"],
    "manoeuvre": ["acceleration_std", "entry_rate"],
    "turns": ["turn_rate", "acceleration_std", "entry_rate"],
}
_PART_MOVES = {
    "occlusion": [["{}.occlusion.entry_rate"], ["{}.detection_probability"]],
    "persistent_error": [["{}.persistent_error.std"], ["{}.persistent_error.duration"], ["{}.noise_std"]],
    "outliers": [["{}.outliers.scale", "/{}.noise_std"], ["{}.outliers.probability"]],
    "steady_clutter": [["{}.steady_clutter.rate"], ["{}.steady_clutter.initial_count"], ["{}.clutter_rate"]],
}
_FURTHER_STARTS: dict[str, list[dict[str, float]]] = {
    "outliers": [{"{}.outliers.scale": 4}],
    # Without it, the motion's noise has stood in for it.
    "persistent_error": [
        {"{}.persistent_error.std": size, "{}.persistent_error.duration": lasting, _CALMER: calm}
        for size, calm in [(1.5, 1), (3, 4), (8, 4), (8, 30), (20, 30)]
        for lasting in ([1, 5] if calm > 1 else [1])
    ],
}


class _Offer(NamedTuple):
    """A part, and the sensors of one kind that try it together."""

    field: str
    sensors: Sequence[Sensor]

    @property
    def paths(self) -> Move:
        return self.move([f"{{}}.{self.field}"])

    @property
    def moves(self) -> list[Move]:
        moves = list(map(self.move, _PART_MOVES[self.field]))
        columns = self.sensors[0].columns[1:] if self.field == "persistent_error" else ()
        return moves + [self.move([f"{{}}.persistent_error.std.{c}", f"{{}}.noise_std.{c}"]) for c in columns]

    @property
    def is_expected(self) -> bool:
        """A moving sensor's own place and heading err for a while at a time. `tune` may still drop the part."""
        return self.field == "persistent_error" and all(map(is_carried, self.sensors))

    def move(self, patterns: Move) -> Move:
        return list(dict.fromkeys(path.format(f"sensor.{s.name}") for s in self.sensors for path in patterns))

    def added_to(self, model: Model, period: float) -> Model:
        names = [sensor.name for sensor in self.sensors]
        return model.replace(
            sensors=[with_plain_part(s, self.field, period) if s.name in names else s for s in model.sensors]
        )

    def starts(self, model: Model, period: float) -> Iterator[Model]:
        yield (plain := self.added_to(model, period))
        for factors in _FURTHER_STARTS.get(self.field, []):
            yield functools.reduce(lambda one, path: scaled(one, self.move([path]), factors[path]), factors, plain)

    def suits(self, model: Model, period: float) -> bool:
        """Whether it is worth a trial beside the parts that the model has."""
        if self.field == "outliers":  # or the room is better spent on modes
            return 2 * _entries(self.added_to(model, period)) <= _MOST_ENTRIES
        if self.field == "steady_clutter":  # where targets are often hidden, it says little that one sensor sees more
            return not any(sensor.occlusion for sensor in model.sensors)
        return True


def auditioned(model: Model, scans: Scans, period: float) -> Model:
    """`period` is the typical time between two chances to detect one target."""
    scans = opening(scans)
    needed = worth_having(scans.mask.sum())
    with threads() as pool:
        stage_for = functools.partial(Stage.of, scans=scans, first=model, period=period, pool=pool)
        widest = _with_all_parts(model, period)
        for_parts = stage_for(widest)
        compiling = pool.submit(for_parts.judge, widest)
        model, offsets = _audition_numbers(stage_for(model), model, needed)
        compiling.result()
        model, taken = _audition_parts(for_parts, model, period, needed)

        model, families = _with_all_modes(with_caution(with_stale_fixes(model, period)), period)
        for_modes = stage_for(model)
        trial, unused = _audition_modes(for_modes, model, families, needed)
        if len(unused) < len(model.motion.modes):  # a sensor's error or a random walk may have stood in for a mode
            errors = [offer for offer in taken if offer.field == "persistent_error" and not offer.is_expected]
            stand_ins = [(offer.paths, offer.moves[2]) for offer in errors]
            stand_ins += [([DRIFT], [_CALMER])] if DRIFT in optional_parts(model) else []
            for paths, making_up in stand_ins:
                without = for_modes.polish(_without(for_modes, trial, paths), [making_up], 2.5)
                if without.loss < trial.loss + needed:
                    trial, unused = without, [*unused, *paths]
        clutter = [f"sensor.{name}.clutter_rate" for name in model.sensor_names]
        trial = for_modes.polish(trial, [["birth.1.initial_count"], ["birth.1.rate"], clutter], 3.0)
        return _tidied(without_parts(trial.model, unused)).replace(guessed=(*model.guessed, *offsets, FILTER))


def _audition_numbers(stage: Stage, model: Model, needed: float) -> tuple[Model, list[str]]:
    """Also returns the paths of the delays and biases that matter."""
    moves = [
        [f"sensor.{s.name}.{key}" for s in kind] for key in ("noise_std", "clutter_rate") for kind in _kinds(model)
    ]
    moves = [["birth.1.velocity_std"], [_CALMER], *moves]
    trial, offsets = stage.polish(stage.judge(model), moves, 4.0), []
    # Sensors that disagree would each get a track of their own. The one that looks most often is the reference.
    for index in np.argsort(-np.sum(stage.scans.looked, 0), kind="stable")[1:]:
        name, columns = model.sensors[index].name, model.sensors[index].columns
        own = [[f"sensor.{name}.delay"], *([f"sensor.{name}.bias.{column}"] for column in columns)]
        found = stage.polish(trial, own, 3.0)
        if found.loss < trial.loss - max(needed, _CLEAR_OFFSET * np.sum(stage.scans.mask[:, index])):
            trial = stage.polish(found, own, 1.5)
            offsets += [f"sensor.{name}.delay", f"sensor.{name}.bias"]
    # A part would otherwise win its place by making up for one column's noise. A moving sensor's columns are
    # settled later, along with its persistent error.
    fixed = [kind for kind in _kinds(model) if not kind[0].world_columns and not any(map(is_carried, kind))]
    columns = [[f"sensor.{s.name}.noise_std.{c}" for s in kind] for kind in fixed for c in kind[0].columns]
    return stage.polish(stage.polish(trial, moves + columns, 2.0), moves + columns, 1.3).model, offsets


def _audition_parts(stage: Stage, plain: Model, period: float, needed: float) -> tuple[Model, list[_Offer]]:
    offers, start = list(_offers(plain)), stage.judge(_with_all_parts(plain, period))
    errors = [offer for offer in offers if offer.field == "persistent_error"]
    of_sensors = [path for offer in offers for path in offer.paths]
    trial, taken, on_offer = start, list[_Offer](), [DRIFT, *of_sensors]
    for offer in errors:
        trial, taken = _audition_offer(stage, trial, offer, taken, on_offer, needed)

    may_walk = not any(offer.is_expected for offer in errors)
    if may_walk and (walking := _with_walk(stage, start)).loss < trial.loss + _favour_for_walk(trial.model) * needed:
        trial, taken, on_offer = walking, [], of_sensors

    for offer in (offer for offer in offers if offer.field != "persistent_error"):
        trial, taken = _audition_offer(stage, trial, offer, taken, on_offer, needed)
    return _tidied(_with_only(trial.model, taken, on_offer)), taken


def _audition_offer(
    stage: Stage, trial: Trial, offer: _Offer, taken: list[_Offer], on_offer: Move, needed: float
) -> tuple[Trial, list[_Offer]]:
    if not offer.suits(_with_only(trial.model, taken, on_offer), stage.period):
        return trial, taken
    found = stage.polish(stage.best(list(offer.starts(trial.model, stage.period))), offer.moves, 2.5)
    if not (offer.is_expected or found.loss < trial.loss - needed):
        return trial, taken
    found = stage.polish(found, [[_CALMER], ["birth.1.initial_count"], *offer.moves[:2]], 2.0)
    trial, is_taken = (found, True) if offer.is_expected else _verdict(stage, trial, found, offer.paths, needed)
    return trial, taken + [offer] * is_taken


def _with_only(model: Model, taken: Sequence[_Offer], on_offer: Move) -> Model:
    return without_parts(model, list(set(on_offer) - {path for offer in taken for path in offer.paths}))


def _with_walk(stage: Stage, plain: Trial) -> Trial:
    """Without a random walk, the sensors' and the motion's noise have stood in for it."""
    noise = [f"sensor.{name}.noise_std" for name in plain.model.sensor_names]
    starts = [
        scaled(scaled(with_drift(plain.model, stage.period, size), noise, left), [_CALMER], calm)
        for size, left in [(0.5, 0.9), (1.2, 0.5)]
        for calm in (1, 4, 30)
    ]
    moves = [[DRIFT], noise, [_CALMER], ["birth.1.velocity_std"]]
    return stage.polish(stage.polish(stage.best(starts), moves, 2.5), moves[:2], 1.3)


def _favour_for_walk(rival: Model) -> int:
    """To one sensor, a random walk looks much like an error that persists.

    It must fit clearly better, as a track that walks soon forgets its velocity, and with it who is who after a gap.
    But an error that dwarfs the noise is more likely the targets' own wandering.
    """
    errors = [(s.persistent_error.std / s.noise_std).min() for s in rival.sensors if s.persistent_error]
    return 1 if max(errors, default=0) > _DWARFING else -1


def _audition_modes(
    stage: Stage, model: Model, families: dict[str, list[list[Mode]]], needed: float
) -> tuple[Trial, list[str]]:
    """Also returns the paths of the modes that were not taken."""
    trial, unused, room = stage.judge(model), list(optional_parts(model, ["modes"])), _room_for_modes(model)

    def tried(family: str) -> tuple[Trial, list[str]]:
        def taken_up(modes: Sequence[Mode]) -> Model:
            named, motion = {mode.name: mode for mode in modes}, trial.model.motion
            return trial.model.replace(motion=motion.replace(modes=[named.get(m.name, m) for m in motion.modes]))

        paths = [f"motion.modes.{mode.name}" for mode in families[family][0]]
        moves = [[f"{path}.{field}" for path in paths] for field in _MODE_MOVES[family]]
        starts = list(map(taken_up, families[family]))
        # Targets that move may be livelier than the average was, and those that go straight calmer.
        starts += [scaled(one, [_CALMER], 1 / 3 if family == "rest" else 4) for one in starts]
        return stage.polish(stage.best(starts), [[_CALMER], *moves], 2.5), paths

    for rivals in [["rest"], ["manoeuvre", "turns"]]:
        if results := [tried(name) for name in rivals if name in families and len(families[name][0]) <= room]:
            found, paths = min(results, key=lambda result: result[0].loss + _RIVAL * needed * len(result[1]))
            trial, is_taken = _verdict(stage, trial, found, paths, needed * len(paths))
            if is_taken:
                unused, room = [path for path in unused if path not in paths], room - len(paths)
    return trial, unused


def _verdict(stage: Stage, before: Trial, found: Trial, paths: Move, needed: float) -> tuple[Trial, bool]:
    """The gain may have come from the plain numbers that moved along with the part, so they are tried without it."""
    without = min(before, _without(stage, found, paths), key=lambda trial: trial.loss)
    return (found, True) if found.loss < without.loss - needed else (without, False)


def _without(stage: Stage, trial: Trial, paths: Move) -> Trial:
    return stage.judge(functools.reduce(switched_off, paths, trial.model))


def _entries(model: Model) -> int:
    """For each of its modes."""
    errors = sum(len(sensor.columns) for sensor in model.sensors if sensor.persistent_error)
    return (1 + 2 * any(sensor.outliers for sensor in model.sensors)) * (model.motion.state_size + errors) ** 2


def _room_for_modes(model: Model) -> int:
    return _MOST_ENTRIES // _entries(model) - 1


def _kinds(model: Model) -> list[list[Sensor]]:
    kinds: dict[Any, list[Sensor]] = {}
    for sensor in model.sensors:
        kinds.setdefault((type(sensor), sensor.columns, bool(sensor.own_clocks)), []).append(sensor)
    return list(kinds.values())


def _offers(model: Model) -> Iterator[_Offer]:
    """Each in its turn."""
    kinds, space = _kinds(model), model.motion.dimensions
    if (2 * space + sum(len(sensor.columns) for sensor in model.sensors)) ** 2 <= _MOST_ENTRIES / 2:
        yield from (_Offer("persistent_error", kind) for kind in kinds)
    # It takes a score or a second sensor to tell steady clutter from a target. Until then its short runs speak
    # against occlusion, as they never come back.
    yield from (_Offer("steady_clutter", kind) for kind in kinds if kind[0].scores)
    yield from (_Offer("occlusion", kind) for kind in kinds if not kind[0].own_clocks)
    yield from (_Offer("outliers", kind) for kind in kinds)
    yield from (_Offer("steady_clutter", kind) for kind in kinds if len(model.sensors) > 1 and not kind[0].scores)


def _with_all_parts(model: Model, period: float) -> Model:
    """With a random walk and every sensor's part on offer, all switched off."""
    model = switched_off(with_drift(model, 1.0), DRIFT)
    for offer in list(_offers(model)):
        model = functools.reduce(switched_off, offer.paths, offer.added_to(model, period))
    if not model.linear and any(sensor.persistent_error for sensor in model.sensors):
        # Sigma points for so long a state would cost far more.
        return model.replace(filter_settings=dict(model.filter_settings) | {"density": "gaussian"})
    return model


def _with_all_modes(model: Model, period: float) -> tuple[Model, dict[str, list[list[Mode]]]]:
    """With every mode that there is room for, all switched off, and the starts for each family of them."""
    room = _room_for_modes(model)
    families = {name: starts for name, starts in mode_families(model, period).items() if len(starts[0]) <= room}
    model = model.replace(motion=model.motion.replace(modes=[mode for one in families.values() for mode in one[0]]))
    return functools.reduce(switched_off, optional_parts(model, ["modes"]), model), families


def _tidied(model: Model) -> Model:
    """Without the density that only persistent errors called for."""
    return model if any(sensor.persistent_error for sensor in model.sensors) else model.replace(filter_settings=())
