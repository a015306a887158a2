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
from jaxmember.models.fields import declarations
from jaxmember.models.model import Model
from jaxmember.models.motion import Mode
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.choosing.mode_starts import mode_families
from jaxmember.tuning.choosing.parts import (
    DRIFT,
    can_add,
    can_switch_off,
    optional_parts,
    part_class,
    switched_off,
    with_drift,
    with_plain_part,
    without_parts,
)
from jaxmember.tuning.choosing.trials import Move, Stage, Trial, opening, scaled, worth_having
from jaxmember.tuning.compilation import threads
from jaxmember.tuning.fitting.selection import FILTER
from jaxmember.tuning.guessing.guards import with_caution, with_stale_fixes

_MOST_ENTRIES = 500
"""Of all the covariances that one track holds in an update. The time that `tune` takes grows with them."""
_RIVAL = 3
"""Two modes must beat one by this many times what one must gain, or they may be mere levels of noise."""
_CLEAR_OFFSET = 0.25
"""In nats for each of a sensor's detections. Errors that persist can mimic a smaller gain."""
_DWARFING = 4
_CALMER = "/motion.acceleration_std"
_IN_TURN = ("persistent_error", "steady_clutter", "occlusion", "outliers")
"""These parts can stand in for each other, so their order matters. Any others are tried after them."""
_MODE_MOVES = {
    "rest": ["drift_std"],
    "manoeuvre": ["acceleration_std", "entry_rate"],
    "turns": ["turn_rate", "acceleration_std", "entry_rate"],
}


class _Candidate(NamedTuple):
    """A part, and the sensors of one kind that try it together."""

    field: str
    sensors: Sequence[Sensor]

    @property
    def paths(self) -> Move:
        return self.move(["{part}"])

    @property
    def moves(self) -> list[Move]:
        declared = {name: one for name, one in declarations(self.kind).items() if one.fit == "default"}
        moves = [*(self.kind.moves or ([f"{{part}}.{name}"] for name in declared))]
        for name in (name for name, one in declared.items() if one.form == "by_column"):
            moves += [[f"{{part}}.{name}.{c}", f"{{sensor}}.noise_std.{c}"] for c in self.sensors[0].columns[1:]]
        return list(map(self.move, moves))

    @property
    def kind(self) -> Any:
        return part_class(self.sensors[0], self.field)

    @property
    def is_expected(self) -> bool:
        """A moving sensor's own place and heading err for a while at a time. `tune` may still drop the part."""
        return self.field == "persistent_error" and all(map(is_carried, self.sensors))

    def move(self, patterns: Move) -> Move:
        owners = [{"sensor": f"sensor.{s.name}", "part": f"sensor.{s.name}.{self.field}"} for s in self.sensors]
        return list(dict.fromkeys(path.format(**owner) for owner in owners for path in patterns))

    def added_to(self, model: Model, period: float) -> Model:
        names = [sensor.name for sensor in self.sensors]
        return model.replace(
            sensors=[with_plain_part(s, self.field, period) if s.name in names else s for s in model.sensors]
        )

    def starts(self, model: Model, period: float) -> Iterator[Model]:
        yield (plain := self.added_to(model, period))
        for factors in self.kind.further_starts:
            yield functools.reduce(lambda one, path: scaled(one, self.move([path]), factors[path]), factors, plain)

    def suits(self, model: Model, period: float) -> bool:
        """Whether it is worth a trial beside the parts that the model has."""
        if self.kind.gaussians > 1:  # or the room is better spent on modes
            return 2 * _entries(self.added_to(model, period)) <= _MOST_ENTRIES
        if self.field == "steady_clutter":  # where targets are often hidden, it says little that one sensor sees more
            return not any(sensor.occlusion for sensor in model.sensors)
        return True


def select_model(model: Model, scans: Scans, period: float) -> Model:
    """`period` is the typical time between two chances to detect one target."""
    scans = opening(scans)
    needed = worth_having(scans.mask.sum())
    with threads() as pool:
        stage_for = functools.partial(Stage.of, scans=scans, first=model, period=period, pool=pool)
        widest = _with_all_parts(model, period)
        for_parts = stage_for(widest)
        compiling = pool.submit(for_parts.evaluate, widest)
        model, offsets = _select_numbers(stage_for(model), model, needed)
        compiling.result()
        model, taken = _select_parts(for_parts, model, period, needed)

        model, families = _with_all_modes(with_caution(with_stale_fixes(model, period)), period)
        for_modes = stage_for(model)
        trial, unused = _select_modes(for_modes, model, families, needed)
        if len(unused) < len(model.motion.modes):  # a sensor's error or a random walk may have stood in for a mode
            errors = [
                candidate for candidate in taken if candidate.field == "persistent_error" and not candidate.is_expected
            ]
            stand_ins = [(candidate.paths, candidate.moves[2]) for candidate in errors]
            stand_ins += [([DRIFT], [_CALMER])] if DRIFT in optional_parts(model) else []
            for paths, making_up in stand_ins:
                without = for_modes.polish(_without(for_modes, trial, paths), [making_up], 2.5)
                if without.loss < trial.loss + needed:
                    trial, unused = without, [*unused, *paths]
        clutter = [f"sensor.{name}.clutter_rate" for name in model.sensor_names]
        trial = for_modes.polish(trial, [["birth.1.initial_count"], ["birth.1.rate"], clutter], 3.0)
        return _tidied(without_parts(trial.model, unused)).replace(
            guessed=(*model.guessed, "sensor.*.noise_std", *offsets, FILTER)
        )


def _select_numbers(stage: Stage, model: Model, needed: float) -> tuple[Model, list[str]]:
    """Also returns the paths of the delays and biases that matter."""
    moves = [
        [f"sensor.{s.name}.{key}" for s in kind] for key in ("noise_std", "clutter_rate") for kind in _kinds(model)
    ]
    moves = [["birth.1.velocity_std"], [_CALMER], *moves]
    trial, offsets = stage.polish(stage.evaluate(model), moves, 4.0), []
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


def _select_parts(stage: Stage, plain: Model, period: float, needed: float) -> tuple[Model, list[_Candidate]]:
    candidates, start = list(_candidates(plain)), stage.evaluate(_with_all_parts(plain, period))
    errors = [candidate for candidate in candidates if candidate.field == "persistent_error"]
    of_sensors = [path for candidate in candidates for path in candidate.paths]
    trial, taken, open_paths = start, list[_Candidate](), [DRIFT, *of_sensors]
    for candidate in errors:
        trial, taken = _try_candidate(stage, trial, candidate, taken, open_paths, needed)

    may_walk = not any(candidate.is_expected for candidate in errors)
    if may_walk and (walking := _with_walk(stage, start)).loss < trial.loss + _favour_for_walk(trial.model) * needed:
        trial, taken, open_paths = walking, [], of_sensors

    for candidate in (candidate for candidate in candidates if candidate.field != "persistent_error"):
        trial, taken = _try_candidate(stage, trial, candidate, taken, open_paths, needed)
    return _tidied(_with_only(trial.model, taken, open_paths)), taken


def _try_candidate(
    stage: Stage, trial: Trial, candidate: _Candidate, taken: list[_Candidate], open_paths: Move, needed: float
) -> tuple[Trial, list[_Candidate]]:
    if not candidate.suits(_with_only(trial.model, taken, open_paths), stage.period):
        return trial, taken
    found = stage.polish(stage.best(list(candidate.starts(trial.model, stage.period))), candidate.moves, 2.5)
    if not (candidate.is_expected or found.loss < trial.loss - needed):
        return trial, taken
    found = stage.polish(found, [[_CALMER], ["birth.1.initial_count"], *candidate.moves[:2]], 2.0)
    trial, is_taken = (found, True) if candidate.is_expected else _verdict(stage, trial, found, candidate.paths, needed)
    return trial, taken + [candidate] * is_taken


def _with_only(model: Model, taken: Sequence[_Candidate], open_paths: Move) -> Model:
    return without_parts(model, list(set(open_paths) - {path for candidate in taken for path in candidate.paths}))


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
    errors = [(error.std / s.noise_std).min() for s in rival.sensors if (error := s.lasting_error)]
    return 1 if max(errors, default=0) > _DWARFING else -1


def _select_modes(
    stage: Stage, model: Model, families: dict[str, list[list[Mode]]], needed: float
) -> tuple[Trial, list[str]]:
    """Also returns the paths of the modes that were not taken."""
    trial, unused, room = stage.evaluate(model), _mode_paths(model), _room_for_modes(model)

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
    return stage.evaluate(functools.reduce(switched_off, paths, trial.model))


def _entries(model: Model) -> int:
    """For each of its modes."""
    return model.gaussians_a_mode * model.augmented_size**2


def _mode_paths(model: Model) -> list[str]:
    return [f"motion.modes.{name}" for name in model.motion.mode_names[1:]]


def _room_for_modes(model: Model) -> int:
    return _MOST_ENTRIES // _entries(model) - 1


def _kinds(model: Model) -> list[list[Sensor]]:
    kinds: dict[Any, list[Sensor]] = {}
    for sensor in model.sensors:
        kinds.setdefault((type(sensor), sensor.columns, sensor.listens), []).append(sensor)
    return list(kinds.values())


def _candidates(model: Model) -> Iterator[_Candidate]:
    """Each in its turn."""
    kinds, space = _kinds(model), model.motion.dimensions
    if (2 * space + sum(len(sensor.columns) for sensor in model.sensors)) ** 2 <= _MOST_ENTRIES / 2:
        yield from (_Candidate("persistent_error", kind) for kind in kinds if not kind[0].gathers)
    # It takes a score, a count or a second sensor to tell steady clutter from a target. Until then its short runs speak
    # against occlusion, as they never come back.
    yield from (_Candidate("steady_clutter", kind) for kind in kinds if kind[0].scores or kind[0].gathers)
    yield from (_Candidate("occlusion", kind) for kind in kinds if not kind[0].listens)
    yield from (_Candidate("outliers", kind) for kind in kinds if not kind[0].gathers)  # clumps cost enough as it is
    yield from (
        _Candidate("steady_clutter", kind)
        for kind in kinds
        if len(model.sensors) > 1 and not (kind[0].scores or kind[0].gathers)
    )
    for kind in kinds:
        for field in declarations(kind[0]):
            part = part_class(kind[0], field)
            if field not in _IN_TURN and part and can_add(kind[0], field) and can_switch_off(part):
                yield _Candidate(field, kind)


def _with_all_parts(model: Model, period: float) -> Model:
    """With a random walk and every sensor's candidate part, all switched off."""
    model = switched_off(with_drift(model, 1.0), DRIFT)
    for candidate in list(_candidates(model)):
        model = functools.reduce(switched_off, candidate.paths, candidate.added_to(model, period))
    if not model.linear and model.lasting_errors:
        # Sigma points for so long a state would cost far more.
        return model.replace(filter_settings=dict(model.filter_settings) | {"density": "gaussian"})
    return model


def _with_all_modes(model: Model, period: float) -> tuple[Model, dict[str, list[list[Mode]]]]:
    """With every mode that there is room for, all switched off, and the starts for each family of them."""
    room = _room_for_modes(model)
    families = {name: starts for name, starts in mode_families(model, period).items() if len(starts[0]) <= room}
    model = model.replace(motion=model.motion.replace(modes=[mode for one in families.values() for mode in one[0]]))
    return functools.reduce(switched_off, _mode_paths(model), model), families


def _tidied(model: Model) -> Model:
    """Without the density that only persistent errors called for."""
    return model if model.lasting_errors else model.replace(filter_settings=())
