"""OpenCV's lens distortion, between points on the plane one unit ahead of a camera."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.models.geometry import length

_RADII = np.tan(np.radians(np.linspace(0, 85, 256)))
_ROUNDS = 4


class Lens(NamedTuple):
    coefficients: Float[Array, " 8"]
    """k1, k2, p1, p2, k3, k4, k5, k6."""
    edge: Float[Array, ""]
    """The radius up to which they hold. Further out, a polynomial may fold what is out of view into the image."""

    @classmethod
    def of(cls, distortion: Float[Array, " coefficients"], corner: Float[Array, ""]) -> Lens:
        """`corner` is the radius of the image's farthest corner."""
        radii = jnp.asarray(_RADII, float)
        lens = cls(jnp.pad(distortion, (0, 8 - len(distortion))), radii[-1])
        bent = jax.lax.stop_gradient(radii * lens._stretch(radii**2))
        is_beyond = (jnp.diff(bent) <= 0) | (bent[:-1] > 1.05 * corner)
        return lens._replace(edge=jnp.where(is_beyond, radii[:-1], radii[-1]).min())

    def distort(self, point: Float[Array, "2 *batch"]) -> Float[Array, "2 *batch"]:
        return point * self._stretch(point[0] ** 2 + point[1] ** 2) + self._skew(point)

    def undistort(self, seen: Float[Array, "2 *batch"]) -> Float[Array, "2 *batch"]:
        """The radial part is read from a table, since iterating on it diverges for a wide lens."""
        radii, point = jnp.asarray(_RADII, float), seen
        stretch = self._stretch(radii**2)
        for _ in range(_ROUNDS):
            radial = seen - self._skew(point)
            point = radial / jnp.interp(length(radial), radii * stretch, stretch)
        return point

    def _stretch(self, square: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        k1, k2, _, _, k3, k4, k5, k6 = self.coefficients
        s = jnp.minimum(square, self.edge**2)
        return (1 + s * (k1 + s * (k2 + s * k3))) / (1 + s * (k4 + s * (k5 + s * k6)))

    def _skew(self, point: Float[Array, "2 *batch"]) -> Float[Array, "2 *batch"]:
        (x, y), (p1, p2) = point * jnp.minimum(1, self.edge / length(point)), self.coefficients[2:4]
        return jnp.stack([2 * p1 * x * y + p2 * (3 * x**2 + y**2), 2 * p2 * x * y + p1 * (x**2 + 3 * y**2)])
