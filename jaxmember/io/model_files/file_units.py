"""A sensor's declared values, between its table's angles and radians anticlockwise."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmember.models.angles import Angles
from jaxmember.models.columns import Quantity
from jaxmember.models.fields import OF_ENTRY, Declaration
from jaxmember.models.grid import Grid
from jaxmember.models.sensor import Sensor


def converted(value: Any, declared: Declaration, sensor: Sensor | None, *, to_file: bool) -> Any:
    """A value for each column comes in their order."""
    if sensor is None or sensor.file_angles == Angles():
        return value
    angles = sensor.file_angles

    def tidy(written: Any) -> Any:
        return np.round(written, 12)  # or 30 degrees would come back as 29.999999999999996

    def rescaled(value: Any, unit: str) -> Any:
        if (factor := angles.factor(unit, declared.lowest < 0)) == 1:
            return value
        return tidy(np.divide(value, factor)) if to_file else np.multiply(value, factor)

    def bounds(pair: Any, name: str) -> Any:
        column, pair = sensor.describe(name), np.asarray(pair, float)
        if column.quantity is not Quantity.AZIMUTH:
            return rescaled(pair, column.unit)
        # Clockwise from a to b is anticlockwise from b to a.
        return (tidy(angles.write_bearing(pair)) if to_file else angles.read_bearing(pair))[
            :: int(np.sign(angles.turn))
        ]

    if isinstance(value, Grid):
        is_turned = [angles.factor(sensor.describe(name).unit) < 0 for name in value.over]
        return value.replace(weights=np.flip(value.weights, tuple(np.flatnonzero(is_turned))))
    if declared.form == "bounds":
        return {name: bounds(pair, name) for name, pair in value.items()}
    if declared.form == "by_column" and declared.unit == OF_ENTRY:
        return [rescaled(one, column.unit) for one, column in zip(value, sensor.measured, strict=True)]
    return rescaled(value, declared.unit)
