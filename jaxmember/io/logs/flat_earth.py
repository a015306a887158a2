"""Telling when a sensor looks too far, or stands too far from the map's centre, for a flat earth."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxmember.errors import warn
from jaxmember.io.logs.geography import Crs, north_on_map
from jaxmember.models.columns import Quantity
from jaxmember.models.earth import MEAN_RADIUS
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor


def warn_if_earth_matters(model: Model, scans: Scans) -> None:
    """For a log or one scan, on the model's own map."""
    for index, sensor in enumerate(model.sensors):
        if model.crs is None or sensor.earth_curve is not None or sensor.world_columns or not sensor.relocatable:
            continue
        z = scans.measurements[..., index, :, : len(sensor.columns)][scans.mask[..., index, :]]
        places = np.zeros((0, 2)) if sensor.position is None else sensor.position[None, :2]
        if scans.pose is not None and scans.pose_given is not None and scans.pose_given[..., index, 0].any():
            places = scans.pose[..., index, :2][scans.pose_given[..., index, 0]]
        if len(z) and (errors := [*_drop(sensor, z), *_turn(sensor, places, model.crs)]):
            warn(
                f"Sensor '{sensor.name}' stands on a flat map, but the earth's curve {' and '.join(errors)}. "
                "Give it earth_curve = true to allow for that, or false if its log allows for it already."
            )


def _drop(sensor: Sensor, z: Float[np.ndarray, "detections z"]) -> Iterator[str]:
    height = next((index for index, column in enumerate(sensor.measured) if column.is_height), None)
    level = [column.is_level_length for column in sensor.measured]
    if height is not None and any(level):
        distance = np.quantile(np.linalg.norm(z[:, level], axis=1), 0.75)
        drop = distance**2 / (2 * MEAN_RADIUS)
        if drop > sensor.error_std[height] * (distance if sensor.measured[height].is_angle else 1):
            yield f"puts a target {distance / 1000:.3g} km away {drop:,.0f} m higher than it seems"


def _turn(sensor: Sensor, places: Float[np.ndarray, "places 2"], crs: Crs) -> Iterator[str]:
    # A heading or a bias in the model may stand for just this.
    column = sensor.index_of(Quantity.AZIMUTH)
    if sensor.file_angles.convention == "compass" and column is not None and len(places):
        turn = abs(north_on_map(crs, *places[len(places) // 2]))
        if turn > 2 * sensor.error_std[column] and not (sensor.heading or sensor.bias[column]):
            yield f"turns true north {np.degrees(turn):.2g} degrees from the map's +y there"
