"""The pose of a sensor that is tilted, or that stands on a round earth."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.models.earth import MEAN_RADIUS, Earth
from jaxmember.models.geometry import Pose, length, lift, rotate


@jax.tree_util.register_pytree_node_class
class OrientedPose(Pose):
    """It still unpacks as a `Pose` does. Its own axes are three even in 2D, where heights are zero."""

    axes: Float[Array, "3 3"]
    """The sensor's own, as rows."""
    earth: Earth | None

    @classmethod
    def of(
        cls, pose: Pose, pitch: Float[Array, ""], roll: Float[Array, ""], ahead: Float[Array, ""], earth: Earth | None
    ) -> OrientedPose:
        """`ahead` is the bearing that `pitch` raises, and about which `roll` lowers the right side."""
        x, y, z = rotate(jnp.eye(3), -ahead)
        y, z = rotate(jnp.stack([y, z]), roll)
        x, z = rotate(jnp.stack([x, z]), pitch)
        axes = rotate(jnp.stack([x, y, z]), pose.heading + ahead).T
        if earth is not None:
            axes = _times(axes, earth.horizon(_with_height(pose.position)))
        return cls.tree_unflatten(earth, (*pose, axes))

    def to_own_axes(self, state: Float[Array, "state *batch"]) -> Float[Array, "3 *batch"]:
        return _times(self.axes, self._offset(state[: len(self.position)], self.position))

    def from_own_axes(self, offset: Float[Array, "space *batch"]) -> Float[Array, "space *batch"]:
        if len(offset) == 3:
            return self._position_at(offset)
        distance = length(offset)

        def lowered(dip: Float[Array, "*batch"]) -> Float[Array, "3 *batch"]:
            dip = jnp.clip(dip, 0, 0.9)
            return self._position_at(jnp.concatenate([offset * jnp.sqrt(1 - dip**2), -dip[None] * distance]))

        # The target is on the ground, below the horizon: first as on a sphere, and then by the height that is left.
        dip = distance / (2 * MEAN_RADIUS)
        return lowered(dip + lowered(dip)[2] / jnp.maximum(distance, 1e4))[:2]

    def range_rate(self, state: Float[Array, "state *batch"]) -> Float[Array, "*batch"]:
        if self.earth is None:
            return super().range_rate(state)
        space = len(self.position)
        places, velocities = (state[:space], self.position), (state[space : 2 * space], self.velocity)
        return jax.jvp(lambda target, own: length(self._offset(target, own)), places, velocities)[1]

    def tree_flatten(self) -> tuple[tuple[Array, ...], Earth | None]:
        return (*self, self.axes), self.earth

    @classmethod
    def tree_unflatten(cls, earth: Earth | None, leaves: Any) -> OrientedPose:
        pose = cls(*leaves[:3])
        pose.axes, pose.earth = leaves[3], earth
        return pose

    def _position_at(self, offset: Float[Array, "3 *batch"]) -> Float[Array, "3 *batch"]:
        point = _times(self.axes.T, offset) + lift(self._straight(self.position), offset.ndim - 1)
        return point if self.earth is None else self.earth.flatten(point)

    def _offset(self, target: Float[Array, "space *batch"], own: Float[Array, " space"]) -> Float[Array, "3 *batch"]:
        return self._straight(target) - lift(self._straight(own), target.ndim - 1)

    def _straight(self, position: Float[Array, "space *batch"]) -> Float[Array, "3 *batch"]:
        return position if self.earth is None else self.earth.straighten(_with_height(position))


def _with_height(position: Float[Array, "space *batch"]) -> Float[Array, "3 *batch"]:
    return position if len(position) == 3 else jnp.concatenate([position, jnp.zeros_like(position[:1])])


def _times(matrix: Float[Array, "3 3"], vectors: Float[Array, "3 *batch"]) -> Float[Array, "3 *batch"]:
    """Elementwise, since an accelerator's matrix product would round."""
    return (lift(matrix, vectors.ndim - 1) * vectors).sum(1)
