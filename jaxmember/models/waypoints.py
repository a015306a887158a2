"""The path of a moving sensor."""

from __future__ import annotations

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import AZIMUTH, number, positive
from jaxmember.models.geometry import wrap_angle
from jaxmember.models.parameters import Parameters
from jaxmember.pytree import Leaf, is_traced


def _points(path: Waypoints) -> int:
    return len(path.positions)


class Waypoints(Parameters):
    """Straight legs from point to point, given with `times` or a `speed`. Before and after, the sensor rests."""

    # None can be fitted, since the poses are filled in when a log is read.
    positions: Float[Leaf, "points space"] = number(form="points", unit="m", fit="never")
    times: Float[Leaf, " points"] | None = number(default=None, form="list", length=_points, unit="s", fit="never")
    """When it is at each point, in seconds on the log's clock."""
    speed: Float[Leaf, ""] | None = positive(default=None, unit="m/s", fit="never")
    start: Float[Leaf, ""] | None = number(default=None, unit="s", fit="never")
    """With a speed, when it leaves the first point. By default at time 0."""
    headings: Float[Leaf, " points"] | None = number(
        default=None, form="list", length=_points, unit=AZIMUTH, fit="never"
    )
    """At each point, turning the short way round in between. Without them the sensor's `heading` holds."""

    relocatable = True

    @property
    def columns_given(self) -> Bool[np.ndarray, " 7"]:
        """Which of a scan's `POSE_COLUMNS` it supplies."""
        axes = np.arange(3) < self.positions.shape[1]
        return np.array([*axes, *axes, self.headings is not None])

    def poses_at(self, time: Float[Leaf, "*scans"]) -> Float[Leaf, "*scans 7"]:
        """At a waypoint the velocity is that of the leg which begins there."""
        arrays: Any = jnp if is_traced((self, time)) else np
        start, arrivals = self._timetable(arrays)
        elapsed = arrays.asarray(time - start)  # before float32 can see a date
        leg = arrays.clip(arrays.searchsorted(arrivals, elapsed, side="right") - 1, 0, len(arrivals) - 2)
        duration = arrays.diff(arrivals)[leg][..., None]
        share = (elapsed - arrivals[leg])[..., None] / duration
        points = arrays.pad(self.positions, [(0, 0), (0, 3 - self.positions.shape[1])])
        headings = arrays.zeros(len(points)) if self.headings is None else arrays.unwrap(self.headings)
        values = arrays.column_stack([points, headings])
        change = values[leg + 1] - values[leg]
        now = values[leg] + arrays.clip(share, 0, 1) * change
        velocity = arrays.where((share >= 0) & (share <= 1), change[..., :3] / duration, 0.0)
        heading = wrap_angle(now[..., 3:])
        return arrays.concatenate([now[..., :3], velocity, heading], axis=-1)

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Self:
        return self.replace(positions=self.positions - origin[: self.positions.shape[1]])

    def check_covers(self, time: Float[np.ndarray, "*scans"], name: str) -> None:
        """A sensor that rests through a whole log most likely has its path on another clock."""
        start, arrivals = self._timetable(np)
        if np.max(time) < start or np.min(time) > start + arrivals[-1]:
            raise InputError(
                f"The path of sensor '{name}' runs from time {start:.12g} to {start + arrivals[-1]:.12g}, and the "
                f"scans from {np.min(time):.12g} to {np.max(time):.12g}. Put its times or start on the scans' clock."
            )

    def check(self) -> None:
        shape = np.shape(self.positions)
        if len(shape) != 2 or shape[0] < 2 or shape[1] not in (2, 3):
            raise InputError("A path's positions must be two or more points, such as [[0, 0], [100, 50]].")
        super().check()
        if (self.times is None) == (self.speed is None):
            raise InputError("A path needs either times, one for each position, or a speed.")
        if self.times is not None and self.start is not None:
            raise InputError("A path with times starts at the first of them. Remove its start.")
        if self.speed is not None and self.start is None:
            self._set("start", np.zeros(()))
        if not is_traced(self) and not (np.diff(self._timetable(np)[1]) > 0).all():
            raise InputError("A path's times must rise. To wait at a point, give it twice, with times and no speed.")

    def _timetable(self, arrays: Any) -> tuple[Float[Leaf, ""], Float[Leaf, " points"]]:
        """When it leaves, and how long after that it is at each point."""
        if self.times is not None:
            return self.times[0], arrays.asarray(self.times - self.times[0])
        lengths = arrays.linalg.norm(arrays.diff(self.positions, axis=0), axis=1)
        return self.start, arrays.pad(arrays.cumsum(lengths), (1, 0)) / self.speed
