"""A table's columns of latitude and longitude."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.io.logs.geography import Crs, origin_line, project
from jaxmember.io.tables.headers import DEGREES
from jaxmember.io.tables.table import Table

Pair = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]


def read_degrees(table: Table, prefix: str = "") -> Pair:
    """Latitude and longitude, both NaN where blank."""
    latitude, longitude = (table.numbers(prefix + name, DEGREES) for name in ("latitude", "longitude"))
    table.refuse(
        np.isnan(latitude) != np.isnan(longitude),
        f"only one of {prefix}latitude and {prefix}longitude is given. Give both.",
    )
    table.refuse(
        (np.abs(latitude) > 90) | (np.abs(longitude) > 360),
        lambda row: (
            f"latitude {latitude[row]:g}, longitude {longitude[row]:g} is no place. "
            "Give decimal degrees, and check that the two are not swapped."
        ),
    )
    return latitude, longitude


def fill_from_degrees(table: Table, metres: Pair, crs: Crs | None, prefix: str = "") -> None:
    """Project the rows that give latitude and longitude in place of x and y."""
    latitude, longitude = read_degrees(table, prefix)
    x, y = metres
    rows = np.isnan(x) & np.isnan(y) & ~np.isnan(latitude)
    if not rows.any():
        return
    if crs is None:
        raise InputError(
            f"{table.name} gives latitude and longitude, so the model must say where its x and y lie. "
            f"Below version, add {origin_line(latitude[rows], longitude[rows])} to put x = y = 0 there, "
            'or name a map, as in crs = "EPSG:32632".'
        )
    try:
        x[rows], y[rows] = project(crs, latitude[rows], longitude[rows])
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None
