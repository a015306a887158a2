"""Tables of tracks, and of truth."""

from __future__ import annotations

import re
import reprlib
from typing import Protocol, Unpack, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmember.errors import InputError
from jaxmember.io.formats import autoferry, maps, mot
from jaxmember.io.logs.clock import read_times
from jaxmember.io.logs.geography import Crs
from jaxmember.io.logs.places import fill_from_degrees, read_degrees
from jaxmember.io.opening import open_table
from jaxmember.io.tables.headers import METRES, METRES_A_SECOND
from jaxmember.io.tables.loading import check_renames_were_used, make_table
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tables.table import Table, as_labels, read_sound_rows
from jaxmember.io.tables.table_writer import is_map, write_table
from jaxmember.io.tables.text import FilePath

_UNITS = {**dict.fromkeys(("x", "y", "z"), METRES), **dict.fromkeys(("vx", "vy", "vz"), METRES_A_SECOND)}
_KNOWN = ("time", "track", *_UNITS, "existence", "latitude", "longitude")
_WITH_DATE = (*_KNOWN, "date")


@runtime_checkable
class Tabular(Protocol):
    """Such as the `Tracks` that tracking gives."""

    @property
    def seconds(self) -> Float[np.ndarray, " rows"]: ...

    def to_dataframe(self) -> pd.DataFrame: ...


TrackSource = FilePath | pd.DataFrame | Tabular


def read_tracks(source: TrackSource, *, crs: Crs | None = None, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Read tracks or truth.

    Args:
        source: Any kind of file that `read_detections` takes, a DataFrame or `Tracks`.
        crs: A model's. With it, latitude and longitude also give `x, y`.
        reading: The options of `read_detections`.

    Returns:
        Rows sorted by `time`, in seconds, with `x, y` or `latitude, longitude` and the source's other columns. A row
        with no position marks a time with no targets.
    """
    return read_tracks_as("result or truth", source, crs, reading)


def read_tracks_as(purpose: mot.Purpose, source: TrackSource, crs: Crs | None, reading: Reading) -> pd.DataFrame:
    """For a caller that knows what a MOTChallenge file is, which its lines do not always show."""
    if isinstance(source, Tabular):  # its table may count in the log's milliseconds
        source, reading = source.to_dataframe().assign(time=source.seconds), {**reading, "time_unit": "s"}
    table = open_table(source, _WITH_DATE, reading, purpose)
    if isinstance(table, autoferry.Recording):
        table = make_table(table.name, autoferry.truth_table(table), _KNOWN, {})
    check_renames_were_used([table], _WITH_DATE)
    return read_sound_rows([table], lambda sound: _tidy(sound[0], crs))


def write_tracks(table: pd.DataFrame | Tabular, path: FilePath) -> None:
    """Write CSV, or what the name's ending calls for: `.parquet`, `.xlsx`, `.json`, `.jsonl`, `.tsv` or `.gz`.

    Tracks with latitude and longitude can also be written for a map, as `.geojson` or `.kml`.

    Args:
        table: Tracks, or any other table.
        path: Where to write.
    """
    table = table.to_dataframe() if isinstance(table, Tabular) else table
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"write_tracks takes Tracks or a DataFrame, and then a path, not {reprlib.repr(table)}.")
    (maps.write_map if is_map(path) else write_table)(table, path)


def _tidy(table: Table, crs: Crs | None) -> pd.DataFrame:
    time, _ = read_times(table)
    numbers = {key: table.numbers(key, _UNITS.get(key)) for key in (*_UNITS, "existence") if key in table}
    if "latitude" in table or "longitude" in table:
        numbers["latitude"], numbers["longitude"] = read_degrees(table)
        if crs is not None:
            x, y = (numbers.setdefault(axis, np.full(len(table), np.nan)) for axis in "xy")
            fill_from_degrees(table, (x, y), crs)
    present = _check_positions(table, numbers)
    frame = pd.DataFrame({"time": time} | {key: numbers[key] for key in _KNOWN if key in numbers})
    if "track" in table:
        frame.insert(1, "track", _track_ids(table, present))
        table.refuse(
            present & frame.duplicated(["time", "track"]).to_numpy(),
            "this track already has a row at this time. Remove one, or check that times were not rounded.",
        )
    order = ["time", "track"] if "track" in table else ["time"]
    others = pd.DataFrame(_other_columns(table), index=frame.index)
    return pd.concat([frame, others], axis=1).sort_values(order, kind="stable", ignore_index=True)


def _check_positions(table: Table, numbers: dict[str, np.ndarray]) -> Bool[np.ndarray, " rows"]:
    """Which rows hold a target."""
    geographic = "latitude" in numbers and not {"x", "y"} & numbers.keys()
    for axis in () if geographic else "xy":
        if axis not in numbers:
            table.refuse_missing(axis)
    given = {key: ~np.isnan(numbers[key]) for key in ("x", "y", "z", "latitude") if key in numbers}
    present = np.any(list(given.values()), axis=0)
    for key, filled in given.items():
        if key in ("z", "latitude") and not filled.any():  # a column that is wholly blank says nothing
            continue
        problem = f"{key} is blank. Give the whole position, or only the time if there are no targets."
        table.refuse(present & ~filled, problem)
    return present


def _track_ids(table: Table, present: Bool[np.ndarray, " rows"]) -> pd.Series:
    labels = table.labels("track")
    table.refuse(present & (labels == ""), "the track is blank. Give each target a name or a number.")
    codes, distinct = pd.factorize(pd.Series(labels).where(present))
    # "7.0" is how pandas writes 7 in a column with gaps, while "007" is a name.
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0)?", label) for label in distinct):
        numbers = np.array([*(int(label.removesuffix(".0")) for label in distinct), 0], np.int64)[codes]
        return pd.Series(numbers) if present.all() else pd.Series(numbers, dtype="Int64").where(present)
    return pd.Series(labels).where(present)


def _other_columns(table: Table) -> dict[str, np.ndarray]:
    others: dict[str, np.ndarray] = {}
    renames = table.reading.get("columns") or {}
    for place, name, _ in sorted(table.other_columns + [table.columns[key] for key in ["date"] if key in table]):
        raw = table.data[place]
        values = table.parse(raw)
        if renames.get(name, "") is None or (not name and np.isnan(values).all()):
            continue
        while not name or name in others or name in _KNOWN:
            name += f"_{place + 1}"
        if isinstance(raw, pd.Series) or raw.dtype.kind in "iuf":
            others[name] = np.asarray(raw)
        else:
            others[name] = as_labels(raw) if np.isinf(values).any() or has_codes(raw, values) else values
    return others


def has_codes(cells: np.ndarray, values: Float[np.ndarray, " rows"]) -> bool:
    """Digits that a float would not keep, as in 002570001 or a long serial number."""
    whole = np.strings.isdigit(np.strings.lstrip(cells, "-"))
    padded = np.strings.startswith(cells, "0") & (np.strings.str_len(cells) > 1)
    return bool((whole & (padded | (np.abs(values) >= 2**53))).any())
