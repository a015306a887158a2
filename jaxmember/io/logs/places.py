"""A table's columns of latitude and longitude, and fixes that lie far from all others."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from jaxmember.errors import InputError
from jaxmember.io.logs.geography import Crs, on_sphere, origin_line, project
from jaxmember.io.tables.headers import DEGREES
from jaxmember.io.tables.table import Table

Pair = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]

_FAR = 1e5  # metres
_LEAP = 10


def wild_fixes(points: Float[np.ndarray, "rows axes"], among: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The few points that lie far away, and many times as far from the middle as all the others do."""
    wild, rows = np.zeros(len(points), bool), np.flatnonzero(among & ~np.isnan(points).any(axis=1))
    if len(rows) < 3 or np.ptp(points := points[rows], axis=0).max() < _FAR / 2:
        return wild
    distance = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    outer = np.sort(distance)[-(len(rows) // 3) - 1 :]
    if len(leaps := outer[1:][outer[1:] > np.maximum(_LEAP * outer[:-1], _FAR)]):
        wild[rows] = distance >= leaps[0]
    return wild


def wild_fix(table: Table, row: int, prefix: str) -> str:
    """The fault of such a row, in its own words."""
    names = [prefix + name for name in ("x", "y", "latitude", "longitude") if prefix + name in table]
    cells = [(name, table.parse(table.raw(name)[row : row + 1])[0]) for name in names]
    place = ", ".join(f"{name} {value:.9g}" for name, value in cells if not np.isnan(value))
    return f"{place} is far from the other rows' places, so it looks like a wild fix. Mend or remove the row."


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
        table.refuse(wild_fixes(on_sphere(latitude, longitude), rows), lambda row: wild_fix(table, row, prefix))
        raise InputError(f"{table.name}: {error}") from None
