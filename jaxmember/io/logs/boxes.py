"""A camera's pixels, from a log of boxes."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from jaxmember.errors import InputError
from jaxmember.io.tables.table import Table
from jaxmember.models.camera import CameraSensor
from jaxmember.models.model import Model

BOX_COLUMNS = ("left", "top", "width", "height")


def box_columns(model: Model) -> tuple[str, ...]:
    return BOX_COLUMNS if any(isinstance(s, CameraSensor) and s.box_point for s in model.sensors) else ()


def has_boxes(table: Table) -> bool:
    """A MOTChallenge file has them by their centres, as x and y."""
    return "u" not in table and (all(name in table for name in BOX_COLUMNS) or "height" in table.derived)


def fill_pixels(
    table: Table, cells: dict[str, Float[np.ndarray, " rows"]], model: Model, sensor_of: Int[np.ndarray, " rows"]
) -> None:
    """Adds u and v to the cells, for the cameras' rows."""
    cameras = {index: s for index, s in enumerate(model.sensors) if isinstance(s, CameraSensor) and index in sensor_of}
    if not cameras or not has_boxes(table):
        return
    for name in (camera.name for camera in cameras.values() if camera.box_point is None):
        raise InputError(f'{table.name} holds boxes. Give camera \'{name}\' box_point = "foot" or "centre".')
    own, width, height = np.isin(sensor_of, list(cameras)), table.numbers("width"), table.numbers("height")
    if "left" in table:
        u, v = table.numbers("left") + width / 2, table.numbers("top") + height / 2
    else:
        u, v = cells["x"], cells["y"]
        cells |= {axis: np.where(own, np.nan, cells[axis]) for axis in "xy"}
    table.refuse(own & (np.isnan(u) != np.isnan(v)), f"a value is missing. Give {', '.join(BOX_COLUMNS)}.")
    table.refuse(own & ((width <= 0) | (height <= 0)), "the box has no area. Give a width and a height above 0.")
    at_foot = np.isin(sensor_of, [index for index, camera in cameras.items() if camera.box_point == "foot"])
    cells |= {"u": np.where(own, u, np.nan), "v": np.where(own, v + at_foot * height / 2, np.nan)}
