"""Sensors of distances. One detection puts its target on a locus: a curve, or in 3D a surface."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.columns import TURN, Column, Quantity
from jaxmember.models.fields import number, positive
from jaxmember.models.geometry import Pose, length, lift
from jaxmember.models.plane import RaisedPose, RaisedSensor
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, is_traced, unchecked_replace

_ROUNDS = 6
_BASELINES = 2
"""By default, a new target is no farther than so many times the distance between the two receivers."""


class LocusSensor(RaisedSensor):
    """Its locus is mapped by coordinates from 0 to 1, in which new targets are spread evenly."""

    def fixes(self, dimensions: int) -> str | None:
        return "locus"

    def on_locus(
        self, z: Float[Array, "z *batch"], pose: Pose, along: Float[Array, "space-1 *#batch"], reach: Leaf
    ) -> Float[Array, "space *batch"]:
        """The position that gives `z` at these coordinates. An endless locus ends about `reach` away."""
        raise NotImplementedError

    def locus_size(self, state: Float[Array, " state"], pose: Pose, reach: Leaf) -> Float[Array, ""]:
        """The length or area for each unit of those coordinates, at this state."""
        raise NotImplementedError


class RangeSensor(LocusSensor, kind="range"):
    """Measures `range` and, if the region names it, `doppler` (range rate)."""

    required_columns = ("range",)
    optional_columns = ("doppler",)

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "z *batch"]:
        distance = length(pose.to_own_axes(state))
        return distance[None] if self.doppler_scale is None else jnp.stack([distance, pose.range_rate(state)])

    def on_locus(
        self, z: Float[Array, "z *batch"], pose: Pose, along: Float[Array, "space-1 *#batch"], reach: Leaf
    ) -> Float[Array, "space *batch"]:
        radius, ray = z[0], [jnp.cos(TURN * along[0]), jnp.sin(TURN * along[0])]
        if isinstance(pose, RaisedPose):
            radius = jnp.sqrt(jnp.maximum(radius**2 - pose.above**2, (self.noise_std[0] / 2) ** 2))
        if len(along) == 2:
            ray = [*(_other_side(2 * along[1] - 1) * level for level in ray), 2 * along[1] - 1]
        return pose.from_own_axes(jnp.stack([radius * part for part in ray]))

    def locus_size(self, state: Float[Array, " state"], pose: Pose, reach: Leaf) -> Float[Array, ""]:
        radius = length(pose.to_own_axes(state)[: len(pose.position)])
        return TURN * radius if len(pose.position) == 2 else 2 * TURN * radius**2

    @property
    def doppler_scale(self) -> Leaf:
        return 1.0 if "doppler" in self.columns else None


class TimeDifferenceSensor(LocusSensor, kind="time_difference"):
    """Measures `time_difference`: how much later a signal reaches this receiver than the one at `reference`."""

    reference: Float[Leaf, " space"] = number(
        form="point", unit="m", step=lambda sensor, _: sensor.noise_std[0] * sensor.wave_speed
    )
    """Where the other receiver stands."""
    wave_speed: Float[Leaf, ""] = positive(unit="m/s")

    required_columns = ("time_difference",)

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "1 *batch"]:
        return self._further(pose.to_own_axes(state), pose)[None] / self.wave_speed

    def on_locus(
        self, z: Float[Array, "1 *batch"], pose: Pose, along: Float[Array, "space-1 *#batch"], reach: Leaf
    ) -> Float[Array, "space *batch"]:
        """In elliptic coordinates, so that cells grow with distance as the hyperbola straightens."""
        middle = self._baseline(pose)[: len(pose.position)] / 2
        half, rank = length(middle), z.ndim - 1
        axis, *normals = (lift(one, rank) for one in _axes_about(middle / half))
        if len(along) == 1:
            outward, normal = _last_ellipse(half, reach) * (2 * along[0] - 1), normals[0]
        else:
            outward = _last_ellipse(half, reach) * along[1]
            normal = normals[0] * jnp.cos(TURN * along[0]) + normals[1] * jnp.sin(TURN * along[0])

        def on_hyperbola(further: Array) -> Array:
            cos = jnp.clip(further / (2 * half), -1, 1)
            offset = axis * cos * jnp.cosh(outward) + normal * _other_side(cos) * jnp.sinh(outward)
            return pose.from_own_axes(lift(middle, rank) + half * offset)

        # Heights shrink a difference, so seen from above it is larger.
        wanted = level = z[0] * self.wave_speed
        for _ in range(0 if self.plane is None else _ROUNDS):
            level += wanted - self._further(pose.to_own_axes(on_hyperbola(level)), pose)
        return on_hyperbola(level)

    def locus_size(self, state: Float[Array, " state"], pose: Pose, reach: Leaf) -> Float[Array, ""]:
        space = len(pose.position)
        offset, baseline = pose.to_own_axes(state)[:space], self._baseline(pose)[:space]
        arm = _last_ellipse(length(baseline) / 2, reach) * jnp.sqrt(length(offset) * length(offset - baseline))
        return 2 * arm if space == 2 else TURN * arm * length(jnp.cross(offset, baseline)) / length(baseline)

    def birth_range(self, sensors: Sequence[Sensor]) -> tuple[float, float] | None:
        if self.position is None:
            return None
        far = _BASELINES * float(np.linalg.norm(_in_space(self.reference) - _in_space(self.position)))
        return far / 20, far

    def metres_per_unit(self, distance: float) -> Float[np.ndarray, " 1"]:
        return np.atleast_1d(self.wave_speed)

    def describe(self, name: str) -> Column:
        return Column(name, Quantity.TIME_DIFFERENCE, "s")

    @property
    def has_height(self) -> bool:
        return super().has_height or len(self.reference) == 3

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Self:
        reference = _in_space(self.reference) if origin[2] else self.reference
        return Sensor.relative_to(unchecked_replace(self, reference=reference - origin[: len(reference)]), origin)

    def check(self) -> None:
        super().check()
        if self.position is None or is_traced((self.position, self.reference)):
            return
        if not (_in_space(self.reference) - _in_space(self.position))[: 3 if self.plane is None else 2].any():
            raise InputError("reference must be the place of another receiver, and on a plane not right above it.")

    def _baseline(self, pose: Pose) -> Float[Array, " axes"]:
        """From this receiver to the reference, along its own axes."""
        reference = _in_space(self.reference)
        offset = pose.to_own_axes(reference[: len(pose.position)])
        return offset if self.plane is None else offset.at[2].add(reference[2] - self.plane)

    def _further(self, offset: Float[Array, "axes *batch"], pose: Pose) -> Float[Array, "*batch"]:
        return length(offset) - length(offset - lift(self._baseline(pose), offset.ndim - 1))


def _in_space(point: Float[Leaf, " space"]) -> Float[Leaf, " 3"]:
    return (np if isinstance(point, np.ndarray) else jnp).pad(point, (0, 3 - len(point)))


def _other_side(side: Array) -> Array:
    """Of a right triangle with a hypotenuse of 1. The floor keeps its gradient finite."""
    return jnp.sqrt(jnp.maximum(1 - side**2, 1e-4))


def _last_ellipse(half_baseline: Array, reach: Leaf) -> Array:
    return jnp.arcsinh(reach / half_baseline)


def _axes_about(axis: Float[Array, " space"]) -> list[Float[Array, " space"]]:
    """The unit vector, and others at right angles to it."""
    if len(axis) == 2:
        return [axis, jnp.stack([-axis[1], axis[0]])]
    normal = jnp.cross(axis, jnp.where(jnp.abs(axis[2]) < 0.9, jnp.eye(3)[2], jnp.eye(3)[0]))
    return [axis, normal / length(normal), jnp.cross(axis, normal) / length(normal)]
