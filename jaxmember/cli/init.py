from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxmember as jm
from jaxmember.cli import options

_COMMENTS = {
    "motion.acceleration_std": "rough: how far velocity drifts in one second",
    "motion.survival_probability": "assumed: the chance that a target lasts one more second",
    "birth.1.rate": "rough: new targets a second",
    "birth.1.velocity_std": "rough: a new target's typical speed along each axis",
    "sensor.*.region": "where its detections lie; widen it if the sensor sees further",
    "sensor.*.noise_std": "rough: from how detections recur",
    "sensor.*.detection_probability": "assumed: the chance of detecting a target in the region",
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
        **reading,
    )
    next_step = (
        f"jaxmember tune {' '.join(map(str, detections))} --model {out} --out tuned.toml{options.as_flags(reading)}"
    )
    names = ", ".join(path.name for path in paths)
    header = f"A first guess from {names}. Correct what you know, then run `jaxmember tune`."
    jm.save_model(model, out, {"header": header} | _COMMENTS | _things_to_check(model))
    if not compass and paths[0].suffix != ".json" and any("bearing" in sensor.columns for sensor in model.sensors):
        options.report(
            "Bearings were taken to run anticlockwise from +x. If they run clockwise from north, use --compass."
        )
    if any("doppler" in sensor.columns for sensor in model.sensors):
        options.report("Doppler was taken to be positive as a target recedes. If it is not, negate the column.")
    options.report(f"A model of {', '.join(model.sensor_names)} was written to {out}. Next: {next_step}")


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
            ("wave_speed", isinstance(sensor, jm.BearingDopplerSensor), "set both: these make doppler a range rate"),
        ]:
            if applies:
                comments[f"sensor.{sensor.name}.{key}"] = comment
    if model.detection_birth and model.detection_birth.range is not None:
        comments["birth.1.range"] = "check: the nearest and farthest that a new target can be"
    return comments
