"""MOTChallenge text files: boxes in, tracks out. The tracker follows each box's centre, in pixels.

A line is `frame, id, left, top, width, height, confidence, ...`, with no header and frames from 1.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from jaxmember.errors import InputError
from jaxmember.io import limits
from jaxmember.io.atomic import atomic_write
from jaxmember.io.logs.assembly import Rows, assemble
from jaxmember.io.tables.delimited import Header, split_rows
from jaxmember.io.tables.headers import Column
from jaxmember.io.tables.table import Table
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.io.tracks import read_tracks
from jaxmember.models.model import Model, require_model
from jaxmember.models.scans import Scans

_FIELDS = ("frame", "id", "left", "top", "width", "height", "confidence", "world x", "world y", "world z")
_NEEDED = ("frame", "left", "top", "width", "height", "confidence")


def read_mot(path: FilePath, model: Model, *, frame_rate: float = 1.0, min_confidence: float | None = None) -> Scans:
    """Read a `det.txt` for a model with one position sensor. A frame's time is its number over `frame_rate`.

    Every frame from 1 to the last is a scan, whether or not it has boxes.
    """
    require_model(model)
    if [sensor.columns for sensor in model.sensors] != [("x", "y")]:
        raise InputError(f'{path}: MOTChallenge boxes need a model with one sensor, of kind "position" in 2D.')
    _check_rate(frame_rate)
    boxes, frames = _read_boxes(path, min_confidence)
    frame = np.concatenate([boxes["frame"], np.arange(1, frames + 1)])
    centres = np.concatenate([boxes[["x", "y"]], np.full((frames, 2), np.nan)])
    rows = Rows(
        str(path),
        lambda row: f"{path}, frame {frame[row]}",
        frame / frame_rate,
        np.zeros(len(frame), int),
        centres,
    )
    return assemble(rows, model)


def write_mot(
    tracks: pd.DataFrame,
    path: FilePath,
    detections: FilePath,
    *,
    frame_rate: float = 1.0,
    min_confidence: float | None = None,
) -> None:
    """Write tracks for a MOTChallenge evaluator, with ids from 1 and `existence` as the confidence.

    A track has no size, so it takes that of the box in `detections` that it lies in. Between such frames
    the size is interpolated. Give the options that `read_mot` had.
    """
    _check_rate(frame_rate)
    table = read_tracks(tracks)
    if not {"track", "x"} <= set(table):
        raise InputError("MOTChallenge output needs tracks with the columns time, track, x and y.")
    table = table.dropna(subset="x").reset_index(drop=True)
    frame = table["time"].to_numpy() * frame_rate
    if (np.abs(frame - frame.round()) > 1e-3).any():
        raise InputError(f"The tracks' times are not frames at {frame_rate:g} a second. Check frame_rate.")
    table["frame"] = frame.round().astype(int)
    size = _sizes(table, _read_boxes(detections, min_confidence)[0], str(detections))
    corner = table[["x", "y"]].to_numpy() - size / 2
    confidence = table["existence"] if "existence" in table else np.ones(len(table))
    ids = pd.factorize(table["track"])[0] + 1
    lines = np.column_stack([table["frame"], ids, corner, size, confidence])
    with atomic_write(path) as draft:
        np.savetxt(draft, lines, fmt="%d,%d,%.3f,%.3f,%.3f,%.3f,%.4f,-1,-1,-1")


def _check_rate(frame_rate: float) -> None:
    if not 1e-3 <= frame_rate <= 1e6:
        raise InputError(f"frame_rate must be frames a second, from 0.001 to 1,000,000, not {frame_rate}.")


def _read_boxes(path: FilePath, min_confidence: float | None) -> tuple[pd.DataFrame, int]:
    """The boxes that are confident enough, by their centres, and the number of frames."""
    name, text = str(path), decode(read_bytes(path), str(path))
    first = next((line for line in text[:10_000].splitlines() if line.strip()[:1].isdigit()), "")
    separator = next((mark for mark in ";\t, " if mark in first.strip()), ",")
    _, cells, lines = split_rows(text, Header(_FIELDS, separator, 0), name)
    if not len(cells):
        raise InputError(f"{name} holds no boxes. Check that it was saved or copied whole.")
    columns = {field: Column(_FIELDS.index(field), field, None) for field in _NEEDED}
    table = Table(name, _FIELDS, list(cells.T), columns, lines)
    frame, left, top, width, height, confidence = values = np.array([table.numbers(f) for f in _NEEDED])
    table.refuse(np.isnan(values).any(axis=0), f"a value is missing. Give {', '.join(_FIELDS[:7])}.")
    table.refuse((frame < 1) | (frame % 1 != 0), "the frame must be a whole number. Count frames from 1.")
    table.refuse((width <= 0) | (height <= 0), "the box has no area. Give a width and a height above 0.")
    limits.check_limit(table.where(int(frame.argmax())), frame.max(), limits.MAX_SCANS, "frames")
    boxes = pd.DataFrame(
        {
            "frame": frame.astype(int),
            "x": left + width / 2,
            "y": top + height / 2,
            "width": width,
            "height": height,
        }
    )
    return boxes if min_confidence is None else boxes[confidence >= min_confidence], int(frame.max())


def _sizes(tracks: pd.DataFrame, boxes: pd.DataFrame, name: str) -> Float[np.ndarray, "rows 2"]:
    place, frame = tracks[["x", "y"]].to_numpy(), tracks["frame"].to_numpy()
    centre, box_size = boxes[["x", "y"]].to_numpy(), boxes[["width", "height"]].to_numpy()
    if len(tracks) and not len(boxes):
        raise InputError(f"{name} has no boxes to take the tracks' sizes from. Lower min_confidence.")
    size = np.full((len(tracks), 2), np.nan)
    boxes_in = boxes.groupby("frame").indices
    for number, rows in tracks.groupby("frame").indices.items():
        if (own := boxes_in.get(number)) is not None:
            # In half-sizes of the box, so that 1 is its edge.
            offset = (np.abs(place[rows, None] - centre[own]) / (box_size[own] / 2)).max(axis=-1)
            track, box = linear_sum_assignment(np.minimum(offset, 1))
            inside = offset[track, box] < 1
            size[rows[track[inside]]] = box_size[own[box[inside]]]
    boxed = ~np.isnan(size[:, 0])
    for rows in tracks.groupby("track").indices.values():
        if len(known := rows[boxed[rows]]):
            size[rows] = np.transpose([np.interp(frame[rows], frame[known], side) for side in size[known].T])
    if (never := np.isnan(size[:, 0])).any():  # things in one part of a picture tend to be of one size
        size[never] = box_size[KDTree(centre).query(place[never])[1]]
    return size
