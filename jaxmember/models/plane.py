"""Sensors that stand in three dimensions, and whose targets may keep to a level plane."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import number
from jaxmember.models.geometry import Pose, length, offset_from
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf


@jax.tree_util.register_pytree_node_class
class RaisedPose(Pose):
    """Its position has two axes, as the targets' has. Its own axes are three."""

    above: Float[Array, ""]
    """How far the sensor is above the targets' plane."""

    def to_own_axes(self, state: Float[Array, "state *batch"]) -> Float[Array, "3 *batch"]:
        level = super().to_own_axes(state)
        return jnp.concatenate([level, jnp.full_like(level[:1], -self.above)])

    def from_own_axes(self, offset: Float[Array, "space *batch"]) -> Float[Array, "2 *batch"]:
        return super().from_own_axes(offset[:2])

    def range_rate(self, state: Float[Array, "state *batch"]) -> Float[Array, "*batch"]:
        return super().range_rate(state) * length(offset_from(self, state)) / length(self.to_own_axes(state))

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (*self, self.above), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> RaisedPose:
        pose = cls(*leaves[:3])
        pose.above = leaves[3]
        return pose


class RaisedSensor(Sensor):
    """A sensor that may have a height even where the motion has two dimensions."""

    plane: Float[Leaf, ""] | None = number(default=None, unit="m", step=lambda *_: 0.1)
    """The height at which the targets of a 2-D motion move."""

    relocatable = True

    def raised(self, pose: Pose, height: Float[Array, ""]) -> Pose:
        return pose if self.plane is None else RaisedPose.tree_unflatten(None, (*pose, height - self.plane))

    def check_space(self, dimensions: int) -> None:
        if self.plane is None:
            if dimensions == 2 and self.has_height:
                raise InputError(
                    f"Sensor '{self.name}' has a height. Give the motion dimensions = 3, "
                    "or give the sensor plane = Z, the height at which targets move."
                )
        elif dimensions == 3 or self.earth_curve:
            raise InputError(f"Sensor '{self.name}' has a plane, which needs dimensions = 2 and no earth_curve.")
