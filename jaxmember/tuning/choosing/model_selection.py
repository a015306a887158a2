"""Choosing a model's rough numbers and optional parts by their likelihood on the start of a log.

It begins with the plainest model. Each candidate is then tried in turn, and kept if it gains its price. Until the
end, lives are left long and births rare, or a model would do without a part by breaking tracks.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.progress import announce
from jaxmember.tuning.choosing.candidates import (
    CALMER,
    Candidate,
    Rivals,
    kinds_of_sensor,
    mode_candidates,
    sensor_candidates,
)
from jaxmember.tuning.choosing.parts import switched_off, without_parts
from jaxmember.tuning.choosing.trials import Stage, Trial, lowest, opening, scaled
from jaxmember.tuning.compilation import threads
from jaxmember.tuning.fitting.selection import FILTER
from jaxmember.tuning.guessing.guards import with_caution, with_stale_fixes

_CLEAR_OFFSET = 0.25
"""In nats for each of a sensor's detections. Errors that persist can mimic a smaller gain."""


def select_model(model: Model, scans: Scans, period: float) -> Model:
    """`period` is the typical time between two chances to detect one target."""
    with threads() as pool:
        # Each stage is one compiled filter: the plain one, one with the sensors' parts, and one with the modes.
        stage_for = functools.partial(Stage.of, scans=opening(scans), first=model, period=period, pool=pool)
        widest = _with_all(model, sensor_candidates(model, period))
        stage = stage_for(widest)
        compiling = pool.submit(stage.evaluate, widest)
        model, offsets = _select_numbers(stage_for(model), model)
        compiling.result()
        rounds = sensor_candidates(model, period)
        trial, taken = _select(stage, stage.evaluate(_with_all(model, rounds)), rounds, [])
        model = with_caution(with_stale_fixes(_with_only(trial.model, rounds, taken), period))

        modes = mode_candidates(model, period)
        stage = stage_for(widest := _with_all(model, modes))
        trial, taken = _select(stage, stage.evaluate(widest), modes, taken)
        announce("setting the rates of birth and clutter")
        clutter = [f"sensor.{name}.clutter_rate" for name in model.sensor_names]
        trial = stage.polish(trial, [["birth.1.initial_count"], ["birth.1.rate"], clutter], 3.0)
    model = _with_only(trial.model, rounds + modes, taken)
    return model.replace(guessed=(*model.guessed, "sensor.*.noise_std", *offsets, FILTER))


def _select_numbers(stage: Stage, model: Model) -> tuple[Model, list[str]]:
    """Also returns the paths of the delays and biases that matter."""
    announce("trying the plainest model")
    kinds, offsets = kinds_of_sensor(model), []
    moves = [[f"sensor.{s.name}.{key}" for s in kind] for key in ("noise_std", "clutter_rate") for kind in kinds]
    moves = [["birth.1.velocity_std"], [CALMER], *moves]
    # With far too little noise all is clutter, and a little more gains nothing. So it starts from wide ones too.
    noise = [f"sensor.{name}.noise_std" for name in model.sensor_names]
    trial = stage.polish(stage.best([model, scaled(model, noise, 4), scaled(model, noise, 16)]), moves, 4.0)
    # Sensors that disagree would each get a track of their own. The one that looks most often is the reference.
    for index in np.argsort(-np.sum(stage.scans.looked, 0), kind="stable")[1:]:
        name, columns = model.sensors[index].name, model.sensors[index].columns
        announce(f"trying a delay and a bias for '{name}'")
        own = [[f"sensor.{name}.delay"], *([f"sensor.{name}.bias.{column}"] for column in columns)]
        found = stage.polish(trial, own, 3.0)
        if found.loss < trial.loss - max(stage.worth, _CLEAR_OFFSET * np.sum(stage.scans.mask[:, index])):
            trial = stage.polish(found, own, 1.5)
            offsets += [f"sensor.{name}.delay", f"sensor.{name}.bias"]
    # A part would otherwise win its place by making up for one column's noise. A moving sensor's columns are
    # settled later, along with its persistent error.
    fixed = [kind for kind in kinds if not kind[0].world_columns and not any(map(is_carried, kind))]
    columns = [[f"sensor.{s.name}.noise_std.{c}" for s in kind] for kind in fixed for c in kind[0].columns]
    return stage.polish(stage.polish(trial, moves + columns, 2.0), moves + columns, 1.3).model, offsets


def _select(
    stage: Stage, trial: Trial, rounds: Sequence[Rivals], earlier: list[Candidate]
) -> tuple[Trial, list[Candidate]]:
    """Add the best of each round if it gains its price, and then drop any earlier one that no longer does."""
    taken = list(earlier)

    def with_price(tried: tuple[Trial, Candidate]) -> float:
        return tried[0].loss + tried[1].price * stage.worth

    def off(trial: Trial, candidate: Candidate) -> Trial:
        return stage.evaluate(functools.reduce(switched_off, candidate.paths, trial.model))

    for rivals in rounds:
        suited = [one for one in rivals if one.suits(_with_only(trial.model, rounds, taken))]
        best = min((_tried(stage, trial, one) for one in suited), key=with_price, default=None)
        if best is None or with_price(best) >= trial.loss:
            continue
        found, candidate = best
        found = stage.polish(found, [[CALMER], ["birth.1.initial_count"], *candidate.moves[:2]], 2.0)
        # The gain may have come from the plain numbers that moved along with it.
        trial = lowest([trial, off(found, candidate)])
        if with_price((found, candidate)) < trial.loss:
            trial, taken = found, [*taken, candidate]
    for candidate in (one for one in earlier if one.making_up and len(taken) > len(earlier)):
        without = stage.polish(off(trial, candidate), [candidate.making_up], 2.5)
        if without.loss < trial.loss + stage.worth:
            trial, taken = without, [one for one in taken if one is not candidate]
    return trial, taken


def _tried(stage: Stage, trial: Trial, candidate: Candidate) -> tuple[Trial, Candidate]:
    announce(f"trying {candidate.name}")
    return stage.polish(stage.best(candidate.starts(trial.model)), candidate.moves, 2.5), candidate


def _with_all(model: Model, rounds: Sequence[Rivals]) -> Model:
    """With every candidate switched off, so that one compiled filter can judge them all."""
    for candidate in itertools.chain(*rounds):
        added = candidate.starts(model)[0]
        model = functools.reduce(switched_off, candidate.paths, added)
    if not model.linear and model.lasting_errors:  # sigma points for so long a state would cost far more
        return model.replace(filter_settings=dict(model.filter_settings) | {"density": "gaussian"})
    return model


def _with_only(model: Model, rounds: Sequence[Rivals], taken: Sequence[Candidate]) -> Model:
    """Without the other candidates, and without the density that only persistent errors called for."""
    others = [path for one in itertools.chain(*rounds) if one not in taken for path in one.paths]
    model = without_parts(model, others)
    return model if model.lasting_errors else model.replace(filter_settings=())
