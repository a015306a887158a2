"""What a sensor's columns measure. Other code asks a column for that, and never goes by its name."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmember.models import fields

TURN = 2 * math.pi


class Quantity(enum.Enum):
    """What a column measures."""

    OTHER = enum.auto()
    COORDINATE = enum.auto()
    DISTANCE = enum.auto()
    """From the sensor."""
    RANGE_RATE = enum.auto()
    VELOCITY = enum.auto()
    """Along one axis."""
    AZIMUTH = enum.auto()
    """An angle about the vertical, which counts from the sensor's heading and may be written as on a compass."""
    ELEVATION = enum.auto()
    ANGLE = enum.auto()
    """Any other."""
    PIXEL = enum.auto()
    TIME_DIFFERENCE = enum.auto()
    """Between a signal's arrivals at two places."""


class Column(NamedTuple):
    """One of the values that a sensor measures."""

    name: str
    quantity: Quantity = Quantity.OTHER
    unit: str = ""
    axis: int | None = None
    """Of a coordinate or a velocity: 0 for x, 1 for y and 2 for z."""
    in_world: bool = False
    """Whether a coordinate is in the world's frame, and so moves with the origin."""
    period: float | None = None
    """Values that differ by this much are the same."""
    folds: int | None = None
    """If given, values wrap around the region's interval. A new target's may have done so this often, either way."""
    limits: tuple[float, float] = (-math.inf, math.inf)
    """No true value lies beyond these."""

    @property
    def is_length(self) -> bool:
        return self.quantity in (Quantity.COORDINATE, Quantity.DISTANCE)

    @property
    def is_angle(self) -> bool:
        return self.quantity in (Quantity.AZIMUTH, Quantity.ELEVATION, Quantity.ANGLE)

    @property
    def is_rate(self) -> bool:
        """Whether it tells how a target moves, and not where it is."""
        return self.quantity in (Quantity.RANGE_RATE, Quantity.VELOCITY)

    @property
    def is_height(self) -> bool:
        """Whether it needs three dimensions."""
        return self.axis == 2 or self.quantity is Quantity.ELEVATION

    @property
    def is_level_length(self) -> bool:
        return self.is_length and not self.is_height


STANDARD_COLUMNS = {
    column.name: column
    for column in [
        *(Column(name, Quantity.COORDINATE, "m", axis) for axis, name in enumerate("xyz")),
        *(Column(f"v{name}", Quantity.VELOCITY, "m/s", axis) for axis, name in enumerate("xyz")),
        Column("range", Quantity.DISTANCE, "m", limits=(0, math.inf)),
        Column("bearing", Quantity.AZIMUTH, fields.AZIMUTH, period=TURN),
        Column("elevation", Quantity.ELEVATION, fields.ANGLE, limits=(-TURN / 4, TURN / 4)),
        Column("doppler", Quantity.RANGE_RATE, "m/s"),
    ]
}
"""What these names mean unless a sensor says otherwise."""


def wrapped(gap: Float[np.ndarray, "*rows z"], periods: Float[np.ndarray, " z"]) -> Float[np.ndarray, "*rows z"]:
    """On the host: differences of measurements, taken the short way round. A column that does not wrap has period 0."""
    return gap - periods * np.round(gap / np.where(periods > 0, periods, np.inf))
