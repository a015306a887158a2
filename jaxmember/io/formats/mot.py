"""MOTChallenge text files, as a table of the boxes' centres in pixels.

A line is `frame, id, left, top, width, height, confidence, ...`, with frames from 1. A header is optional.
"""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Shaped

from jaxmember.errors import InputError
from jaxmember.io import limits
from jaxmember.io.logs.unread import NOTES
from jaxmember.io.tables.delimited import TEXT, Header, lines_of, split_line
from jaxmember.io.tables.headers import TableColumn, bare_name
from jaxmember.io.tables.loading import text_table
from jaxmember.io.tables.reading import Reading, frame_rate, used
from jaxmember.io.tables.table import Table, read_sound_rows

Purpose: TypeAlias = Literal["detections", "result", "truth", "whole truth", "result or truth"]
"""A result counts every line, and a truth only its targets. The whole truth keeps the others too, with a `ROLE`."""
ROLE = "mot_role"
"""A column that says of each box whether it is a "target", a "distractor" or "ignored"."""

_PEDESTRIAN, _UNPOWERED_VEHICLE, _CLASSES = 1, 6, range(1, 14)
_DISTRACTORS = (2, 7, 8, 12)  # a person on a vehicle, a static person, a likeness of one, and a reflection
_FIELDS = ("frame", "id", "left", "top", "width", "height", "confidence", "world x", "world y", "world z")
BOX_SIZES = ("width", "height")
_NUMBER = r"[+-]?\d+(?:[.,]\d*)?(?:[eE][+-]?\d+)?"
_HEADER = re.compile(
    r"\w*frame\w* \w*id\w* (?:\w*_)?(?:left|x\w*) (?:\w*_)?(?:top|y\w*) (?:\w*_)?(?:width|w) (?:\w*_)?(?:height|h) .+"
)


def is_mot(text: str, reading: Reading) -> bool:
    """A table that has merely lost its header must not pass, so the format's own fillers have to be there."""
    lines, separator, header = _first_lines(text)
    if header and any((reading.get("columns") or {}).values()):  # the user reads it as a table of their own
        return False
    rows = [split_line(line.replace("\u2212", "-").strip().rstrip(separator), separator) for line in lines]
    if not rows or not rows[0] or not re.fullmatch(_NUMBER, rows[0][0]):
        return False
    return bool(header and "left" in bare_name(header.headings[2])) or 2 * sum(map(_is_box, rows)) > len(rows)


def boxes_table(text: str, name: str, reading: Reading, purpose: Purpose) -> Table:
    """`time`, `x`, `y`, `score`, `width`, `height` and, unless they are detections, `track`.

    An empty frame has a blank row.
    """
    used(reading, "mot", "frame_rate", *["min_confidence"] * (purpose == "detections"))
    _, separator, header = _first_lines(text)
    fields = text_table(name, text, Header(_FIELDS, separator, header.line if header else 0), reading)
    if not len(fields):
        raise InputError(f"{name} holds no boxes. Check that it was saved or copied whole.")
    columns = {field: TableColumn(place, field, None) for place, field in enumerate(_FIELDS[:7])}
    return read_sound_rows([dataclasses.replace(fields, columns=columns)], lambda tables: _centres(tables[0], purpose))


def _centres(fields: Table, purpose: Purpose) -> Table:
    frame, track, left, top, width, height, score = values = np.array([fields.numbers(f) for f in fields.columns])
    fields.refuse(np.isnan(np.delete(values, 1, 0)).any(axis=0), f"a value is missing. Give {', '.join(_FIELDS[:7])}.")
    fields.refuse((frame < 1) | (frame % 1 != 0), "the frame must be a whole number. Count frames from 1.")
    if purpose != "result":
        fields.refuse((width <= 0) | (height <= 0), "the box has no area. Give a width and a height above 0.")
    limits.check_limit(fields.where(int(frame.argmax())), frame.max(), limits.MAX_SCANS, "frames")
    boxes = {"x": left + width / 2, "y": top + height / 2, "score": score, "width": width, "height": height}
    if purpose != "detections" and (track >= 0).any():
        boxes["track"] = track
    if purpose == "result or truth":  # a gt.txt has a flag in place of the confidence
        are_flags = np.isin(score, (-1, 0, 1)).all() and score.any()
        purpose = "truth" if "track" in boxes and are_flags else "result"
    kept = np.ones(len(fields), bool)
    if purpose == "truth":
        kept = _roles(fields) == "target"
    elif purpose == "detections" and (least := fields.reading.get("min_confidence")) is not None:
        kept = score >= least
    empty = np.flatnonzero(np.bincount(frame[kept].astype(int), minlength=int(frame.max()) + 1)[1:] == 0) + 1
    data = {"time": np.r_[frame[kept], empty] / frame_rate(fields.reading)}
    data |= {key: np.r_[column[kept], np.full(len(empty), np.nan)] for key, column in boxes.items()}
    if purpose == "whole truth":
        data[ROLE] = np.concatenate([_roles(fields), np.full(len(empty), "", TEXT)])
    # An empty frame has no line of its own, so it takes that of the next box.
    order = np.argsort(frame, kind="stable")
    lines = np.r_[fields.lines[kept], fields.lines[order][np.searchsorted(frame[order], empty)]]
    known = data if purpose == "detections" else ("time", "track", "x", "y")
    columns = {key: TableColumn(place, key, None) for place, key in enumerate(data) if key in known}
    reading: Reading = {**fields.reading, "time_unit": "s"}
    return Table(fields.name, list(data), list(data.values()), columns, lines, reading=reading, derived=list(data))


def _roles(fields: Table) -> Shaped[np.ndarray, " boxes"]:
    """Of a gt.txt's boxes. From MOT16 on, a class follows the flag, and only pedestrians are targets."""
    active, kind = fields.numbers("confidence") != 0, fields.parse(fields.data[7])
    if not (np.isin(kind, _CLASSES).all() and (kind == _PEDESTRIAN).any()):
        kind = np.full(len(fields), _PEDESTRIAN)
    if others := np.count_nonzero(active & (kind != _PEDESTRIAN)):
        NOTES.info("%s: only class 1 is scored, which leaves out %d of the flagged boxes.", fields.name, others)
    distracts = np.isin(kind, _DISTRACTORS) | ((kind == _UNPOWERED_VEHICLE) & ("MOT20" in fields.name))
    return np.select([distracts, active & (kind == _PEDESTRIAN)], ["distractor", "target"], "ignored").astype(TEXT)


def _first_lines(text: str) -> tuple[list[str], str, Header | None]:
    """The first rows, their separator, and a header above them if it names the format's fields in their order."""
    numbered = enumerate(itertools.islice(lines_of(text), 50), start=1)
    lines = {number: line[:1000] for number, line in numbered if line.strip()[:1] not in ("", "#")}
    first = next((line.strip() for line in lines.values() if line.strip(' "')[:1].isdigit()), "")
    separator = next((mark for mark in ";\t, " if mark in first), ",")
    for number, line in itertools.takewhile(lambda pair: pair[1].strip() != first, lines.items()):
        headings = split_line(line, separator)
        if _HEADER.fullmatch(" ".join(bare_name(heading.strip("<>")[:30]) for heading in headings)):
            return [row for at, row in lines.items() if at > number], separator, Header(headings, separator, number)
    return list(lines.values()), separator, None


def _is_box(cells: Sequence[str]) -> bool:
    if not 7 <= len(cells) <= 10 or not all(re.fullmatch(_NUMBER, cell) for cell in cells):
        return False
    frame, track, _, _, width, height, confidence, *rest = (float(cell.replace(",", ".")) for cell in cells)
    has_class = len(rest) == 2 and confidence % 1 == 0 and rest[0] in _CLASSES and 0 <= rest[1] <= 1
    marked = has_class or track == -1 or rest[-2:] == [-1, -1] or (len(rest) >= 2 and confidence in (0, 1))
    return marked and frame % 1 == 0 and track % 1 == 0 and min(width, height) > 0
