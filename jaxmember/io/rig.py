"""What a user says of the sensors that a log cannot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from jaxmember.errors import InputError, suggest
from jaxmember.io.logs.boxes import BOX_COLUMNS
from jaxmember.io.tables.headers import fold
from jaxmember.models.camera import CameraSensor
from jaxmember.models.plane import RaisedSensor
from jaxmember.models.ranging import TimeDifferenceSensor
from jaxmember.models.sensor import Sensor

Positions = Mapping[str, Sequence[float]]


class Rig(NamedTuple):
    """`guess_model` explains the entries."""

    positions: Positions = MappingProxyType({})
    compass: bool = False
    scan_window: float | None = None
    cameras: Sequence[CameraSensor] = ()
    plane: float | None = None
    box_point: str | None = None
    reference: Sequence[float] | Positions | None = None
    wave_speed: float | None = None

    @property
    def measurements(self) -> tuple[str, ...]:
        """These columns are read only if the rig calls for them, since other logs use the names for other things."""
        has_receivers = self.reference is not None or self.wave_speed is not None
        return CameraSensor.required_columns * bool(self.cameras) + ("time_difference",) * has_receivers

    @property
    def columns(self) -> tuple[str, ...]:
        stated = tuple(f"{name}_std" for name in self.measurements)
        return self.measurements + stated + BOX_COLUMNS * bool(self.cameras)

    def camera(self, name: str, has_boxes: bool) -> CameraSensor:
        known = {fold(camera.name): camera for camera in self.cameras}
        if fold(name) not in known:
            names = [camera.name for camera in self.cameras]
            advice = suggest(name, names)
            if name == "sensor":  # the name of the one sensor of a log that names none
                advice = f"If a column says which of {', '.join(names)} saw each row, give --column sensor=HEADING."
            raise InputError(f"camera '{name}' is missing from the calibration (--cameras). {advice}")
        if name in self.positions:
            raise InputError(f"camera '{name}' has its place from its calibration, and takes no --position.")
        camera = known[fold(name)]
        plane = camera.plane if self.plane is None else self.plane
        point = self.box_point or camera.box_point or ("centre" if plane is None else "foot")
        return camera.replace(name=name, plane=plane, box_point=point if has_boxes else None)

    def settings(self, kind: type[Sensor], name: str) -> dict[str, Any]:
        """For a sensor that is no camera."""
        settings: dict[str, Any] = {"plane": self.plane} if issubclass(kind, RaisedSensor) else {}
        if kind is TimeDifferenceSensor:
            reference = self.reference.get(name) if isinstance(self.reference, Mapping) else self.reference
            if reference is None or self.wave_speed is None:
                raise InputError(
                    f"sensor '{name}' measures time differences, so it needs the other receiver's place and the "
                    "signal's speed, as in --reference 0,0 --wave-speed 343."
                )
            settings |= {"reference": reference, "wave_speed": self.wave_speed}
        return settings

    def check_used(self, sensors: Sequence[Sensor]) -> None:
        names, cameras = [s.name for s in sensors], [s for s in sensors if isinstance(s, CameraSensor)]
        for name in self.reference.keys() - names if isinstance(self.reference, Mapping) else ():
            raise InputError(f"The log has no sensor '{name}' to give a reference. {suggest(name, names)}")
        has_receivers = any(isinstance(sensor, TimeDifferenceSensor) for sensor in sensors)
        for option, is_given, is_used, lacked in [
            ("--cameras", self.cameras, cameras, "pixels in u and v (try --column u=x --column v=y), and no boxes"),
            ("--box-point", self.box_point, any(camera.box_point for camera in cameras), "boxes of cameras"),
            ("--reference or --wave-speed", "time_difference" in self.measurements, has_receivers, "time_difference"),
            (
                "--plane",
                self.plane is not None,
                any(isinstance(sensor, RaisedSensor) for sensor in sensors),
                "cameras, ranges alone or time differences",
            ),
        ]:
            if is_given and not is_used:
                raise InputError(f"{option} does not apply, since the log has no {lacked}.")
        for name in (sensor.name for sensor in sensors if sensor.measures_height and self.plane is not None):
            raise InputError(f"Sensor '{name}' measures height, so targets cannot be kept to a plane (--plane).")
