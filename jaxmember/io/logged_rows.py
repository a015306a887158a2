"""A log's rows as the user wrote them, and where each lies in the scans."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxmember.errors import InputError, TrackingWarning
from jaxmember.io.detections import detections_table, read_detections, row_slots, with_sensor
from jaxmember.io.logs.assembly import assemble, places_in
from jaxmember.io.logs.log_rows import log_columns, read_rows
from jaxmember.io.opening import File, LogSource, are_arrays, only_tables, open_log
from jaxmember.io.tables.delimited import TEXT
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tables.table import Table, as_labels, read_sound_rows
from jaxmember.io.tracks import has_codes
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans

Logged = tuple[pd.DataFrame, Scans, Int[np.ndarray, " rows"]]


def logged_rows(source: LogSource, model: Model, reading: Reading) -> Logged:
    """The rows, their scans, and each row's index in the flattened `Scans.mask`, or -1 if it is not there."""
    if isinstance(source, Scans):
        return _rows_of(source, model)
    if are_arrays(source):
        raise InputError("Lists of detections have no rows. Give the Scans that were made from them.")
    with warnings.catch_warnings(action="ignore", category=TrackingWarning):  # they were given at the first reading
        opened = open_log(source, log_columns(model), reading)
        if not all(isinstance(file, File) for file in opened):
            return _rows_of(read_detections(source, model, **reading), model)
        tables = [with_sensor(file, model, alone=len(opened) == 1) for file in only_tables(opened)]

        def read(sound: Sequence[Table]) -> Logged:
            rows, clock = read_rows(sound, model)
            scans = assemble(rows, model, clock)
            found = np.split(places_in(scans, rows, model), np.cumsum(list(map(len, sound)))[:-1])
            written, places = zip(*map(_every_row, tables, sound, found), strict=True)
            return pd.concat(written, ignore_index=True), scans, np.concatenate(places)

        return read_sound_rows(tables, read)


def _rows_of(scans: Scans, model: Model) -> Logged:
    table, (scan, sensor, slot) = detections_table(scans, model), row_slots(scans)
    index = (scan * len(model.sensors) + sensor) * scans.max_detections + slot
    return table, scans, np.where(slot < scans.max_detections, index, -1)


def _every_row(
    table: Table, sound: Table, found: Int[np.ndarray, " sound"]
) -> tuple[pd.DataFrame, Int[np.ndarray, " rows"]]:
    """With those that were left out, whose place is -1."""
    unsplit = {line: row for fault in table.left_out for line, row in zip(fault.lines, fault.rows, strict=False)}
    place, at = np.full(len(table), -1), np.searchsorted(table.lines, list(unsplit))
    place[slice(None) if sound.kept is None else sound.kept] = found
    if unsplit:  # a sensor column that was added to the table is the same throughout
        extra = [*zip(*unsplit.values(), strict=True), table.data[-1][:1]]
        data = [
            np.insert(np.asarray(column, TEXT), at, cells) for column, cells in zip(table.data, extra, strict=False)
        ]
        table = dataclasses.replace(table, data=data)
    return _as_written(table), np.insert(place, at, -1)


def _as_written(table: Table) -> pd.DataFrame:
    columns: dict[str, pd.Series] = {}
    for place, (heading, cells) in enumerate(zip(table.headings, table.data, strict=True)):
        while heading in columns:
            heading += f"_{place + 1}"
        is_text = isinstance(cells, np.ndarray) and cells.dtype.kind in "TO"
        columns[heading] = _typed(table, np.asarray(cells)) if is_text else pd.Series(cells).reset_index(drop=True)
    # Beside another file that lacks the column, plain integers would become floats.
    long = [name for name, cells in columns.items() if cells.dtype.kind in "iu" and (cells.abs() >= 2**53).any()]
    return pd.DataFrame(columns | {name: columns[name].convert_dtypes() for name in long})


def _typed(table: Table, cells: np.ndarray) -> pd.Series:
    """Numbers where no digit is lost by that, and text otherwise."""
    if cells.dtype == TEXT and not np.isinf(values := table.parse(cells)).any():
        is_fine_time = (np.abs(values) > 1e8) & (np.strings.str_len(cells) > 18)
        if not has_codes(cells, values) and not is_fine_time.any():
            is_whole = (np.strings.isdigit(np.strings.lstrip(cells, "-")) | np.isnan(values)).all()
            return pd.Series(values).astype("Int64") if is_whole else pd.Series(values)
    return pd.Series(as_labels(cells))
