"""Areas to ignore, from GeoJSON."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError, counted, suggest, warn
from jaxmember.io import limits
from jaxmember.io.logs.geography import Crs, project
from jaxmember.io.tables.records import parse_json
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.models.parts.ignored_areas import IgnoredAreas, signed_area

_WITHOUT_AREA = ("Point", "MultiPoint", "LineString", "MultiLineString")
_TYPES = ("FeatureCollection", "GeometryCollection", "Feature", "MultiPolygon", "Polygon", *_WITHOUT_AREA)


def read_areas(path: FilePath, crs: Crs | None = None) -> IgnoredAreas:
    """Read the polygons of a GeoJSON file, with their holes.

    Args:
        path: A geometry, a feature or a collection of them.
        crs: The model's, onto which longitude and latitude are projected. Without it they are taken for x and y.

    Returns:
        A part for a sensor's `ignored_areas`.
    """
    document = parse_json(decode(read_bytes(path, limits.MAX_MODEL_BYTES), str(path)), str(path))
    try:
        found = list(_polygons(document))
        polygons = [_joined([_ring(ring, crs) for ring in rings]) for rings in found if rings]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, TypeError, LookupError, RecursionError):
        raise InputError(f"{path} is not valid GeoJSON. Each polygon needs a list of rings of [x, y].") from None
    if not polygons:
        raise InputError(f"{path} holds no Polygon or MultiPolygon. A point or a line encloses no area.")
    if skipped := len(found) - len(polygons):
        warn(f"{path}: {counted(skipped, 'shape')} without an area, such as a point or a line, went unused.")
    return IgnoredAreas(polygons=polygons)


def _polygons(node: Any) -> Iterator[Any]:
    """The rings of each, and None for any other shape."""
    kind = node and node["type"]
    if kind and kind not in _TYPES:
        raise InputError(f"GeoJSON has no type {kind!r}. {suggest(str(kind), _TYPES)}")
    if kind in ("FeatureCollection", "GeometryCollection"):
        for member in node["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _polygons(member)
    elif kind == "Feature":
        yield from _polygons(node["geometry"])
    elif kind == "MultiPolygon":
        yield from node["coordinates"]
    else:
        yield node["coordinates"] if kind == "Polygon" else None


def _ring(corners: Any, crs: Crs | None) -> Float[np.ndarray, "corners 2"]:
    x, y = np.array([corner[:2] for corner in corners], float).T
    if len(x) < 3 or not np.isfinite([x, y]).all():
        raise InputError(f"the ring that starts at {corners[0]} needs three or more corners, all of finite numbers.")
    if crs is None:
        return np.column_stack([x, y])
    if np.abs(y).max() > 90 or np.abs(x).max() > 360:
        raise InputError("the model has a crs, so each corner must be [longitude, latitude] in degrees.")
    return np.column_stack(project(crs, y, x)).round(2)


def _joined(rings: list[Float[np.ndarray, "corners 2"]]) -> Float[np.ndarray, "corners 2"]:
    """One outline, which goes out to each hole, round it the other way, and back along the same line."""
    outer, *holes = rings
    turned = [hole[:: -1 if signed_area(hole) * signed_area(outer) > 0 else 1] for hole in holes]
    return np.concatenate([outer, *(part for hole in turned for part in (outer[:1], hole, hole[:1], outer[:1]))])
