"""A starting model from a log alone: near enough for `tune` to do the rest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from jaxmember.errors import InputError, warn
from jaxmember.io.areas import read_areas
from jaxmember.io.camera_files import CameraSource, read_cameras
from jaxmember.io.logs.mark_survey import Wanted
from jaxmember.io.opening import LogSource
from jaxmember.io.rig import Positions, Rig
from jaxmember.io.survey import survey
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tables.text import FilePath
from jaxmember.models.birth import DetectionBirth
from jaxmember.models.camera import CameraSensor
from jaxmember.models.columns import Quantity
from jaxmember.models.editing import checked, values_at, with_values
from jaxmember.models.model import Model
from jaxmember.models.motion import ConstantVelocity
from jaxmember.models.paths import Place, places
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.choosing.model_selection import select_model
from jaxmember.tuning.choosing.parts import of_sensors, with_other_sensors
from jaxmember.tuning.guessing.clumps import guess_sensors
from jaxmember.tuning.guessing.collective import guess_divisions, guess_shared_motion
from jaxmember.tuning.guessing.disagreement import with_disagreement
from jaxmember.tuning.guessing.fixed_places import ignoring, map_fixed_clutter
from jaxmember.tuning.guessing.guards import with_margins, with_quiet_start
from jaxmember.tuning.guessing.sensor_guess import Guess, rounded
from jaxmember.tuning.guessing.support import with_support

_LIFE = 100
"""How many looks of the slowest sensor a target is first taken to last, at the least."""
_GIVEN = ("range", "position", "heading", "pitch", "roll", "plane", "reference", "wave_speed", "centres")
_CALIBRATED = ("image_size", "intrinsics", "rotation", "distortion")
_SPEED = 5.0
_REACH = 1000.0
_VAGUE = 3
"""A track is not reported if it is this many times vaguer than one detection, and than one look's travel."""
_STILL_FOR = 10
"""A target that takes more looks than this to move by one detection's error counts as still."""


def guess_model(
    source: LogSource,
    *,
    positions: Positions | None = None,
    compass: bool = False,
    scan_window: float | None = None,
    moving_only: bool = False,
    marks: Sequence[str] = (),
    appearance: str | None = None,
    cameras: CameraSource | Sequence[CameraSensor] | None = None,
    plane: float | None = None,
    box_point: str | None = None,
    reference: Sequence[float] | Positions | None = None,
    wave_speed: float | None = None,
    divisions: bool = False,
    ignore: FilePath | None = None,
    **reading: Unpack[Reading],
) -> Model:
    """Sensors, kinds, regions, rough numbers and the optional parts that a log of detections calls for.

    Args:
        positions: Where sensors stand, by name, if the log does not say.
        compass: Whether bearings run clockwise from north.
        scan_window: Every sensor's, for a log that stamps each detection by itself.
        moving_only: Whether to leave things that do not move out of the tracks. They are then mapped as clutter.
        marks: Columns that hold a size which changes slowly. Boxes' widths and heights are used without asking.
        appearance: The prefix of the columns that hold an appearance vector.
        cameras: For a log of pixels or boxes: the cameras, or their files as for `read_cameras`.
        plane: The height at which targets move, for cameras, ranges and time differences.
        box_point: A box's "foot" or "centre". By default it is the foot on a plane, and otherwise the centre.
        reference: Where the receiver stands against which time differences are taken: one place, or one by sensor.
        wave_speed: For time differences, the signal's speed.
        divisions: Whether targets divide in two, as cells do.
        ignore: A GeoJSON file of areas whose detections are to be left out, as `read_areas` takes it.
        reading: The options of `read_detections`.

    Returns:
        A model for `tune` to start from. Its `guessed` lists the further numbers that `tune` is to fit.
    """
    wanted = Wanted((marks,) if isinstance(marks, str) else tuple(marks), appearance)
    rig = Rig(cameras=_cameras(cameras), plane=plane, box_point=box_point, reference=reference, wave_speed=wave_speed)
    outline, scans = survey(source, positions or {}, compass, scan_window, wanted, rig, **reading)
    if ignore is not None:
        outline, scans = ignoring(outline, scans, read_areas(ignore, outline.crs))
    if len(scans) < 3 or not scans.mask.any():
        raise InputError("A model cannot be guessed from so little. The log needs detections at three or more times.")
    shared, offset = guess_shared_motion(outline, scans)
    guesses = guess_sensors(outline, scans, offset)
    scans = scans.of_sensors(scans.looked.any(0))
    guesses = with_disagreement(guesses, outline, scans)
    model, period = _rough_model(guesses, outline, scans), max(guess.period for guess in guesses)
    dividing = guess_divisions(model, scans) if divisions else None
    shared = None if all(sensor.listens for sensor in model.sensors) else shared
    model = model.replace(motion=model.motion.replace(shared=shared, divisions=dividing))
    if any(guess.targets for guess in guesses):
        model = _tried_on_the_log(map_fixed_clutter(model, scans) if moving_only else model, scans, period)
    model = _rounded_model(with_quiet_start(with_margins(model, period), period))
    return _with_reporting_rule(model, guesses, scans, period, moving_only)


def _cameras(given: Any) -> Sequence[CameraSensor]:
    if given is None or (isinstance(given, list | tuple) and all(isinstance(one, CameraSensor) for one in given)):
        return given or ()
    return read_cameras(given)


def _tried_on_the_log(model: Model, scans: Scans, period: float) -> Model:
    """The sensors that start tracks come first, as the others would bend the motion to their own errors."""
    starters = np.array(list(map(model.starts_tracks, model.sensors)))
    model = with_other_sensors(select_model(of_sensors(model, starters), scans.of_sensors(starters), period), model)
    return model if starters.all() else with_support(model, scans, period)


def _rough_model(guesses: list[Guess], outline: Model, scans: Scans) -> Model:
    sensors, dimensions = [guess.sensor for guess in guesses], outline.motion.dimensions
    period = max(guess.period for guess in guesses)
    life = float(np.clip(np.ptp(scans.time), _LIFE * period, 10 * _LIFE * period))
    speeds = [speed for guess in guesses if (speed := guess.speed or _speed_from_rates(guess))]
    # A sensor of directions may see many things that the others do not.
    counts = [guess.targets for guess in guesses if guess.sensor.fixes(dimensions) == "position"]
    speed = float(np.median(speeds)) if speeds else _SPEED
    motion = ConstantVelocity(
        acceleration_std=speed / np.sqrt(_LIFE * period),
        survival_probability=max(np.exp(-1 / life), 0.01),
        dimensions=dimensions,
    )
    targets = max(*(counts or [guess.targets for guess in guesses]), 1.0)
    birth = DetectionBirth(rate=targets / min(life, np.ptp(scans.time)), velocity_std=speed, initial_count=targets)
    if not any(birth.can_use(sensor, dimensions) for sensor in sensors):
        met = [guess.distances for guess in guesses if guess.distances is not None]
        birth = birth.replace(range=(rounded(np.min(met) / 2), rounded(np.max(met) * 1.5))) if met else birth
    birth = birth.with_range_from(sensors)
    if not any(birth.can_use(sensor, dimensions) for sensor in sensors):
        reach = _reach(sensors, scans)
        birth = birth.replace(range=(rounded(reach / 20), rounded(reach)))
        warn(f"No sensor measures distance, so births were put within {rounded(reach):g} m. Check the birth's range.")
    guessed = ("motion.survival_probability", "birth.1.velocity_std")
    return Model(motion=motion, sensors=sensors, births=[birth], crs=outline.crs, guessed=guessed)


def _speed_from_rates(guess: Guess) -> float | None:
    """For a sensor that measures no length."""
    if guess.rates is None or guess.speed is not None:
        return None
    speeds = guess.rates * guess.sensor.metres_per_unit(0.0 if guess.distances is None else guess.distances[1])
    return float(np.sqrt(np.mean(speeds**2)))


def _rounded_model(model: Model) -> Model:
    """To two digits in its file's units, and a probability near 1 to two digits of what it lacks."""

    def two_digits(place: Place, value: np.ndarray) -> np.ndarray:
        is_chance = place.declared.highest == 1
        each = np.vectorize(lambda x: round(1 - rounded(1 - x), 15) if is_chance and x > 0.5 else rounded(x))
        return each(value / place.file_scale) * place.file_scale + 0.0

    # What the user or the log gave stays as it is.
    rough = [p for p in places(model) if p.declared.form != "bounds" and p.field not in _GIVEN + _CALIBRATED]
    return checked(with_values(model, zip(rough, map(two_digits, rough, values_at(model, rough)), strict=True)))


def _with_reporting_rule(model: Model, guesses: list[Guess], scans: Scans, period: float, moving_only: bool) -> Model:
    birth = model.detection_birth
    assert birth is not None
    error = max(_position_error(model, guess, scans, index) for index, guess in enumerate(guesses))
    speed = float(birth.velocity_std)
    # Slower than this, a target cannot be told from a still one, or is slow for this scene.
    still = rounded(max(error / (_STILL_FOR * period), speed / 4))
    wander = max(np.max(getattr(motion, "drift_std", None) or 0.0) for motion in model.motions) * (2 * period) ** 0.5
    rule = {"max_position_std": rounded(_VAGUE * max(error, speed * period, wander)), "max_speed_out_of_view": still}
    if moving_only:
        # Twice the spread of a settled Kalman filter's velocity, which a still thing's apparent speed seldom passes.
        drift = float(model.motion.acceleration_std)  # type: ignore[attr-defined]
        apparent = 2 * (2**0.5 * drift**1.5 * (error**2 * period) ** 0.25) ** 0.5
        rule["min_speed"] = rounded(np.clip(apparent, speed / 20, speed / 2))
    return model.replace(filter_settings=dict(model.filter_settings) | rule)


def _position_error(model: Model, guess: Guess, scans: Scans, index: int) -> float:
    """Of one of a sensor's more distant detections, in metres, and zero if it starts no tracks."""
    sensor, birth = model.sensors[index], model.detection_birth
    assert birth is not None
    if not model.starts_tracks(sensor) or not scans.mask[:, index].any():
        return 0.0
    distance = 0.0 if birth.range is None else float(birth.range[1])
    if guess.distances is not None:
        distance = guess.distances[-1]
    if (column := sensor.index_of(Quantity.DISTANCE)) is not None:
        distance = np.quantile(scans.measurements[:, index, :, column][scans.mask[:, index]], 0.75)
    error = float(np.linalg.norm(sensor.error_std * sensor.metres_per_unit(distance)))
    if sensor.fixes(model.motion.dimensions) == "locus":  # far from the sensors, their loci cross at a fine angle
        error *= max(1.0, 2 * distance / _reach(model.sensors, scans))
    return error


def _reach(sensors: Sequence[Sensor], scans: Scans) -> float:
    """Bearings fix a position out to a few times the distance between the places they were taken from."""
    places = [sensor.position[:2] for sensor in sensors if sensor.position is not None]
    if scans.pose is not None and scans.pose_given is not None:
        places += list(scans.pose[scans.pose_given[..., 0], :2])
    baseline = float(np.hypot(*np.ptp(places, axis=0)))
    return 2 * baseline or _REACH
