"""The sensors that come with the library."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.attitude import OrientedPose
from jaxmember.models.columns import Column, Quantity
from jaxmember.models.fields import positive, setting
from jaxmember.models.geometry import Pose, direction, length, lift, offset_from, over_batch
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, static


class PositionSensor(Sensor, kind="position"):
    """Measures `x, y` and, if the region names them, `z` and the velocities `vx, vy, vz`."""

    frame: Literal["world", "sensor"] = setting("text", default="world", choices=("world", "sensor"))
    """`sensor` for offsets from the sensor, along axes that turn and tilt with it."""
    wraps: tuple[str, ...] | None = setting("names", default=None)
    """The axes along which a target that leaves the region at one edge comes back in at the other."""

    required_columns = ("x", "y")
    optional_columns = ("z", "vx", "vy", "vz")
    linear = True
    relocatable = True

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "z *batch"]:
        position = state if self.frame == "world" else pose.to_own_axes(state)
        if self.measures_coordinates:
            return position[: len(self.columns)]
        space = len(pose.position)
        velocity = state[space : 2 * space]
        if self.frame == "sensor":
            _, velocity = jax.jvp(pose.to_own_axes, [state[:space]], [velocity - lift(pose.velocity, state.ndim - 1)])
        return jnp.stack([(velocity if column.is_rate else position)[column.axis] for column in self.measured])

    def fixes(self, dimensions: int) -> str | None:
        return "position" if self._axes == dimensions else None

    def locate(
        self, z: Float[Array, "z *batch"], pose: Pose, distance: Float[Array, "*batch"]
    ) -> Float[Array, "space *batch"]:
        return z[: self._axes] if self.frame == "world" else pose.from_own_axes(z[: self._axes])

    def describe(self, name: str) -> Column:
        column, folds = super().describe(name), 0 if name in (self.wraps or ()) else None
        return column if column.is_rate else column._replace(in_world=self.frame == "world", folds=folds)

    def check(self) -> None:
        super().check()
        for name in set(self.wraps or ()) - set(self.world_columns):
            axes = ", ".join(self.world_columns) or "none, as its frame is its own"
            raise InputError(f"wraps cannot have '{name}'. Only the world's axes can wrap, and this sensor has {axes}.")

    @property
    def _axes(self) -> int:
        return sum(not column.is_rate for column in self.measured)

    @property
    def needs_position(self) -> bool:
        return self.frame == "sensor" or self.detection_profile is not None


class PolarSensor(Sensor):
    """Measures some of range, bearing, elevation and Doppler."""

    relocatable = True

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "z *batch"]:
        # A level sensor's heading is cheaper to subtract than to turn by.
        oriented = isinstance(pose, OrientedPose)
        offset, heading = (pose.to_own_axes(state), 0.0) if oriented else (offset_from(pose, state), pose.heading)
        formulas = {
            "range": lambda: length(offset),
            "bearing": lambda: direction(offset[0], offset[1]) - heading,
            "elevation": lambda: direction(length(offset[:2]), offset[2]),
            "doppler": lambda: pose.range_rate(state) * self.doppler_scale,
        }
        return jnp.stack([formulas[column]() for column in self.columns])

    def fixes(self, dimensions: int) -> str | None:
        if dimensions == 3 and "elevation" not in self.columns:
            return None
        return "position" if "range" in self.columns else "direction"

    def locate(
        self, z: Float[Array, "z *batch"], pose: Pose, distance: Float[Array, "*batch"]
    ) -> Float[Array, "space *batch"]:
        measured = dict(zip(self.columns, z, strict=True))
        oriented = isinstance(pose, OrientedPose)
        bearing = measured["bearing"] + (0.0 if oriented else pose.heading)
        ray = [jnp.cos(bearing), jnp.sin(bearing)]
        if "elevation" in measured:
            ray = [*(jnp.cos(measured["elevation"]) * level for level in ray), jnp.sin(measured["elevation"])]
        offset = measured.get("range", distance) * jnp.stack(ray)
        return pose.from_own_axes(offset) if oriented else lift(pose.position, z.ndim - 1) + offset


class RangeBearingSensor(PolarSensor, kind="range_bearing"):
    """Measures `range, bearing` and, if the region names them, `elevation` and `doppler` (range rate)."""

    required_columns = ("range", "bearing")
    optional_columns = ("elevation", "doppler")

    @property
    def doppler_scale(self) -> Leaf:
        return 1.0 if "doppler" in self.columns else None


class BearingSensor(PolarSensor, kind="bearing"):
    """Measures `bearing` and, if the region names it, `elevation`."""

    required_columns = ("bearing",)
    optional_columns = ("elevation",)


class BearingDopplerSensor(PolarSensor, kind="bearing_doppler"):
    """Measures `bearing` and `doppler`: the two-way shift in hertz, positive for a receding target."""

    carrier_frequency: Float[Leaf, ""] = positive(unit="Hz")
    wave_speed: Float[Leaf, ""] = positive(unit="m/s")

    required_columns = ("bearing", "doppler")

    @property
    def doppler_scale(self) -> Leaf:
        return 2 * self.carrier_frequency / self.wave_speed

    def describe(self, name: str) -> Column:
        column = super().describe(name)
        return column._replace(unit="Hz") if column.quantity is Quantity.RANGE_RATE else column


class CustomSensor(Sensor):
    """A sensor given by your own JAX function of one state."""

    function: Callable[[Array, Pose, Any], Array] = static()
    """`function(state, pose, parameters)` returns one value for each of `measures`."""
    measures: tuple[str, ...] = static()
    """The names of the columns."""
    angles: tuple[str, ...] = static(default=("bearing",))
    """The columns that wrap around."""
    inverse: Callable[[Array, Pose, Any], Array] | None = static(default=None)
    """`inverse(z, pose, parameters)` returns a position. With it the sensor can start tracks."""
    parameters: Any = None
    """Any pytree of numbers. Gradients reach it."""

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "z *batch"]:
        z = over_batch(lambda one: jnp.atleast_1d(jnp.asarray(self.function(one, pose, self.parameters))), state)
        if z.shape != (len(self.measures), *state.shape[1:]):
            raise InputError(f"A custom sensor's function must return one value for each of {self.measures}.")
        return z

    def fixes(self, dimensions: int) -> str | None:
        return None if self.inverse is None else "position"

    def locate(
        self, z: Float[Array, "z *batch"], pose: Pose, distance: Float[Array, "*batch"]
    ) -> Float[Array, "space *batch"]:
        inverse = self.inverse
        assert inverse is not None
        return over_batch(lambda one: jnp.asarray(inverse(one, pose, self.parameters)), z)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.measures

    @property
    def angle_columns(self) -> tuple[str, ...]:
        return self.angles

    @property
    def needs_position(self) -> bool:
        return False

    def check(self) -> None:
        self._set("measures", tuple(self.measures))
        self._set("angles", tuple(self.angles))
        super().check()
