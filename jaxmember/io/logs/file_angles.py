"""A sensor's angles, between its files' convention and radians anticlockwise."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from jaxmember.models.angles import Angles
from jaxmember.models.columns import STANDARD_COLUMNS, TURN, Column, Quantity
from jaxmember.models.fields import ANGLE, AZIMUTH
from jaxmember.models.sensor import Sensor

Values = Float[np.ndarray, "*shape"]


_PLACING = {
    "sensor_heading": Column("sensor_heading", Quantity.ANGLE, AZIMUTH),
    "sensor_pitch": Column("sensor_pitch", Quantity.ANGLE, ANGLE, limits=(-TURN / 4, TURN / 4)),
    "sensor_roll": Column("sensor_roll", Quantity.ANGLE, ANGLE),
}


def described(name: str, sensor: Sensor) -> Column:
    """Any column of a sensor's rows. One that states a noise has the unit of what it is the noise of."""
    if name in (sensor.noise_columns or ()):
        unit = sensor.describe(name.removesuffix("_std")).unit
        return Column(name, Quantity.ANGLE, ANGLE) if unit in (ANGLE, AZIMUTH) else Column(name, unit=unit)
    return _PLACING.get(name) or sensor.describe(name)


def is_angle(name: str, sensor: Sensor) -> bool:
    return described(name, sensor).is_angle


def looks_like_degrees(name: str, radians: Values) -> Bool[np.ndarray, "*shape"]:
    return np.abs(radians) > largest_radians(name)


def largest_radians(name: str) -> float:
    """With room for noise that was added after wrapping. A measured angle may also pass its limits."""
    most = _PLACING[name].limits[1] if name in _PLACING else 2 * STANDARD_COLUMNS.get(name, Column(name)).limits[1]
    return min(most, TURN) + 1


def read_angle(column: Column, written: Values, angles: Angles) -> Values:
    return angles.read_bearing(written) if column.quantity is Quantity.AZIMUTH else written * angles.factor(column.unit)


def write_angle(column: Column, radians: Values, angles: Angles) -> Values:
    if column.quantity is not Quantity.AZIMUTH:
        return radians / angles.factor(column.unit)
    written = angles.write_bearing(radians)
    return written % (TURN / angles.scale) if angles.convention == "compass" else written
