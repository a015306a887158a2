from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options
from jaxmember.errors import counted

_MODES = {"manoeuvre": "manoeuvre", "left": "turn left", "right": "turn right", "rest": "stand still"}
_ON_RULES = {
    "max_position_std": "tracks that are more uncertain are not reported",
    "max_speed_out_of_view": "faster tracks are not reported once they leave every region",
}
_COMMENTS = {
    "birth.1.initial_count": "rough: targets that are there at the start",
    "motion.acceleration_std": "rough: how far velocity drifts in one second",
    "motion.survival_probability": "rough: the chance that a target lasts one more second",
    "birth.1.rate": "rough: new targets a second",
    "birth.1.velocity_std": "rough: a new target's typical speed along each axis",
    "sensor.*.region": "where its detections lie; widen it if the sensor sees further",
    "sensor.*.noise_std": "rough: from how detections recur, or sensors disagree",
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
    marks: Annotated[
        list[str] | None, typer.Option("--mark", metavar="COLUMN", help="A size that changes slowly. Repeatable.")
    ] = None,
    appearance: Annotated[
        str | None, typer.Option(metavar="PREFIX", help="The columns that start so are an appearance vector.")
    ] = None,
    cameras: Annotated[
        list[Path] | None, typer.Option(metavar="[CAMERA=]FILE", help="Calibrations: JSON, YAML or XML. Repeatable.")
    ] = None,
    plane: Annotated[float | None, typer.Option(metavar="Z", help="Targets move on the plane at this height.")] = None,
    box_point: Annotated[str | None, typer.Option(metavar="foot|centre", help="A box's point to track.")] = None,
    reference: Annotated[
        list[str] | None, typer.Option(metavar="[SENSOR=]X,Y", help="For time differences: the other receiver.")
    ] = None,
    wave_speed: Annotated[float | None, typer.Option(metavar="M/S", help="For time differences.")] = None,
    divisions: Annotated[bool, typer.Option("--divisions", help="Targets divide in two, as cells do.")] = False,
    ignore: Annotated[Path | None, typer.Option(metavar="GEOJSON", help="Areas whose detections to leave out.")] = None,
    **reading: Any,
) -> None:
    """Guess a starting model from a log alone. `tune` then makes it good."""
    from jaxmember.io.tables.reading import length_unit
    from jaxmember.progress import announce

    paths = options.log_paths(detections)
    options.check_outputs([out], paths + options.log_paths(cameras or []))
    places = options.split_pairs(positions, "--position", "radar=0,150")
    guess_model = jm.guess_model  # loaded first, or a mistake in the log would come after a line of progress
    announce("guessing a model from the log")
    model = guess_model(
        options.log_files(detections),
        positions={name: _coordinates(name, text) for name, text in places.items()},
        compass=compass,
        scan_window=scan_window,
        moving_only=moving_only,
        marks=marks or (),
        appearance=appearance,
        cameras=options.log_files(cameras) if cameras else None,
        plane=plane,
        box_point=box_point,
        reference=_references(reference) if reference else None,
        wave_speed=wave_speed,
        divisions=divisions,
        ignore=ignore,
        **reading,
    )
    for flag, given, taken, reason in [
        (
            "--compass",
            compass,
            lambda sensor: sensor.file_angles.convention == "compass",
            "no bearings that it could turn",
        ),
        ("--position", places, lambda sensor: sensor.position is not None, "its own places for the sensors"),
        ("--scan-window", scan_window, lambda sensor: sensor.scan_window, "whole scans"),
    ]:
        options.no_effect({flag: bool(given) and not any(map(taken, model.sensors))}, f"this log has {reason}")
    next_step = (
        f"jaxmember tune {' '.join(map(str, detections))} --model {out} --out tuned.toml{options.as_flags(reading)}"
    )
    names = ", ".join(path.name for path in paths)
    header = f"A first guess from {names}. Correct what you know, then run `jaxmember tune`."
    jm.save_model(model, out, {"header": header} | _COMMENTS | _things_to_check(model))
    for assumption in _assumptions(model, "m" if model.crs else "" if cameras else length_unit()):
        options.report(assumption)
    if not compass and paths[0].suffix != ".json" and any(map(_has_azimuth, model.sensors)):
        options.report(
            "Bearings were taken to run anticlockwise from +x. If they run clockwise from north, use --compass."
        )
    if any(sensor.doppler_scale is not None for sensor in model.sensors):
        options.report("Doppler was taken to be positive as a target recedes. If it is not, negate the column.")
    options.report(f"A model with {counted(len(model.sensors), 'sensor')} was written to {out}. Next: {next_step}")


def _assumptions(model: jm.Model, unit: str) -> Iterator[str]:
    """`unit` is that of lengths, and empty if the log does not state it."""
    birth, rule = model.detection_birth, dict(model.filter_settings)
    assert birth is not None
    life = -1 / math.log(model.motion.survival_probability)
    length, speed = f" {unit}".rstrip(), f" {unit}/s" if unit else " a second"
    moving = f"{birth.velocity_std:.3g}{speed} along each axis"
    yield f"Targets were taken to move at about {moving}, and to last {life:.3g} s."
    if (drift := getattr(model.motion, "drift_std", None)) is not None:
        yield f"They also wander at random, by about {drift:.2g}{length} in one second."
    if model.motion.shared:
        yield "They are all shifted together from scan to scan. `track --shifts FILE` writes by how much."
    if model.motion.divisions:
        yield f"Each divides about once in {1 / model.motion.divisions.rate:.3g} s."
    if model.motion.modes:
        yield f"They go straight, but at times {' or '.join(_MODES[name] for name in model.motion.mode_names[1:])}."
    for sensor in model.sensors:
        spreads = (_spread(*noise, length, speed) for noise in zip(sensor.measured, sensor.noise_std, strict=True))
        said = [f"its noise is {' and '.join(spreads)}"]
        if not sensor.listens:
            said += [
                f"it detects {sensor.detection_probability:.0%} of {'visible ' * bool(sensor.occlusion)}targets",
                f"it has {sensor.clutter_rate:g} false detections a scan",
            ]
        said += [f"it scans every {sensor.period:g} s, though the log leaves out empty scans"] if sensor.period else []
        said += [f"it reports {_lag(sensor.delay)} than the most frequent sensor"] if sensor.delay else []
        said += ["it has a bias against the most frequent sensor"] if sensor.bias.any() else []
        said += _summaries(sensor).values()
        yield f"Sensor '{sensor.name}': {'; '.join(said)}."
        if not model.starts_tracks(sensor):
            yield (
                f"'{sensor.name}' was taken to see as far as the others, so a track that it keeps missing ends. "
                "If it does not, give it a detection_profile."
            )
    reasons = {
        "max_position_std": f"its position is uncertain by more than {{:g}}{length}",
        "max_speed_out_of_view": f"it is out of view and faster than {{:g}}{speed}",
        "min_speed": f"it is slower than {{:g}}{speed}",
    }
    if said := [reason.format(rule[name]) for name, reason in reasons.items() if name in rule]:
        yield f"A track is not reported if {', or if '.join(said)}."


def _summaries(sensor: jm.Sensor) -> dict[str, str]:
    """What each of its optional pieces means, by field."""
    from jaxmember.models.fields import declarations

    said = {field: sensor.parts.get(field, declared).summary for field, declared in declarations(sensor).items()}
    return {field: words for field, words in said.items() if words and getattr(sensor, field)}


def _lag(seconds: float) -> str:
    return f"{abs(seconds):g} s {'later' if seconds > 0 else 'earlier'}"


def _has_azimuth(sensor: jm.Sensor) -> bool:
    return sensor.index_of(jm.Quantity.AZIMUTH) is not None


def _spread(column: jm.Column, std: float, length: str, speed: str) -> str:
    if column.is_angle:
        return f"{math.degrees(std):.2g} degrees in {column.name}"
    # init cannot know the unit of a Doppler.
    unit = {"m": length, "m/s": speed}.get(column.unit, f" {column.unit}".rstrip())
    return f"{std:.3g}{unit * (column.quantity is not jm.Quantity.RANGE_RATE)} in {column.name}"


def _coordinates(name: str, text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise jm.InputError(f"--position {name}={text} is no place. Write it like --position {name}=0,150.") from None


def _references(texts: list[str]) -> list[float] | dict[str, list[float]]:
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return [float(part) for part in texts[0].split(",")]
        pairs = options.split_pairs(texts, "--reference", "north=0,150")
        return {name: [float(part) for part in text.split(",")] for name, text in pairs.items()}
    except jm.InputError:
        raise
    except ValueError:
        raise jm.InputError(f"--reference {' '.join(texts)} is no place. Write it like --reference 0,150.") from None


def _things_to_check(model: jm.Model) -> dict[str, str]:
    comments = {f"filter.{name}": _ON_RULES[name] for name, _ in model.filter_settings if name in _ON_RULES}
    if model.guessed:
        comments["guessed"] = "tune chooses these too"
    for sensor in model.sensors:
        for key, applies, comment in [
            ("position", sensor.position is not None, "check: where the sensor stands"),
            ("period", sensor.period is not None, "check: the log seems to leave out empty scans"),
            ("angle_unit", _has_azimuth(sensor), 'check: "radians" or "degrees"'),
            ("bearing_convention", _has_azimuth(sensor), 'check: "math" from +x, or "compass" from north'),
            *((field, True, words) for field, words in _summaries(sensor).items()),
            ("wave_speed", isinstance(sensor, jm.BearingDopplerSensor), "set both: these make doppler a range rate"),
        ]:
            if applies:
                comments[f"sensor.{sensor.name}.{key}"] = comment
    if getattr(model.motion, "drift_std", None) is not None:
        comments["motion.drift_std"] = "rough: how far position wanders in one second"
    if model.motion.shared:
        comments["motion.shared"] = "rough: how far all targets are shifted together"
    if model.motion.divisions:
        comments["motion.divisions"] = "rough: divisions a second for each target, and how far off a daughter begins"
    if model.detection_birth and model.detection_birth.caution is not None:
        comments["birth.1.caution"] = "a track is continued rather than another begun, up to these odds"
    if model.detection_birth and model.detection_birth.range is not None:
        comments["birth.1.range"] = "check: the nearest and farthest that a new target can be"
    return comments
