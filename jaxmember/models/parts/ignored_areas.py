"""Areas whose detections no filter takes in."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmember.errors import InputError
from jaxmember.models.fields import setting
from jaxmember.models.parts.base import Part

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


class IgnoredAreas(Part):
    """Polygons in the world, seen from above. A detection inside one neither starts nor feeds a track."""

    polygons: Any = setting("polygons")
    """Each is a list of its corners' x and y, in either order. They may overlap."""

    relocatable = True
    summary = "its detections in these areas are left out"

    def ignores(self, look: Look) -> Bool[Array, " detections"]:
        """By the winding number, with every polygon turned anticlockwise so that overlaps do not cancel."""
        x, y = look.places[:2, :, None]
        rings = [np.array(polygon)[:: 1 if signed_area(polygon) > 0 else -1] for polygon in self.polygons]
        (x0, y0), (x1, y1) = (
            jnp.asarray(np.concatenate([np.roll(ring, shift, axis=0) for ring in rings]).T, x.dtype) for shift in (1, 0)
        )
        side = (x1 - x0) * (y - y0) - (y1 - y0) * (x - x0)
        return ((y0 <= y) & (y < y1) & (side > 0)).sum(1) != ((y1 <= y) & (y < y0) & (side < 0)).sum(1)

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Self:
        return self.replace(polygons=[np.array(polygon) - origin[:2] for polygon in self.polygons])

    def check(self) -> None:
        try:
            rings = [np.array(polygon, float) for polygon in self.polygons]
        except (TypeError, ValueError):
            rings = []
        if not rings or not all(ring.shape[1:] == (2,) and len(ring) > 2 and np.isfinite(ring).all() for ring in rings):
            raise InputError("polygons must be a list of one or more polygons, each a list of three or more [x, y].")
        self._set("polygons", tuple(tuple(map(tuple, ring.tolist())) for ring in rings))

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        if sensor.fixes(model.motion.dimensions) != "position":
            raise InputError(f"Sensor '{sensor.name}' has ignored_areas, but one of its detections fixes no position.")


def signed_area(polygon: Any) -> float:
    """Positive if the corners run anticlockwise."""
    x, y = (np.array(polygon) - polygon[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
