"""One live scan, checked and laid out in a single array."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io import limits
from jaxmember.io.arrays import by_sensor, checked_detections
from jaxmember.io.logs.assembly import is_carried, measurement_size
from jaxmember.io.logs.attribute_columns import are_classes
from jaxmember.io.logs.file_angles import is_angle, largest_radians, looks_like_degrees
from jaxmember.io.logs.flat_earth import warn_if_earth_matters
from jaxmember.models.model import Model
from jaxmember.models.scans import PLACING_COLUMNS, POSE_COLUMNS, TILT_COLUMNS, Scans, padded_size
from jaxmember.models.schedule import rounding_error
from jaxmember.tracking.checks.sensor_faults import lost_precision

Detections: TypeAlias = Mapping[str, ArrayLike | None] | Sequence[ArrayLike | None]
Poses: TypeAlias = Mapping[str, Mapping[str, float]]


@dataclasses.dataclass(frozen=True)
class PacketShape:
    """A packet holds the padded detections, each sensor's count plus one, the poses and their flags, time and dt."""

    sensors: int
    room: int
    size: int
    has_poses: bool
    has_tilt: bool
    has_time: bool
    """Only a schedule needs it."""
    has_blanks: bool = False

    @functools.cached_property
    def placing(self) -> tuple[str, ...]:
        return PLACING_COLUMNS if self.has_tilt else POSE_COLUMNS

    @functools.cached_property
    def counts_at(self) -> int:
        return self.sensors * self.room * self.size

    @functools.cached_property
    def length(self) -> int:
        return self.counts_at + self.sensors * (1 + self.has_poses * 2 * len(self.placing)) + 2 * self.has_time + 1

    def cells(self, packet: Any) -> Float[np.ndarray, "sensors room size"]:
        return packet[: self.counts_at].reshape(self.sensors, self.room, self.size)

    def poses(self, packet: Any) -> Float[np.ndarray, "2 sensors placing"]:
        """The values, and whether each is given."""
        return packet[self.counts_at + self.sensors : -1 - 2 * self.has_time].reshape(2, self.sensors, -1)

    def scan(self, packet: Float[Array, " length"] | Float[np.ndarray, " length"]) -> Scans:
        counts = packet[self.counts_at : self.counts_at + self.sensors, None] - 1
        slots = (np if isinstance(packet, np.ndarray) else jnp).arange(self.room, dtype=packet.dtype)
        scan = Scans(
            time=packet[-3 if self.has_time else -1],
            time_remainder=packet[-2] if self.has_time else None,
            dt=packet[-1],
            measurements=self.cells(packet),
            mask=slots < counts,
            looked=counts[:, 0] >= 0,
            has_blanks=self.has_blanks,
        )
        if not self.has_poses:
            return scan
        pose, given = self.poses(packet)
        return scan.placed(pose, given > 0)


class Packer:
    """Fills packets for one model."""

    def __init__(
        self, model: Model, room: int, has_poses: bool = False, has_tilt: bool = False, has_blanks: bool = False
    ) -> None:
        self._model = model
        self._places = {sensor.name: (index, len(sensor.row_columns)) for index, sensor in enumerate(model.sensors)}
        self._carried = [sensor.name for sensor in model.sensors if is_carried(sensor)]
        self._classes = [
            (index, sensor.row_columns.index(column), names)
            for index, sensor in enumerate(model.sensors)
            for column, names in sensor.labels.items()
        ]
        # Where each Doppler sensor first stood, until it is seen to move without a velocity.
        self._first_places: dict[str, Any] = {s.name: None for s in model.sensors if s.doppler_scale is not None}
        self._least = [
            (index, slice(s.row_columns.index(s.noise_columns[0]), None), 0.0)
            for index, s in enumerate(model.sensors)
            if s.noise_columns
        ] + [
            (index, s.place_of(part), part.least)
            for index, s in enumerate(model.sensors)
            for part in s.parts.values()
            if part.least > -np.inf
        ]
        self._unchecked = {sensor.name for sensor in model.sensors if not sensor.world_columns}
        self._paths = [(index, sensor.path) for index, sensor in enumerate(model.sensors) if sensor.path]
        has_poses = has_poses or bool(self._carried or self._paths)
        self.shape = PacketShape(
            len(model.sensors), room, measurement_size(model), has_poses, has_tilt, model.has_schedule, has_blanks
        )
        self._optional = np.zeros(self.shape.length, bool)
        for cells, sensor in zip(self.shape.cells(self._optional), model.sensors, strict=True):
            cells[:, : len(sensor.columns)] = np.isin(sensor.columns, sensor.optional_columns)
        self._bounds = np.full(self.shape.length, limits.MAX_MAGNITUDE)
        for cells, sensor in zip(self.shape.cells(self._bounds), model.sensors, strict=True):
            for place, column in enumerate(sensor.columns):
                if is_angle(column, sensor):
                    cells[:, place] = largest_radians(column)

    def fill(self, dt: float, detections: Detections, poses: Poses | None) -> Float[np.ndarray, " length"] | None:
        """The packet, or None if the scan needs `tidy` first. This is all that most scans cost."""
        shape = self.shape
        if type(detections) is not dict or (poses and (not shape.has_poses or _tilts(poses) > shape.has_tilt)):
            return None
        packet = np.zeros(shape.length)
        cells = shape.cells(packet)
        for name, values in detections.items():
            index, size = self._places.get(name, (0, -1))
            if type(values) is not np.ndarray or values.shape[1:] != (size,) or values.dtype.kind != "f":
                return None
            if (count := len(values)) > shape.room:
                return None
            cells[index, :count, :size] = values
            packet[shape.counts_at + index] = count + 1
        given = np.where(self._optional & np.isnan(packet), 0.0, packet) if shape.has_blanks else packet
        if np.count_nonzero(np.abs(given) <= self._bounds) < shape.length:
            return None
        for index, place, names in self._classes:
            if not are_classes(cells[index, :, place], names):
                return None
        for index, place, least in self._least:
            if (cells[index, :, place] < least).any():
                return None
        if shape.has_poses:
            self._fill_poses(shape.poses(packet), detections, poses or {})
        if self._unchecked and (first := {name for name in self._unchecked if len(detections.get(name, ()))}):
            self._check_first_detections(first, shape.scan(packet))
        packet[-1] = dt
        return packet

    def set_time(self, packet: Float[np.ndarray, " length"], time: float) -> None:
        """In place, as `Scans.timed_for` and `Scans.along_paths` do for a log."""
        if self.shape.has_time:
            packet[-3:-1] = time, rounding_error(time)
        for index, path in self._paths:
            pose, given = self.shape.poses(packet)[:, index, : len(POSE_COLUMNS)]
            filled = path.columns_given & (given == 0) & (given[0] == 0)
            pose[filled], given[filled] = path.poses_at(time)[filled], 1.0

    def tidy(self, detections: Detections, poses: Poses | None) -> tuple[Packer, dict[str, Any]]:
        """A packer with room for the scan, and the detections as its `fill` takes them. Refuses a faulty scan."""
        tidied = {}
        for sensor, given in zip(self._model.sensors, by_sensor(detections, self._model, "detections"), strict=True):
            if given is not None:
                where = f"sensor '{sensor.name}'"
                tidied[sensor.name] = values = checked_detections(given, sensor, where)
                limits.check_limit(where, len(values), limits.MAX_DETECTIONS, "detections", "Thin them.")
        most = max(map(len, tidied.values()), default=0)
        has_blanks = self.shape.has_blanks or any(np.isnan(values).any() for values in tidied.values())
        placing = self.shape.has_poses or bool(poses), self.shape.has_tilt or _tilts(poses), has_blanks
        if most <= self.shape.room and placing == (self.shape.has_poses, self.shape.has_tilt, self.shape.has_blanks):
            return self, tidied
        room = self.shape.room if most <= self.shape.room else padded_size(most)
        larger = Packer(self._model, room, *placing)
        larger._first_places, larger._unchecked = self._first_places, self._unchecked
        return larger, tidied

    def shift(self, origin: Float[np.ndarray, " 3"]) -> Float[np.ndarray, " length"]:
        """What to add to a packet to have it in coordinates that start at `origin`."""
        shift = np.zeros(self.shape.length)
        moved = self.shape.scan(shift).relative_to(origin, self._model)
        self.shape.cells(shift)[:] = moved.measurements
        if self.shape.has_poses:
            self.shape.poses(shift)[0, :, : len(POSE_COLUMNS)] = moved.pose
        return shift

    def _fill_poses(
        self, cells: Float[np.ndarray, "2 sensors placing"], looked: Mapping[str, Any], poses: Poses
    ) -> None:
        form = "poses must be a dict by sensor, as in {'radar': {'sensor_x': 0.0, 'sensor_y': 5.0}}."
        if not isinstance(poses, Mapping):
            raise InputError(form)
        for name, pose in poses.items():
            if name not in self._places:
                raise InputError(f"poses: the model has no sensor '{name}'. {suggest(str(name), self._places)}")
            if not isinstance(pose, Mapping):
                raise InputError(form)
            _check_pose(pose, f"the pose of sensor '{name}'")
            if self.shape.has_tilt and self._model.motion.dimensions == 2:
                raise InputError("sensor_pitch and sensor_roll need a motion with dimensions = 3.")
            for column, value in pose.items():
                cells[:, self._places[name][0], PLACING_COLUMNS.index(column)] = value, 1.0
            if name in self._first_places and "sensor_x" in pose and "sensor_vx" not in pose:
                self._check_at_rest(name, (pose["sensor_x"], pose["sensor_y"]))
        for name in self._carried:
            if name in looked and "sensor_x" not in poses.get(name, ()):
                raise InputError(
                    f"nothing says where sensor '{name}' is. Give it a position in the model, "
                    "or sensor_x and sensor_y in poses on every scan, empty ones too."
                )

    def _check_first_detections(self, names: set[str], scan: Scans) -> None:
        self._unchecked -= names
        first = np.isin(self._model.sensor_names, list(names))
        warn_if_earth_matters(self._model, scan.replace(mask=scan.mask & first[:, None]))
        for index in np.flatnonzero(first).tolist():
            for message in lost_precision(self._model.sensors[index], scan.measurements[index][scan.mask[index]]):
                warn(message)

    def _check_at_rest(self, name: str, place: tuple[float, float]) -> None:
        self._first_places[name] = self._first_places[name] or place
        if place != self._first_places[name]:
            del self._first_places[name]
            warn(
                f"Sensor '{name}' moves, but its Doppler is read as if it were at rest. "
                "Give sensor_vx and sensor_vy in its pose."
            )


def _tilts(poses: Poses | None) -> bool:
    given = poses.values() if isinstance(poses, Mapping) else ()
    return any(isinstance(pose, Mapping) and column in pose for pose in given for column in TILT_COLUMNS)


def _check_pose(pose: Mapping[str, float], where: str) -> None:
    for column, value in pose.items():
        if column not in PLACING_COLUMNS:
            raise InputError(f"{where} cannot have '{column}'. {suggest(str(column), PLACING_COLUMNS)}")
        if not isinstance(value, numbers.Real) or not abs(float(value)) <= limits.MAX_MAGNITUDE:
            raise InputError(f"{where}: {column} must be a finite number, not {value!r}.")
    for first, second in [POSE_COLUMNS[:2], POSE_COLUMNS[3:5]]:
        if (first in pose) != (second in pose):
            raise InputError(f"{where} has only one of {first} and {second}. Give both.")
    for column in ("sensor_heading", *TILT_COLUMNS):
        if column in pose and looks_like_degrees(column, np.asarray(pose[column])):
            raise InputError(f"{where}: {column} looks like degrees. Give radians: use np.radians.")
