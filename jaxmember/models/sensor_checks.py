"""The checks of a sensor that concern several of its fields at once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxmember.errors import InputError, suggest, within
from jaxmember.models.angles import Angles
from jaxmember.models.columns import TURN, Quantity
from jaxmember.models.fields import declarations
from jaxmember.models.grid import Grid
from jaxmember.models.parameters import Parameters, check_values
from jaxmember.pytree import Leaf, is_traced

if TYPE_CHECKING:
    from jaxmember.models.sensor import Sensor

_ROUNDED_PI = 1.003
_RADIANS = 'Angles are radians; in a model file, angle_unit = "degrees" changes that.'


def check_region_names(sensor: Sensor) -> None:
    if not isinstance(sensor.region, Mapping):
        raise InputError("region must give (low, high) for each measured column, by name.")
    for name in sensor.region:
        if name not in sensor.columns:
            known = dict.fromkeys(sensor.columns + sensor.optional_columns)
            raise InputError(f"region names '{name}', which is not measured. {suggest(name, known)}")


def check_region(sensor: Sensor) -> None:
    check_region_names(sensor)
    for column in sensor.measured:
        name, region = column.name, sensor.region
        if name not in region:
            raise InputError(f"region needs {name} = [low, high].")
        check_values(f"region.{name}", region[name], lengths=(2,))
        if is_traced(region[name]):
            continue
        low, high = np.asarray(region[name]).tolist()
        if column.period and abs(high - low) > column.period * _ROUNDED_PI:
            turn = f"a full turn. {_RADIANS}" if column.is_angle else f"its period of {column.period:g}."
            raise InputError(f"region.{name} spans more than {turn}")
        is_too_steep = column.quantity is Quantity.ELEVATION and max(abs(low), abs(high)) > TURN / 4 * _ROUNDED_PI
        if is_too_steep and sensor.relocatable:
            raise InputError(f"region.{name} passes the zenith. {_RADIANS}")
        if low == high or (low > high and low - high > (column.period or 0) - 1e-6):
            raise InputError(f"region.{name} must run from low to high, not from {low:g} to {high:g}.")


def by_column(owner: Parameters, sensor: Sensor, prefix: str = "") -> dict[str, Leaf]:
    """Checks the owner's fields that have a number for each column. Returns those where one number stood for all."""
    size, filled = len(sensor.columns), {}
    for name, declared in declarations(owner).items():
        if declared.form == "by_column" and (value := getattr(owner, name)) is not None:
            if getattr(value, "shape", None) == () and has_one_unit(sensor):
                value = filled[name] = value.repeat(size)
            check_values(f"{prefix}{name} ({', '.join(sensor.columns)})", value, lengths=(size,), **declared.bounds)
    return filled


def has_one_unit(sensor: Sensor) -> bool:
    kinds = {(column.quantity, column.unit) for column in sensor.measured}
    return len(sensor.columns) == 1 or (len(kinds) == 1 and kinds != {(Quantity.OTHER, "")})


def check_together(sensor: Sensor) -> None:
    if sensor.clutter_count is not None:
        sensor.clutter_count.check_mean(sensor.clutter_rate)
        if sensor.clutter_count.fixes_mean and sensor.schedule and sensor.schedule.clutter_rate is not None:
            raise InputError("A count table fixes clutter_rate, so a schedule cannot change it. Remove one of them.")
    for name in sensor.map_functions:
        with within(name):
            sensor.map_as_grid(name)
    for name, angle, most in [("pitch", sensor.pitch, TURN / 4), ("roll", sensor.roll, TURN)]:
        if angle is not None and not is_traced(angle) and abs(angle) > most * _ROUNDED_PI:
            raise InputError(f"{name} cannot be {np.degrees(angle):.4g} degrees. {_RADIANS}")
    if sensor.path is not None and sensor.position is not None:
        raise InputError("A sensor has either a position or a path. Remove one of them.")
    if sensor.doppler_folds and sensor.index_of(Quantity.RANGE_RATE) is None:
        raise InputError("doppler_folds needs doppler = [low, high] in the region: the interval it folds into.")
    if not isinstance(sensor.file_angles, Angles):
        raise InputError("file_angles must be Angles, as in Angles('degrees', 'compass').")
    for name, grid in vars(sensor).items():
        for column in set(grid.over) - set(sensor.columns) if isinstance(grid, Grid) else ():
            raise InputError(f"{name} runs over '{column}'. {suggest(column, sensor.columns)}")
