"""Latitude and longitude (WGS 84), to and from the model's metres. pyproj loads only when it is needed."""

from __future__ import annotations

import functools
import re
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.earth import MEAN_RADIUS

if TYPE_CHECKING:
    import pyproj

Crs: TypeAlias = str | tuple[float, float]
"""An EPSG code, or the latitude and longitude of the point where x (east) and y (north) are zero."""

Points: TypeAlias = Float[np.ndarray, " points"]
_MAX_STRETCH = 0.01


def check_crs(crs: Crs) -> None:
    _transformer(crs)


def project(crs: Crs, latitude: Points, longitude: Points) -> tuple[Points, Points]:
    """x and y. Refuses places where a metre of the map is not a metre on the ground."""
    x, y = _transform(_transformer(crs), longitude, latitude)
    # The stretch grows away from a map's centre, so the outermost points tell.
    outermost = [pick(values) for values in (latitude, longitude) for pick in (np.argmin, np.argmax)]
    for index in outermost:
        if not (np.isfinite(x[index] + y[index]) and _stretch(crs, x[index], y[index]) <= _MAX_STRETCH):
            raise InputError(
                f"the model's crs distorts distances by more than {_MAX_STRETCH:.0%} at latitude "
                f"{latitude[index]:g}, longitude {longitude[index]:g}. Check that the two are not swapped, "
                f"or use {origin_line(latitude, longitude)}."
            )
    return x, y


def unproject(crs: Crs, x: Points, y: Points) -> tuple[Points, Points]:
    """Latitude and longitude."""
    longitude, latitude = _transform(_transformer(crs), x, y, "INVERSE")
    blank = np.isnan(x)
    return np.where(blank, np.nan, latitude), np.where(blank, np.nan, longitude)


def north_on_map(crs: Crs, x: float, y: float) -> float:
    """Radians from +y to true north."""
    latitude, longitude = unproject(crs, np.array([x]), np.array([y]))
    south = _transform(_transformer(crs), longitude, np.maximum(latitude - 1e-4, -90))
    return float(np.arctan2(x - south[0][0], y - south[1][0]))


def geocentric(latitude: Points, longitude: Points) -> Float[np.ndarray, "points 3"]:
    """Metres from the Earth's centre, in which distances need no choice of map."""
    import pyproj

    transformer = pyproj.Transformer.from_crs("EPSG:4979", "EPSG:4978")
    return np.transpose(transformer.transform(latitude.tolist(), longitude.tolist(), [0.0] * len(latitude)))


def on_sphere(latitude: Points, longitude: Points) -> Float[np.ndarray, "points 3"]:
    """Roughly `geocentric`, but at once."""
    north, east = np.radians(latitude), np.radians(longitude)
    return MEAN_RADIUS * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def origin_line(latitude: Points, longitude: Points) -> str:
    """A line for a model file that puts the origin among these points."""
    points = on_sphere(latitude, longitude)
    middle = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()
    return f"crs = {{ latitude = {latitude[middle]:.4f}, longitude = {longitude[middle]:.4f} }}"


def _transform(
    transformer: pyproj.Transformer, first: Points, second: Points, direction: str = "FORWARD"
) -> tuple[Points, Points]:
    # As lists, because pyproj takes an array of one element for a scalar.
    one, other = transformer.transform(first.tolist(), second.tolist(), direction=direction)
    return np.array(one, float), np.array(other, float)


def _stretch(crs: Crs, x: float, y: float) -> float:
    corner = geocentric(*unproject(crs, x + np.array([0.0, 1, 0]), y + np.array([0.0, 0, 1])))
    if not np.isfinite(corner).all():
        return np.inf
    return float(np.abs(np.linalg.norm(corner[1:] - corner[0], axis=1) - 1).max())


@functools.lru_cache(maxsize=16)
def _transformer(crs: Crs) -> pyproj.Transformer:
    import pyproj

    if isinstance(crs, tuple):
        latitude, longitude = crs
        if not (abs(latitude) <= 90 and abs(longitude) <= 360):
            raise InputError(f"latitude {latitude:g}, longitude {longitude:g} is no place. Give degrees.")
        target = pyproj.CRS(proj="aeqd", lat_0=latitude, lon_0=longitude, datum="WGS84")
        return pyproj.Transformer.from_crs("EPSG:4326", target, always_xy=True)
    mend = 'Give a map in metres east and north, such as "EPSG:32632", or { latitude = ..., longitude = ... }.'
    # Codes only: PROJ's own strings can name files to open.
    if not re.fullmatch(r"EPSG:\d{4,6}", crs, re.IGNORECASE):
        raise InputError(f"'{crs}' is no EPSG code. {mend}")
    try:
        target = pyproj.CRS(crs)
        # About a pole, both axes run north or both south, and only their names tell them apart.
        directions, names, units = (
            {getattr(axis, key).lower() for axis in target.axis_info} for key in ("direction", "name", "unit_name")
        )
        is_polar = len(directions) == 1 and names == {"easting", "northing"}
        if not (target.is_projected and units == {"metre"} and (is_polar or directions == {"east", "north"})):
            raise InputError(f"{crs} ({target.name}) will not do. {mend}")
        return pyproj.Transformer.from_crs("EPSG:4326", target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"'{crs}' is no known map. {mend}") from None
