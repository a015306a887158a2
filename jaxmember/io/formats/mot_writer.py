"""Tracks as a MOTChallenge text file, with the sizes of the boxes that they follow."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from jaxmember.errors import InputError
from jaxmember.io.atomic import atomic_write
from jaxmember.io.formats import mot
from jaxmember.io.tables import reading
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.io.tracks import read_tracks


def write_mot(
    tracks: pd.DataFrame,
    path: FilePath,
    detections: FilePath,
    *,
    frame_rate: float = 1.0,
    min_confidence: float | None = None,
    skip_bad_rows: bool = False,
) -> None:
    """Write tracks for a MOTChallenge evaluator, with ids from 1 and `existence` as the confidence.

    Without a `width` and a `height`, a track takes those of the box in `detections` that it lies in, and between
    such frames they are interpolated. Give the options that `read_mot` had.

    Args:
        tracks: As `Tracks.to_dataframe` gives them.
        path: Where to write.
        detections: The file of boxes that they came from.
        frame_rate, min_confidence, skip_bad_rows: As they were when that was read.
    """
    frame_rate = reading.frame_rate({"frame_rate": frame_rate})
    table = read_tracks(tracks)
    if not {"track", "x"} <= set(table):
        raise InputError("MOTChallenge output needs tracks with the columns time, track, x and y.")
    table = table.dropna(subset="x").reset_index(drop=True)
    frame = table["time"].to_numpy() * frame_rate
    if (np.abs(frame - frame.round()) > 1e-3).any():
        raise InputError(f"The tracks' times are not frames at {frame_rate:g} a second. Check frame_rate.")
    table["frame"] = frame.round().astype(int)
    if set(mot.BOX_SIZES) <= set(table):
        size = table[list(mot.BOX_SIZES)].to_numpy(float)
    else:
        size = _sizes(table, _read_boxes(detections, min_confidence, skip_bad_rows), str(detections))
    corner = table[["x", "y"]].to_numpy() - size / 2
    confidence = table["existence"] if "existence" in table else np.ones(len(table))
    ids = pd.factorize(table["track"])[0] + 1
    lines = np.column_stack([table["frame"], ids, corner, size, confidence])
    with atomic_write(path) as draft:
        np.savetxt(draft, lines, fmt="%d,%d,%.3f,%.3f,%.3f,%.3f,%.4f,-1,-1,-1")


def _read_boxes(path: FilePath, min_confidence: float | None, skip_bad_rows: bool) -> pd.DataFrame:
    name = str(path)
    options: reading.Reading = {"min_confidence": min_confidence, "skip_bad_rows": skip_bad_rows}
    table = mot.boxes_table(decode(read_bytes(path), name), name, options, "detections")
    boxes = pd.DataFrame(dict(zip(table.headings, table.data, strict=True))).dropna(subset="x")
    return boxes.assign(frame=boxes["time"].astype(int))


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
