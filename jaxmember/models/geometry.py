"""Vectors and angles, with finite gradients everywhere. Vectors lie along the first axis."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

from jaxmember.pytree import Leaf

# A squared distance below this counts as zero, where direction has no derivative.
_COINCIDENT = 1e-12
# arctan(t) / t as a polynomial in t^2 on [0, 1], highest power first, to well within float32's precision.
_ARCTAN_SERIES = (
    Chebyshev.interpolate(lambda square: np.arctan(square**0.5) / square**0.5, 8, domain=[0, 1])
    .convert(kind=Polynomial)
    .coef[::-1]
    .tolist()
)


class Pose(NamedTuple):
    """Where a sensor is during one scan."""

    position: Float[Array, " space"]
    heading: Float[Array, ""]
    """Radians anticlockwise from +x. Bearings are measured from it."""
    velocity: Float[Array, " space"]

    def to_own_axes(self, state: Float[Array, "state *batch"]) -> Float[Array, "space *batch"]:
        """A target's offset from the sensor, along axes that turn with it."""
        return rotate(offset_from(self, state), -self.heading)

    def from_own_axes(self, offset: Float[Array, "space *batch"]) -> Float[Array, "space *batch"]:
        """The position that has this offset."""
        return rotate(offset, self.heading) + lift(self.position, offset.ndim - 1)

    def range_rate(self, state: Float[Array, "state *batch"]) -> Float[Array, "*batch"]:
        """How fast the target recedes from the sensor."""
        space = len(self.position)
        offset = offset_from(self, state)
        velocity = state[space : 2 * space] - lift(self.velocity, state.ndim - 1)
        return sum(offset * velocity) / length(offset)


def lift(constant: Leaf, batch_rank: int) -> Array:
    """Append unit axes, so that a vector or matrix broadcasts against a batch of them."""
    return jnp.reshape(constant, jnp.shape(constant) + (1,) * batch_rank)


def over_batch(function: Callable[[Array], Array], vectors: Float[Array, "n *batch"]) -> Array:
    """Apply a function of one vector to a batch of them."""
    for _ in vectors.shape[1:]:
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function(vectors)


def wrap_angle(angle: Float[Leaf, "*batch"]) -> Float[Leaf, "*batch"]:
    """The same angle within [-pi, pi]. Small angles come back bit for bit."""
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


def length(vector: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.maximum(sum(entry**2 for entry in vector), _COINCIDENT))


def direction(x: Float[Array, "*batch"], y: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """`arctan2(y, x)`, and zero at the origin."""
    return _arctan2(y, jnp.where(x**2 + y**2 < _COINCIDENT, 1.0, x))


@jax.custom_jvp
def _arctan2(y: Array, x: Array) -> Array:
    """On a CPU `jnp.arctan2` is a library call for each element. A polynomial vectorises."""
    if y.dtype != jnp.float32:
        return jnp.arctan2(y, x)
    slope = jnp.minimum(jnp.abs(x), jnp.abs(y)) / jnp.maximum(jnp.abs(x), jnp.abs(y))
    angle = slope * functools.reduce(lambda total, term: total * slope**2 + term, _ARCTAN_SERIES)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), jnp.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, jnp.pi - angle, angle), y)


_arctan2.defjvps(lambda dy, _, y, x: x * dy / (x**2 + y**2), lambda dx, _, y, x: -y * dx / (x**2 + y**2))


def rotate(vector: Float[Array, "n *batch"], angle: Leaf) -> Float[Array, "n *batch"]:
    """Turn anticlockwise about the vertical."""
    x, y, *height = vector
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.stack([cos * x - sin * y, sin * x + cos * y, *height])


def offset_from(pose: Pose, state: Float[Array, "state *batch"]) -> Float[Array, "space *batch"]:
    return state[: len(pose.position)] - lift(pose.position, state.ndim - 1)


def safe_log(x: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """A logarithm with a floor, and so a finite gradient, at zero."""
    return jnp.log(jnp.maximum(x, 1e-30))
