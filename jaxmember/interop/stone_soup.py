"""jaxmember as a Stone Soup tracker. It needs the `stonesoup` extra."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

try:
    from stonesoup.base import Property
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.reader import DetectionReader
    from stonesoup.tracker import Tracker as BaseTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
except ImportError as error:
    raise ImportError("The Stone Soup adapter needs Stone Soup: pip install stonesoup") from error

from jaxmember.errors import InputError, suggest
from jaxmember.io.logs.assembly import is_carried
from jaxmember.io.logs.attribute_columns import from_labels, mark_headings
from jaxmember.models.scans import POSE_COLUMNS
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.live.stream import Tracker
from jaxmember.tracking.result import Tracks

__all__ = ["StoneSoupTracker", "to_stone_soup"]

_EPOCH = datetime.datetime(1970, 1, 1)
_POLAR = ("elevation", "bearing", "range", "doppler")
# By name, because not every version of Stone Soup has them all.
_MEASURES = {
    "Cartesian2DToBearing": ("bearing",),
    "CartesianToBearingRange": ("bearing", "range"),
    "CartesianToBearingRangeRate": ("bearing", "range", "doppler"),
    "CartesianToBearingRangeRate2D": ("bearing", "range", "doppler"),
    "CartesianToElevationBearing": ("elevation", "bearing"),
    "CartesianToElevationBearingRange": ("elevation", "bearing", "range"),
    "CartesianToElevationBearingRangeRate": _POLAR,
}


class StoneSoupTracker(BaseTracker):
    """Runs a `jaxmember.Tracker` on a Stone Soup detector. States are in Stone Soup's order: x, vx, y, vy."""

    tracker: Tracker = Property(doc="The jaxmember tracker, new or loaded.")
    detector: DetectionReader = Property(default=None, doc="Gives the detections of all sensors, time by time.")
    sensor_of: Callable[[Detection], str] | None = Property(
        default=None, doc="Names a detection's sensor. By default `metadata['sensor']`, or the model's only sensor."
    )
    looked: Callable[[datetime.datetime], Iterable[str]] | None = Property(
        default=None, doc="Names the sensors that scanned at a time, even if they saw nothing. By default all did."
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not isinstance(self.tracker, Tracker):
            raise InputError("StoneSoupTracker wraps a Tracker, as in StoneSoupTracker(jm.Tracker(model), detector).")
        self._scans: Iterator[tuple[datetime.datetime, set[Detection]]] | None = None
        self._known: dict[int, Track] = {}
        self._current: set[Track] = set()

    @property
    def tracks(self) -> set[Track]:
        return self._current

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        if self.detector is None:
            raise InputError("Give the tracker a detector to iterate over, or call update_tracker.")
        self._scans = self._scans or iter(self.detector)
        return self.update_tracker(*next(self._scans))

    def update_tracker(
        self, time: datetime.datetime, detections: Iterable[Detection]
    ) -> tuple[datetime.datetime, set[Track]]:
        """Take in the detections of one time."""
        values, poses = {}, {}
        for name, own in self._by_sensor(time, detections).items():
            sensor = self.tracker.model.sensors[self.tracker.model.sensor_names.index(name)]
            if is_carried(sensor) and not own:
                continue  # only a detection tells where the sensor was
            if sensor.needs_position and own:
                poses[name] = _pose(own[0].measurement_model)
            # Sorted, because the order of a set changes from run to run.
            values[name] = sorted(_row(detection, sensor) for detection in own)
        tracks = self.tracker.update(time, values, poses)
        self._current = _extend(self._known, tracks, [time])
        self._known = {number: self._known[number] for number in self.tracker.live_ids & self._known.keys()}
        return time, self._current

    def _by_sensor(self, time: datetime.datetime, detections: Iterable[Detection]) -> dict[str, list[Detection]]:
        names = self.tracker.model.sensor_names
        groups: dict[str, list[Detection]] = {name: [] for name in (self.looked(time) if self.looked else names)}
        for detection in detections:
            if self.sensor_of:
                name = self.sensor_of(detection)
            elif len(names) == 1:
                name = names[0]
            elif (name := detection.metadata.get("sensor")) is None:
                raise InputError(f"A detection at {time} names no sensor. Set metadata['sensor'], or give sensor_of.")
            groups.setdefault(name, []).append(detection)
        for name in groups:
            if name not in names:
                raise InputError(f"At {time}: the model has no sensor '{name}'. {suggest(str(name), names)}")
        return groups


def to_stone_soup(tracks: Tracks, start: datetime.datetime = _EPOCH) -> set[Track]:
    """Finished tracks for Stone Soup's plotters and metrics. `start` is the date at zero seconds."""
    return _extend({}, tracks, [start + datetime.timedelta(seconds=time) for time in tracks.times.tolist()])


def _extend(known: dict[int, Track], tracks: Tracks, dates: list[datetime.datetime]) -> set[Track]:
    """Append each row to its track in `known`, which gains the new ones. Returns those that have a row."""
    names = tracks.state_names
    by_axis = [name for axis in "xyz" for name in (axis, f"v{axis}", f"a{axis}") if name in names]
    order = [names.index(name) for name in dict.fromkeys([*by_axis, *names])]
    means, covariances = tracks.mean[:, order], tracks.covariance[:, order][:, :, order].astype(float)
    for row, number in enumerate(tracks.track.tolist()):
        if number not in known:
            known[number] = Track(id=str(number))
        known[number].append(GaussianState(means[row], covariances[row], dates[tracks.scan[row]]))
        known[number].metadata["existence"] = float(tracks.existence[row])
    return {known[number] for number in tracks.track.tolist()}


def _row(detection: Detection, sensor: Sensor) -> list[float]:
    """The values of the sensor's `row_columns`. Marks are in the metadata, and so may be the detection's own noise."""
    order, source = _order(detection, sensor), detection.measurement_model
    row = np.asarray(detection.state_vector, float).ravel()[order].tolist()
    words = {part.columns[0]: part for part in sensor.parts.values() if part.labels or part.is_text}
    for name in mark_headings(sensor):
        value = detection.metadata.get(name)
        if name in words:
            label = np.array(["" if value is None else str(value)], object)
            row.extend(from_labels(label, words[name], sensor, f"At {detection.timestamp}")[0])
            continue
        if value is None and name in (sensor.noise_columns or ()):
            place = order[sensor.columns.index(name.removesuffix("_std"))]
            value = np.asarray(source.covar())[place, place] ** 0.5 if hasattr(source, "covar") else 0.0
        elif value is None:
            raise InputError(
                f"Sensor '{sensor.name}' needs metadata['{name}'] of its detection at {detection.timestamp}."
            )
        row.append(value)
    return row


def _order(detection: Detection, sensor: Sensor) -> list[int]:
    """Where each of the sensor's columns lies in a detection. Stone Soup puts angles before range."""
    source, vector = detection.measurement_model, np.asarray(detection.state_vector, float).ravel()
    polar = set(sensor.columns) <= set(_POLAR)
    columns = tuple(sorted(sensor.columns, key=_POLAR.index)) if polar else sensor.columns
    if source is None or not sensor.relocatable:  # nothing to check against, or the user's own sensor
        fits = True
    elif polar:
        fits = _MEASURES.get(type(source).__name__) == columns
    else:
        fits = isinstance(source, LinearGaussian) and source.mapping[0] == 0 and (np.diff(source.mapping) > 0).all()
    if not fits or len(vector) != len(columns):
        raise InputError(
            f"Sensor '{sensor.name}' measures {', '.join(columns)}, but its detection at {detection.timestamp} holds "
            f"{len(vector)} values{f' from a {type(source).__name__}' if source else ''}. Change the model to match."
        )
    return [columns.index(column) for column in sensor.columns]


def _pose(source: Any) -> dict[str, float]:
    if getattr(source, "translation_offset", None) is None:
        return {}
    roll, pitch, yaw = np.asarray(source.rotation_offset, float).ravel()
    if roll or pitch:
        raise InputError("A detection's sensor is tilted, but this adapter takes only level ones. Rotate it first.")
    position = zip(POSE_COLUMNS[:3], np.ravel(source.translation_offset), strict=False)
    velocity = zip(POSE_COLUMNS[3:6], np.ravel(getattr(source, "velocity", ())), strict=False)
    return {name: float(value) for name, value in [*position, *velocity, ("sensor_heading", yaw)]}
