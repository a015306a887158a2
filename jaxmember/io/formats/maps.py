"""Tracks for a map: GeoJSON (RFC 7946) and KML, with one line for each track."""

from __future__ import annotations

import itertools
import json
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io.atomic import atomic_write
from jaxmember.io.tables.table_writer import plain_cells
from jaxmember.io.tables.text import FilePath

Point = list[float]
"""Longitude, latitude and perhaps height."""


def refuse_without_crs(path: FilePath) -> InputError:
    return InputError(
        f"Cannot write {path}: a map needs tracks with latitude and longitude. Give the model a crs, such as "
        "crs = { latitude = 63.44, longitude = 10.40 } for the place where x = y = 0, or write CSV."
    )


def write_map(table: pd.DataFrame, path: FilePath) -> None:
    if not {"latitude", "longitude"} <= set(table):
        raise refuse_without_crs(path)
    if not {"time", "track"} <= set(table):
        raise InputError(f"Cannot write {path}: a map needs the columns time and track. Write CSV.")
    table = table.dropna(subset=["latitude", "longitude"]).sort_values("time", kind="stable")
    axes = ["longitude", "latitude", *["z"] * ("z" in table and bool(table["z"].notna().all()))]
    cells = plain_cells(table.assign(longitude=table["longitude"] - 360 * (table["longitude"] > 180)))
    tracks = [(rows[axes].to_numpy(float).tolist(), rows) for _, rows in cells.groupby("track", dropna=False)]
    with atomic_write(path) as draft:
        if Path(path).suffix.lower() == ".kml":
            _kml(tracks, dated=table["time"].dtype.kind == "M").write(draft, "utf-8", xml_declaration=True)
        else:
            features = [_feature(points, rows.drop(columns=axes)) for points, rows in tracks]
            draft.write_text(json.dumps({"type": "FeatureCollection", "features": features}, default=str) + "\n")


def _feature(points: list[Point], rows: pd.DataFrame) -> dict[str, Any]:
    """The other columns are lists, with a value for each row."""
    lines = _cut_at_antimeridian(points)
    geometry: dict[str, Any] = {"type": "MultiLineString", "coordinates": lines}
    if len(lines) == 1:
        is_line = len(points) > 1
        geometry = {"type": "LineString" if is_line else "Point", "coordinates": points if is_line else points[0]}
    columns = rows.to_dict("list")
    whole = {"track": columns["track"][0], "start": columns["time"][0], "end": columns["time"][-1]}
    return {"type": "Feature", "geometry": geometry, "properties": columns | whole}


def _cut_at_antimeridian(points: list[Point]) -> list[list[Point]]:
    """A map would draw a step from 179.9 to -179.9 the long way round."""
    lines = [points[:1]]
    for before, after in itertools.pairwise(points):
        if (leap := abs(after[0] - before[0])) > 180:
            edge, share = 180.0 if before[0] > 0 else -180.0, (180 - abs(before[0])) / max(360 - leap, 1e-12)
            crossing = [one + share * (other - one) for one, other in zip(before[1:], after[1:], strict=True)]
            lines[-1].append([edge, *crossing])
            lines.append([[-edge, *crossing]])
        lines[-1].append(after)
    return lines


def _kml(tracks: list[tuple[list[Point], pd.DataFrame]], dated: bool) -> ElementTree.ElementTree:
    add, root = ElementTree.SubElement, ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = add(root, "Document")
    for points, rows in tracks:
        mark, (start, end) = add(document, "Placemark"), map(str, rows["time"].iloc[[0, -1]])
        add(mark, "name").text = str(rows["track"].iloc[0])
        add(mark, "description").text = f"From {start} to {end}"
        if dated:
            span = add(mark, "TimeSpan")
            add(span, "begin").text, add(span, "end").text = start, end
        shape = add(mark, "LineString" if len(points) > 1 else "Point")
        add(shape, "altitudeMode").text = "absolute" if len(points[0]) == 3 else "clampToGround"
        add(shape, "coordinates").text = " ".join(",".join(f"{value:.8f}" for value in point) for point in points)
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)
