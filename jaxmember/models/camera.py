"""A calibrated camera, in OpenCV's conventions: its own x points right, y down and z ahead."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.errors import InputError
from jaxmember.models.columns import Column, Quantity
from jaxmember.models.fields import number, positive, setting
from jaxmember.models.geometry import Pose, length
from jaxmember.models.lens import Lens
from jaxmember.models.parameters import check_values
from jaxmember.models.plane import RaisedPose, RaisedSensor
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, is_traced

_WIDEST = 20.0
"""The tangent of the largest angle from the axis that is projected truly."""
_LEAST_DIP = 0.005
"""A ray that falls by less than this, in radians, is taken to miss the plane."""


class CameraSensor(RaisedSensor, kind="camera"):
    """Measures the pixels `u, v`. It sees nothing behind it or outside the image.

    Give `matrix`, or `intrinsics`, `rotation` and `translation`. Either way it keeps `intrinsics`, `rotation` and
    `position`, so that `tune` can turn it without moving it.
    """

    image_size: Float[Leaf, " 2"] = positive(form="list", length=2, unit="px", fit="never")
    """The width and the height."""
    matrix: Float[Leaf, "3 4"] | None = number(default=None, form="matrix")
    """The projection matrix P = K [R | t], at any scale."""
    intrinsics: Float[Leaf, "3 3"] = number(default=None, form="matrix", unit="px", fit="never")
    """The camera matrix K."""
    rotation: Float[Leaf, " 3"] = number(default=None, form="list_or_matrix", step=lambda *_: 0.02)
    """From the world's axes to the camera's, as a rotation vector in radians. A 3 by 3 matrix is turned into one."""
    translation: Float[Leaf, " 3"] | None = number(default=None, form="list", length=3, unit="m")
    """The world's origin along the camera's axes."""
    distortion: Float[Leaf, " coefficients"] | None = number(default=None, form="list", step=lambda *_: 0.02)
    """k1, k2, p1, p2, and then perhaps k3, or k3 to k6."""
    box_point: Literal["foot", "centre"] | None = setting("text", default=None, choices=("foot", "centre"))
    """If a log has boxes, the point of each that is its pixel."""
    position: Float[Leaf, " 3"] | None = number(default=None, form="point", unit="m", step=lambda *_: 0.1)
    region: Mapping[str, Float[Leaf, " 2"]] = number(default=None, form="bounds", unit="px", fit="never")
    """The whole image if not given."""

    required_columns = ("u", "v")

    def measure(self, state: Float[Array, "state *batch"], pose: Pose) -> Float[Array, "2 *batch"]:
        right, down, ahead = _turned(pose.to_own_axes(state), self.rotation)
        # What lies behind is sent far to one side, where it would otherwise be mirrored into the image.
        point = jnp.stack([jnp.where(ahead > 0, right, jnp.abs(right) - ahead + 1), down])
        point /= jnp.maximum(ahead, length(point) / _WIDEST)
        x, y = point if self.distortion is None else self._lens.distort(point)
        (fx, skew, cx), (_, fy, cy), _ = self.intrinsics
        return jnp.stack([fx * x + skew * y + cx, fy * y + cy])

    def fixes(self, dimensions: int) -> str | None:
        return "direction" if self.plane is None else "position"

    def locate(
        self, z: Float[Array, "2 *batch"], pose: Pose, distance: Float[Array, "*batch"]
    ) -> Float[Array, "space *batch"]:
        ray = self._ray(z)
        if isinstance(pose, RaisedPose):
            distance = jnp.abs(pose.above) / jnp.maximum(-jnp.sign(pose.above) * ray[2], _LEAST_DIP)
        return pose.from_own_axes(distance * ray)

    def can_locate(self, z: Float[Array, "2 *batch"], pose: Pose) -> Bool[Array, "*batch"] | None:
        return -jnp.sign(pose.above) * self._ray(z)[2] > _LEAST_DIP if isinstance(pose, RaisedPose) else None

    def birth_range(self, sensors: Sequence[Sensor]) -> tuple[float, float] | None:
        """The distances at which its rays cross the views of half the other cameras, or failing that of fewer."""
        cameras = [one for one in sensors if isinstance(one, CameraSensor) and one.position is not None]
        if self.plane is not None or self.position is None or not cameras:
            return None
        baseline = max(np.linalg.norm(one.position - self.position) for one in cameras)
        distances = baseline * np.geomspace(0.02, 100, 100)
        pixels = np.array([[*(self.image_size * at), 1] for at in itertools.product(np.linspace(0, 1, 7), repeat=2)])
        rays = np.linalg.solve(self._to_pixels, pixels.T).T
        points = self.position + distances[:, None, None] * rays / np.linalg.norm(rays, axis=1, keepdims=True)
        views = np.zeros(points.shape[:2], int)
        for other in (one for one in cameras if (one.position != self.position).any()):
            scaled, depth = np.split((points - other.position) @ other._to_pixels.T, [2], axis=-1)
            views += ((scaled > 0) & (scaled < depth * other.image_size)).all(-1)
        shared = views >= np.clip(len(cameras) // 2, 1, max(views.max(), 1))
        return tuple(np.quantile(distances[shared.nonzero()[0]], [0.1, 0.95])) if shared.any() else None

    def metres_per_unit(self, distance: float) -> Float[np.ndarray, " 2"]:
        return distance / np.diag(self.intrinsics)[:2]

    def describe(self, name: str) -> Column:
        return Column(name, Quantity.PIXEL, "px")

    @property
    def has_height(self) -> bool:
        return True

    @property
    def measures_height(self) -> bool:
        return self.plane is None

    def check(self) -> None:
        check_values("image_size (width, height)", self.image_size, lengths=(2,), above=0)
        if self.matrix is not None:
            self._take_matrix_apart()
        if self.intrinsics is None or self.rotation is None:
            raise InputError("A camera needs a 3 by 4 matrix, or intrinsics, rotation and translation.")
        _check_intrinsics(self.intrinsics)
        if np.shape(self.rotation) == (3, 3):
            self._set("rotation", _rotation_vector(self.rotation))
        check_values("rotation (a vector, or 3 rows of 3)", self.rotation, lengths=(3,))
        if self.translation is not None:
            check_values("translation", self.translation, lengths=(3,))
            if self.position is not None:
                raise InputError("A camera has either a position or a translation. Remove one of them.")
            self._set("position", -_turned(self.translation, -self.rotation))
            self._set("translation", None)
        for name, lengths in [("position", (3,)), ("distortion", (4, 5, 8))]:
            if getattr(self, name) is not None:
                check_values(name, getattr(self, name), lengths=lengths)
        image = {name: side * np.arange(2.0) for name, side in zip(self.columns, self.image_size, strict=True)}
        self._set("region", image if self.region is None else self.region)
        super().check()
        for name, (_, side) in () if is_traced(self) else image.items():
            if self.region[name][0] < 0 or self.region[name][1] > side:
                raise InputError(f"region.{name} must lie within the image, from 0 to {side:g}.")

    def _take_matrix_apart(self) -> None:
        if any(given is not None for given in (self.intrinsics, self.rotation, self.translation, self.position)):
            raise InputError("A camera's matrix holds its intrinsics, rotation and position. Give it or them.")
        matrix = np.asarray(self.matrix)
        if matrix.shape != (3, 4) or not np.isfinite(matrix).all():
            raise InputError(f"matrix must be 3 rows of 4 finite numbers, not {matrix.tolist()}.")
        left, last = matrix[:, :3], matrix[:, 3]
        if abs(np.linalg.det(left)) <= 1e-6 * np.linalg.norm(left, axis=1).prod():
            raise InputError("matrix is singular in its first three columns, so it is that of no camera.")
        # An RQ decomposition. Of P and -P, the one with a positive determinant has the scene ahead of the camera.
        turn, triangle = np.linalg.qr(np.sign(np.linalg.det(left)) * left[::-1].T)
        signs = np.sign(np.diag(triangle))
        intrinsics = (triangle.T * signs)[::-1, ::-1]
        self._set("intrinsics", intrinsics / intrinsics[2, 2] + 0.0)
        self._set("rotation", (turn * signs).T[::-1])
        self._set("position", -np.linalg.solve(left, last))
        self._set("matrix", None)

    def _ray(self, z: Float[Array, "2 *batch"]) -> Float[Array, "3 *batch"]:
        point = self._normalised(z)
        point = point if self.distortion is None else self._lens.undistort(point)
        ray = jnp.concatenate([point, jnp.ones_like(point[:1])])
        return _turned(ray / length(ray), -self.rotation)

    def _normalised(self, z: Float[Array, "2 *batch"]) -> Float[Array, "2 *batch"]:
        (fx, skew, cx), (_, fy, cy), _ = self.intrinsics
        y = (z[1] - cy) / fy
        return jnp.stack([(z[0] - cx - skew * y) / fx, y])

    @property
    def _lens(self) -> Lens:
        corners = self.image_size[:, None] * jnp.array([[0.0, 0, 1, 1], [0, 1, 0, 1]])
        return Lens.of(jnp.asarray(self.distortion), length(self._normalised(corners)).max())

    @property
    def _to_pixels(self) -> Float[np.ndarray, "3 3"]:
        """On the host: K R, with its heading."""
        return self.intrinsics @ _turned(_turned(np.eye(3), -self.heading * np.eye(3)[2]), self.rotation)


def _turned(vector: Float[Leaf, "3 *batch"], rotation: Float[Leaf, " 3"]) -> Float[Leaf, "3 *batch"]:
    """Rodrigues' formula. NumPy arrays stay so, which keeps map coordinates exact."""
    xp = np if isinstance(vector, np.ndarray) and isinstance(rotation, np.ndarray) else jnp
    angle = xp.sqrt(xp.maximum((rotation**2).sum(), 1e-12))
    x, y, z = rotation / angle
    cross = xp.array([[0 * x, -z, y], [z, 0 * x, -x], [-y, x, 0 * x]])
    # Elementwise, since an accelerator's matrix product would round.
    matrix = xp.eye(3) + xp.sin(angle) * cross + (1 - xp.cos(angle)) * (cross[..., None] * cross).sum(1)
    return xp.stack([a * vector[0] + b * vector[1] + c * vector[2] for a, b, c in matrix])


def _rotation_vector(matrix: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, " 3"]:
    from scipy.spatial.transform import Rotation  # slow to import

    if not np.allclose(matrix @ matrix.T, np.eye(3), atol=0.01) or np.linalg.det(matrix) < 0:
        raise InputError(f"rotation must be orthonormal with determinant 1, and {matrix.tolist()} is not.")
    return Rotation.from_matrix(matrix).as_rotvec()


def _check_intrinsics(matrix: Float[Leaf, "3 3"]) -> None:
    if np.shape(matrix) == (3, 3) and is_traced(matrix):
        return
    form = "[[fx, skew, cx], [0, fy, cy], [0, 0, 1]]"
    if np.shape(matrix) != (3, 3) or not np.allclose([matrix[1, 0], *matrix[2]], [0, 0, 0, 1], atol=1e-6):
        raise InputError(f"intrinsics must be {form}, not {np.asarray(matrix).tolist()}.")
    if min(matrix[0, 0], matrix[1, 1]) <= 0:
        raise InputError(f"intrinsics is singular or mirrored. In {form}, fx and fy must be above 0.")
