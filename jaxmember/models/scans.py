"""Detections in padded arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmember.errors import InputError
from jaxmember.models.model import Model, require_model
from jaxmember.models.schedule import rounding_error
from jaxmember.pytree import Leaf, Node, is_traced, static

POSE_COLUMNS = ("sensor_x", "sensor_y", "sensor_z", "sensor_vx", "sensor_vy", "sensor_vz", "sensor_heading")
TILT_COLUMNS = ("sensor_pitch", "sensor_roll")
PLACING_COLUMNS = POSE_COLUMNS + TILT_COLUMNS
FIRST_STEP = 1.0
"""The first scan of a log counts as this many seconds."""


class Scans(Node):
    """A log, or one scan of it. A scan holds what all sensors saw at one time.

    `scans[k]` is one scan and `scans[a:b]` or `scans[::2]` a part of the log. Sensors are in the model's
    order, and each uses the first of the `z` entries for its columns. Angles are radians, anticlockwise.
    """

    time: Float[Leaf, "*scans"]
    """Seconds on the log's own clock. Only a schedule reads it. Filters read `dt`, since float32 cannot hold a date."""
    dt: Float[Leaf, "*scans"]
    """Seconds since the previous scan."""
    measurements: Float[Leaf, "*scans sensors detections z"]
    mask: Bool[Leaf, "*scans sensors detections"]
    """False for padding, whose values are ignored."""
    looked: Bool[Leaf, "*scans sensors"]
    """A sensor that looked and saw nothing is evidence against a target. One that did not look is not."""
    pose: Float[Leaf, "*scans sensors 7"] | None = None
    """The values of `POSE_COLUMNS`, if any sensor moves."""
    pose_given: Bool[Leaf, "*scans sensors 7"] | None = None
    """Where False, the model's position and heading hold, at rest."""
    tilt: Float[Leaf, "*scans sensors 2"] | None = None
    """The values of `TILT_COLUMNS`, if the log has any."""
    tilt_given: Bool[Leaf, "*scans sensors 2"] | None = None
    """Where False, the model's pitch and roll hold."""
    made_by: Int[Leaf, "*scans sensors detections"] | None = None
    """If a simulation was asked for `assignments`: the label of the target behind each detection, or -1."""
    time_remainder: Float[Leaf, "*scans"] | None = None
    """What `time` loses in float32. `recenter` adds it for a model with a schedule."""
    sensor_names: tuple[str, ...] | None = static(default=None)
    source: Hashable | None = static(default=None)
    """How the log wrote times and places. Its `restore(table)` writes a table of tracks the same way."""
    has_blanks: bool = static(default=False)
    """Whether a detection may lack some of its sensor's optional columns, which then hold NaN."""

    def __len__(self) -> int:
        return len(self.dt)

    def __getitem__(self, index: Any) -> Self:
        part = jax.tree.map(lambda leaf: leaf[index], self)
        unbroken = isinstance(index, slice) and index.step in (None, 1)
        if unbroken or not np.ndim(self.dt) == np.ndim(part.dt) == 1 or not len(part):
            return part
        # The steps must span the scans that were left out.
        elapsed = self.dt.cumsum()[index]
        steps = elapsed[1:] - elapsed[:-1]
        if not is_traced(steps) and (steps < 0).any():
            raise InputError("Scans must stay in order of time.")
        return part.replace(dt=steps.__array_namespace__().concat([part.dt[:1], steps]))

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    @property
    def max_detections(self) -> int:
        return self.mask.shape[-1]

    def placed(self, values: Float[Leaf, "*scans sensors _"], given: Bool[Leaf, "*scans sensors _"]) -> Self:
        """The same scans with these values of `POSE_COLUMNS`, or of all `PLACING_COLUMNS`."""
        size = len(POSE_COLUMNS)
        tilt = {"tilt": values[..., size:], "tilt_given": given[..., size:]} if values.shape[-1] > size else {}
        return self.replace(pose=values[..., :size], pose_given=given[..., :size], **tilt)

    def placing(self, size: int) -> tuple[Leaf, Leaf]:
        """The way back from `placed`, for scans with poses: the first `size` values, and which are given."""

        def joined(pose: Leaf, tilt: Leaf) -> Leaf:
            arrays = pose.__array_namespace__()
            tilt = arrays.zeros_like(pose[..., : len(TILT_COLUMNS)]) if tilt is None else tilt
            return arrays.concat([pose, tilt], axis=-1)[..., :size]

        return joined(self.pose, self.tilt), joined(self.pose_given, self.tilt_given)

    def along_paths(self, model: Model, *, overrule: bool = False) -> Self:
        """With poses from the sensors' paths where the scans have none, or everywhere if the paths `overrule` them."""
        paths = {index: sensor.path for index, sensor in enumerate(model.sensors) if sensor.path}
        if not paths:
            return self
        arrays: Any = jnp if is_traced((self, paths)) else np
        shape = (*self.looked.shape, len(POSE_COLUMNS))
        pose = np.zeros(shape) if self.pose is None else self.pose
        given = np.zeros(shape, bool) if self.pose_given is None else self.pose_given
        for index, path in paths.items():
            own = (np.arange(len(model.sensors)) == index)[:, None]
            wanted = own if overrule else own & ~given[..., :1]
            if arrays is np and (wanted & self.looked[..., None]).any():
                path.check_covers(self.time, model.sensors[index].name)
            filled = wanted & path.columns_given & (overrule | ~given)
            pose, given = arrays.where(filled, path.poses_at(self.time)[..., None, :], pose), given | filled
        return self.replace(pose=pose, pose_given=given)

    def padded_to(self, max_detections: int) -> Self:
        """The same scans with room for more detections, for instance to stack them with others."""
        extra = max_detections - self.max_detections
        if extra < 0:
            raise InputError(f"These scans need room for {self.max_detections} detections, not {max_detections}.")
        widths = [(0, 0)] * (self.mask.ndim - 1) + [(0, extra)]
        return self.replace(
            measurements=np.pad(self.measurements, [*widths, (0, 0)]),
            mask=np.pad(self.mask, widths),
            made_by=None if self.made_by is None else np.pad(self.made_by, widths, constant_values=-1),
        )

    def of_sensors(self, kept: Bool[np.ndarray, " sensors"]) -> Self:
        """The log of some of the sensors, without the scans in which only others looked."""
        own = ("measurements", "mask", "looked", "pose", "pose_given", "tilt", "tilt_given", "made_by")
        part = jax.tree.map(lambda leaf: leaf[:, kept], {name: getattr(self, name) for name in own})
        return self.replace(sensor_names=None, **part)[np.flatnonzero(part["looked"].any(1) | ~self.looked.any(1))]

    def extended_to(self, length: int) -> Self:
        """The same log followed by scans that change nothing: no time passes and no sensor looks."""
        extra = length - len(self)
        return jax.tree.map(lambda leaf: np.pad(leaf, [(0, extra)] + [(0, 0)] * (leaf.ndim - 1)), self)

    def relative_to(self, origin: Float[np.ndarray, " 3"], model: Model) -> Self:
        """The same scans in coordinates that start at `origin`."""
        shift = np.zeros((len(model.sensors), 1, self.measurements.shape[-1]))
        for row, sensor in zip(shift, model.sensors, strict=True):
            for axis, column in sensor.world_axes.items():
                row[0, column] = origin[axis]
        pose = None if self.pose is None else self.pose - np.pad(origin, (0, 4))
        return self.replace(measurements=self.measurements - shift, pose=pose).timed_for(model)

    def timed_for(self, model: Model) -> Self:
        """With times that stay exact on the device, if the model has a schedule."""
        if not model.has_schedule or not isinstance(self.time, np.ndarray):
            return self
        return self.replace(time_remainder=rounding_error(self.time))

    def check_against(self, model: Model) -> None:
        """Raise `InputError` if the scans were made for other sensors. Looks at shapes only."""
        require_model(model)
        sensors, _, columns = self.measurements.shape[-3:]
        if (
            sensors != len(model.sensors)
            or self.sensor_names not in (None, model.sensor_names)
            or columns < max(len(sensor.row_columns) for sensor in model.sensors)
        ):
            raise InputError(
                f"The scans were not made for this model's sensors ({', '.join(model.sensor_names)}). "
                "Read the detections again with this model."
            )
        for sensor in model.sensors:
            if sensor.needs_position and sensor.position is None and self.pose is None:
                if sensor.path:
                    raise InputError(f"The scans were made without the path of '{sensor.name}'. Read them again.")
                raise InputError(f"Sensor '{sensor.name}' needs a position, or sensor_x and sensor_y in the log.")


def alike(logs: Sequence[Scans]) -> list[Scans]:
    """The logs with the same arrays and the same room for detections, so that they share a compilation."""
    room = max(log.max_detections for log in logs)
    placing = len(PLACING_COLUMNS if any(log.tilt is not None for log in logs) else POSE_COLUMNS)

    def filled(log: Scans) -> Scans:
        log = log.padded_to(room).replace(source=None, has_blanks=any(other.has_blanks for other in logs))
        if all(other.pose is None for other in logs):
            return log
        shape = (*log.looked.shape, placing)
        return log.placed(*((np.zeros(shape), np.zeros(shape, bool)) if log.pose is None else log.placing(placing)))

    return list(map(filled, logs))


def stack_scans(logs: Sequence[Scans]) -> Scans:
    """Put logs of any lengths side by side, for `jax.vmap`.

    Args:
        logs: Each was read or simulated with the same sensors.

    Returns:
        Scans with a first axis over the logs. The shorter ones end with scans that change nothing.
    """
    if not len(logs) or not all(isinstance(log, Scans) and np.ndim(log.dt) == 1 for log in logs):
        raise InputError("stack_scans takes a list of one or more logs, as read_detections(source, model) gives them.")
    if (
        len({(log.sensor_names, log.looked.shape[1], log.measurements.shape[-1], log.made_by is None) for log in logs})
        > 1
    ):
        raise InputError("These logs cannot be stacked. All must have the same sensors, and all or none assignments.")
    padded = [log.extended_to(max(map(len, logs))) for log in alike(logs)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def time_steps(time: Float[np.ndarray, " scans"]) -> Float[np.ndarray, " scans"]:
    return np.concatenate([[FIRST_STEP], np.diff(time)])[: len(time)]


def padded_size(count: int) -> int:
    """The next of 4, 8, 16, 24, 32, 48, 64, 96, ...: few enough sizes that compiled code is reused."""
    power = max(1 << max(count - 1, 0).bit_length(), 4)
    if power > 1024:  # padding now costs more than to compile another size
        return -(-count // (power // 16)) * (power // 16)
    return power * 3 // 4 if power >= 32 and count <= power * 3 // 4 else power


def check_log(model: Model, scans: Scans) -> None:
    if not isinstance(scans, Scans) or np.ndim(scans.dt) != 1:
        raise InputError("Expected the scans of one log, as read_detections(source, model) gives them.")
    scans.check_against(model)
