from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.errors import counted

_PARTS = {
    "own_clocks": "targets report on their own clocks, so a row is an event and clutter_rate is per second",
    "persistent_error": "its errors about a target persist",
    "outliers": "some of its detections are stale or wild",
    "occlusion": "its misses come in runs",
    "steady_clutter": "some of its false detections recur, and are not to be reported",
    "scores": "a higher score speaks for a target",
    "classes": "a target keeps its class",
    "error_margin": "it moves, so its errors are written wider than what fits best",
    "birth_map": "new targets appear where its reports are dense",
    "supporting": "at face value it spoils the other sensors' tracks, so it is discounted and tune leaves it out",
}
_MODES = {"manoeuvre": "manoeuvre", "left": "turn left", "right": "turn right", "rest": "stand still"}
_COMMENTS = {
    "guessed": "tune chooses these too",
    "birth.1.initial_count": "rough: targets that are there at the start",
    "filter.max_position_std": "tracks that are more uncertain are not reported",
    "filter.max_speed_out_of_view": "faster tracks are not reported once they leave every region",
    "motion.acceleration_std": "rough: how far velocity drifts in one second",
    "motion.survival_probability": "rough: the chance that a target lasts one more second",
    "birth.1.rate": "rough: new targets a second",
    "birth.1.velocity_std": "rough: a new target's typical speed along each axis",
    "sensor.*.region": "where its detections lie; widen it if the sensor sees further",
    "sensor.*.noise_std": "rough: from how detections recur",
    "sensor.*.detection_probability": "rough: the chance of detecting a target in the region",
    "sensor.*.clutter_rate": "rough: false detections a scan",
}


@options.reads_tables
def init(
    detections: options.Logs,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="Where to write the model.")],
    positions: Annotated[
        list[str] | None, typer.Option("--position", metavar="SENSOR=X,Y", help="Where a sensor stands. Repeatable.")
    ] = None,
    compass: Annotated[bool, typer.Option("--compass", help="Bearings run clockwise from north.")] = False,
    scan_window: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="If each detection has its own time: a scan's length.")
    ] = None,
    moving_only: Annotated[bool, typer.Option("--moving-only", help="Do not report things that stay still.")] = False,
    **reading: Any,
) -> None:
    """Guess a starting model from a log alone. `tune` then makes it good."""
    paths = options.log_paths(detections)
    options.check_outputs([out], paths)
    places = options.split_pairs(positions, "--position", "radar=0,150")
    model = jm.guess_model(
        options.log_files(detections),
        positions={name: _coordinates(name, text) for name, text in places.items()},
        compass=compass,
        scan_window=scan_window,
        moving_only=moving_only,
        **reading,
    )
    next_step = (
        f"jaxmember tune {' '.join(map(str, detections))} --model {out} --out tuned.toml{options.as_flags(reading)}"
    )
    names = ", ".join(path.name for path in paths)
    header = f"A first guess from {names}. Correct what you know, then run `jaxmember tune`."
    jm.save_model(model, out, {"header": header} | _COMMENTS | _things_to_check(model))
    for assumption in _assumptions(model):
        options.report(assumption)
    if not compass and paths[0].suffix != ".json" and any("bearing" in sensor.columns for sensor in model.sensors):
        options.report(
            "Bearings were taken to run anticlockwise from +x. If they run clockwise from north, use --compass."
        )
    if any("doppler" in sensor.columns for sensor in model.sensors):
        options.report("Doppler was taken to be positive as a target recedes. If it is not, negate the column.")
    options.report(f"A model with {counted(len(model.sensors), 'sensor')} was written to {out}. Next: {next_step}")


def _assumptions(model: jm.Model) -> Iterator[str]:
    birth, rule = model.detection_birth, dict(model.filter_settings)
    assert birth is not None
    life = -1 / math.log(model.motion.survival_probability)
    yield "Lengths are given in metres. If the log has another unit, such as pixels, read that for m."
    yield f"Targets were taken to move at about {birth.velocity_std:.3g} m/s along each axis, and to last {life:.3g} s."
    if (drift := getattr(model.motion, "drift_std", None)) is not None:
        yield f"They also wander at random, by about {drift:.2g} m in one second."
    if model.motion.modes:
        yield f"They go straight, but at times {' or '.join(_MODES[name] for name in model.motion.mode_names[1:])}."
    for sensor in model.sensors:
        said = [f"its noise is {' and '.join(map(_spread, sensor.columns, sensor.noise_std))}"]
        if not sensor.own_clocks:
            said += [
                f"it detects {sensor.detection_probability:.0%} of {'visible ' * bool(sensor.occlusion)}targets",
                f"it has {sensor.clutter_rate:g} false detections a scan",
            ]
        said += [f"it scans every {sensor.period:g} s, though the log leaves out empty scans"] if sensor.period else []
        said += [f"it reports {_lag(sensor.delay)} than the most frequent sensor"] if sensor.delay else []
        said += ["it has a bias against the most frequent sensor"] if sensor.bias.any() else []
        said += [words for field, words in _PARTS.items() if getattr(sensor, field)]
        yield f"Sensor '{sensor.name}': {'; '.join(said)}."
        if not model.starts_tracks(sensor):
            yield (
                f"'{sensor.name}' was taken to see as far as the others, so a track that it keeps missing ends. "
                "If it does not, give it a detection_profile."
            )
    yield (
        f"A track is not reported if its position is uncertain by more than {rule['max_position_std']:g} m, "
        f"or if it is out of view and faster than {rule['max_speed_out_of_view']:g} m/s."
    )
    if "min_speed" in rule:
        yield f"Nor is one that is slower than {rule['min_speed']:g} m/s."


def _lag(seconds: float) -> str:
    return f"{abs(seconds):g} s {'later' if seconds > 0 else 'earlier'}"


def _spread(column: str, std: float) -> str:
    if column in ("bearing", "elevation"):
        return f"{math.degrees(std):.2g} degrees in {column}"
    return f"{std:.3g}{' m' * (column != 'doppler')} in {column}"


def _coordinates(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise jm.InputError(f"--position {name}={text} is no place. Write it like --position {name}=0,150.") from None


def _things_to_check(model: jm.Model) -> dict[str, str]:
    comments = {}
    for sensor in model.sensors:
        for key, applies, comment in [
            ("position", sensor.position is not None, "check: where the sensor stands"),
            ("period", sensor.period is not None, "check: the log seems to leave out empty scans"),
            ("angle_unit", "bearing" in sensor.columns, 'check: "radians" or "degrees"'),
            ("bearing_convention", "bearing" in sensor.columns, 'check: "math" from +x, or "compass" from north'),
            *((field, bool(getattr(sensor, field)), words) for field, words in _PARTS.items()),
            ("wave_speed", isinstance(sensor, jm.BearingDopplerSensor), "set both: these make doppler a range rate"),
        ]:
            if applies:
                comments[f"sensor.{sensor.name}.{key}"] = comment
    if getattr(model.motion, "drift_std", None) is not None:
        comments["motion.drift_std"] = "rough: how far position wanders in one second"
    if model.detection_birth and model.detection_birth.caution is not None:
        comments["birth.1.caution"] = "a track is continued rather than another begun, up to these odds"
    if model.detection_birth and model.detection_birth.range is not None:
        comments["birth.1.range"] = "check: the nearest and farthest that a new target can be"
    return comments
