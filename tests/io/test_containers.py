"""Workbooks, JSON and MATLAB files give what the same table gives as CSV."""

import datetime
import json
import random
import re
import struct
import zipfile
from io import BytesIO

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import jaxmember as jm
from jaxmember.io import limits
from jaxmember.io.tables import matlab as matlab_reader

ROUNDS = 300
NO_VALUE = rb"<v ?/>|<v></v>"
HEADER = ["time", "sensor", "x", "y", "bearing"]
ROWS = [
    [0.5, "gps", 1234.5, -2, None],
    [0.5, "gps", 3, 0.1, None],
    [1, "gps", None, None, None],
    [2, "camera", None, None, 1],
]
FRAME = pd.DataFrame(ROWS, columns=HEADER)
RECORDS = [{key: cell for key, cell in zip(HEADER, row, strict=True) if cell is not None} for row in ROWS]
NESTED = [
    {"time": 0.5, "sensor": "gps", "found": [{"x": 1234.5, "y": -2, "box": [1, 2]}, {"x": 3, "y": 0.1}]},
    {"time": 1, "sensor": "gps", "found": []},
    {"time": 2, "sensor": "camera", "found": [{"bearing": 1}]},
]
LISTS = [
    {"time": 0.5, "sensor": "gps", "x": [1234.5, 3], "y": [-2, 0.1]},
    {"time": 1, "sensor": "gps", "x": [], "y": []},
    {"time": 2, "sensor": "camera", "bearing": [1]},
]
VECTORS = {key: FRAME[key].to_numpy() for key in HEADER}


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := BytesIO())
    return content.getvalue()


def rewritten(book, pattern, replacement):
    with (
        zipfile.ZipFile(BytesIO(book)) as old,
        zipfile.ZipFile(content := BytesIO(), "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return content.getvalue()


def with_sheet(rows):
    """A workbook whose one sheet holds this XML."""
    return rewritten(workbook(), rb"<sheetData ?/>|<sheetData></sheetData>", b"<sheetData>" + rows + b"</sheetData>")


def matlab(variables, **options):
    scipy.io.savemat(content := BytesIO(), variables, **options)
    return content.getvalue()


def function_handle():
    """SciPy writes none. It is laid out like a cell, with class 16, and comes with a variable that has no name."""
    cell = matlab({"f": np.array([{"file": "a"}], object)})[128:]
    workspace = matlab({"w": np.zeros(8, np.uint8)})[128:].replace(b"\1\0\1\0w\0\0\0", b"\1" + bytes(7))
    return cell[:16] + b"\x10" + cell[17:] + workspace


def matlab_object():
    """As MATLAB saves a string or a table: class 17, three names, and a matrix that points into its workspace."""
    names = b"".join(b"\1\0\4\0" + name for name in (b"note", b"MCOS", b"kind"))
    body = struct.pack("<4I", 6, 8, 17, 0) + names + matlab({"m": np.uint32([1, 2])})[128:]
    return struct.pack("<2I", 14, len(body)) + body


def structures(records):
    return np.array(
        [tuple(record.get(key, []) for key in HEADER) for record in records], [(key, object) for key in HEADER]
    )


def as_cells(value):
    """Lists of records as cell arrays of structures."""
    if isinstance(value, dict):
        return {key: as_cells(inner) for key, inner in value.items()}
    return np.array(list(map(as_cells, value)), object) if value and isinstance(value, list) else value


@pytest.fixture
def in_this_process(monkeypatch):
    """Sound MATLAB files need no process of their own, which is slow to start."""
    monkeypatch.setattr(matlab_reader, "_load_apart", lambda data: scipy.io.loadmat(BytesIO(data), simplify_cells=True))


FORMS = {
    "workbook": workbook(log=[HEADER, *ROWS]),
    "workbook with titles": workbook(
        notes=[["Trial 3"]], log=[["Harbour"], [], *([None, *row] for row in [HEADER, *ROWS])]
    ),
    "workbook with formulas that are not read": workbook(
        log=[[*HEADER, "sum"], *([*row, "=C2+D2"] for row in ROWS)], totals=[["=1+1"]]
    ),
    "workbook with a calculated formula": rewritten(
        workbook(log=[HEADER, [0.5, "gps", "=2469/2", -2], *ROWS[1:]]), NO_VALUE, b"<v>1234.5</v>"
    ),
    "workbook of text": workbook(log=[HEADER, *([str(cell or "").replace(".", ",") for cell in row] for row in ROWS)]),
    "json lines": lines(RECORDS),
    "json lines from windows": ("\n" + lines(RECORDS)).replace("\n", "\r\n").encode("utf-8-sig"),
    "json lines with null": FRAME.to_json(orient="records", lines=True),
    "json lines with NaN": lines(FRAME.to_dict("records")),
    "json list": json.dumps(RECORDS, indent=2),
    "json document": json.dumps({"version": 1, "scans": NESTED}),
    "json columns": json.dumps(FRAME.to_dict("list")),
    "json scans": lines(NESTED),
    "json scans with a lone record": lines([*NESTED[:2], NESTED[2] | {"found": {"bearing": 1}}]),
    "json lines with comments": f"# Harbour\n\n// quay\n{lines(RECORDS[:2])}  # later\n{lines(RECORDS[2:])}",
    "json scans with blank entries": lines(scan | {"found": [None, *scan["found"], {}]} for scan in NESTED),
    "json scans with a place of their own": lines(scan | {"x": 500, "y": 500} for scan in NESTED),
    "json scans that omit an empty list": lines(
        {key: value for key, value in scan.items() if value} | {"x": 500, "y": 500} for scan in NESTED
    ),
    "json rows beside scans": lines(
        [*(row | {"found": None} for row in RECORDS[:2]), NESTED[1], NESTED[2] | {"x": None}]
    ),
    "json scans of lists": lines(LISTS),
    "matlab vectors": matlab(VECTORS | {"rate": 10, "rotation": np.eye(3)}),
    "matlab columns": matlab(VECTORS, oned_as="column", do_compression=True),
    "matlab padded names": matlab(VECTORS | {"sensor": FRAME["sensor"].tolist()}),
    "matlab version 4": matlab(VECTORS | {"sensor": np.array(FRAME["sensor"].tolist())}, format="4"),
    "matlab structure": matlab({"log": VECTORS}),
    "matlab structures": matlab({"log": structures(RECORDS)}),
    "matlab scans": matlab({"log": structures(LISTS)}),
    "matlab nested scans": matlab({"log": as_cells(NESTED)}),
    "matlab cells": matlab({key: as_cells([record.get(key, []) for record in RECORDS]) for key in HEADER}),
    "matlab capitals": matlab({key.title(): values for key, values in VECTORS.items()}),
    "matlab beside a function": matlab(VECTORS) + function_handle(),
    "matlab beside settings": matlab({"log": VECTORS, "settings": {"gain": 2, "site": "quay"}, "ok": True}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scans(model, saved, assert_same, in_this_process, form):
    assert_same(jm.read_detections(saved(FORMS[form]), model), jm.read_detections(FRAME, model))


def test_a_matrix_needs_its_columns_named(model, saved):
    log, camera = saved(matlab({"d": [[0, 0.5], [1, 0.25]]})), model.replace(sensors=model.sensors[2:])
    with pytest.raises(jm.InputError, match=r"MATLAB matrix.*--column time=1"):
        jm.read_detections(log, camera)
    scans = jm.read_detections(log, camera, columns={"time": "1", "bearing": "2"})
    assert scans.measurements[scans.mask].tolist() == [[0.5], [0.25]]


def test_a_long_matrix_may_hold_a_row_for_each_quantity(model, saved, in_this_process):
    log, camera = saved(matlab({"d": [np.arange(60), np.full(60, 0.5)]})), model.replace(sensors=model.sensors[2:])
    assert jm.read_detections(log, camera, columns={"time": "1", "bearing": "2"}).time.tolist() == list(range(60))


@pytest.mark.parametrize(
    "content",
    [workbook(a=[HEADER, ROWS[0]], b=[HEADER, *ROWS]), matlab({"a": structures(RECORDS[:2]), "b": VECTORS})],
    ids=["workbook", "matlab"],
)
def test_of_two_tables_one_must_be_chosen(model, saved, content):
    with pytest.raises(jm.InputError, match=r"'a', 'b'.*--sheet"):
        jm.read_detections(saved(content), model)
    assert len(jm.read_detections(saved(content), model, sheet="b")) == 3


def test_a_workbooks_dates_and_times_are_read(saved):
    moment = datetime.datetime(2025, 12, 20, 14, 30, 5, 250000)
    for rows in (
        [["time", "x", "y"], [moment, 1, 2]],
        [["date", "time", "x", "y"], [moment.date(), moment.time(), 1, 2]],
    ):
        assert jm.read_tracks(saved(workbook(truth=rows)))["time"][0] == pd.Timestamp(moment).timestamp()


def test_a_formula_may_have_been_calculated_as_zero(saved):
    book = rewritten(workbook(truth=[["time", "x", "y"], [1, "=1-1", 2]]), NO_VALUE, b"<v>0</v>")
    assert jm.read_tracks(saved(rewritten(book, b'fullCalcOnLoad="1"', b"")))["x"].tolist() == [0]


def test_a_merged_cell_holds_for_all_its_rows(model, saved):
    rows = [["Harbour"], ["time", "sensor", "bearing", "sensor_x", "sensor_y"], [None, None, "rad", "km", "km"]]
    book = openpyxl.load_workbook(BytesIO(workbook(log=[*rows, [0, "camera", 1, 7, 8], [1, None, 1], [2, None, 1]])))
    for area in ("A1:E1", "A2:A3", "B4:B6", "D4:D6", "E4:E5", "E6:E6"):
        book["log"].merge_cells(area)
    book["log"]["E6"] = 9
    book.save(content := BytesIO())
    assert jm.read_detections(saved(content.getvalue()), model).pose[:, 2, :2].tolist() == [[7e3, 8e3]] * 2 + [
        [7e3, 9e3]
    ]


@pytest.mark.parametrize(("heading", "unit"), [("Time (min)", None), ("time", "ms"), ("time", None)])
def test_a_workbooks_durations_keep_their_own_unit(saved, heading, unit):
    rows = [[datetime.timedelta(seconds=time), 1, 2] for time in (0, 1.5, 90000)]
    truth = jm.read_tracks(saved(workbook(truth=[[heading, "x", "y"], *rows])), time_unit=unit)
    assert truth["time"].tolist() == [0, 1.5, 90000]


def test_a_matlab_object_beside_the_log_is_named(model, saved, in_this_process):
    with pytest.warns(jm.TrackingWarning, match="The rest of the file was read"):
        assert len(jm.read_detections(saved(matlab(VECTORS) + matlab_object()), model)) == 3


def test_parquet_may_hold_a_named_range_and_binary_text(model, saved):
    log = pd.DataFrame({"sensor": b"gps", "x": 1.0, "y": 2.0}, pd.RangeIndex(4, 10, 2, name="time"))
    assert jm.read_detections(saved(log.to_parquet()), model).time.tolist() == [4, 6, 8]


@pytest.mark.parametrize("suffix", [".parquet", ".jsonl", ".xlsx"])
def test_long_ids_beside_a_blank_stay_apart(tmp_path, suffix):
    ids = [2**57 + 1, 2**57 + 2]
    table = pd.DataFrame({"time": [0, 1, 2], "track": pd.array([*ids, None]), "x": [1, 1, None], "y": [1, 1, None]})
    jm.write_tracks(table, path := tmp_path / f"tracks{suffix}")
    assert jm.read_tracks(path)["track"].dropna().tolist() == ids


FAULTS = {
    r"\[log\], line 4: x is 'ten'": workbook(log=[["Title"], HEADER, ROWS[0], [1, "gps", "ten", 2]]),
    "formula in cell C2 has no value": workbook(log=[HEADER, [1, "gps", "=1+1", "=2"]]),
    "formula in cell D2 has no value": rewritten(workbook(log=[HEADER, [1, "gps", 1, "=2"]]), NO_VALUE, b"<v>0</v>"),
    "line 2: an entry of 'found' names no column": lines([NESTED[0], NESTED[1] | {"found": [[120, 100]]}]),
    "line 1: an entry of 'found'": lines([NESTED[0] | {"found": [{"x": 1, "y": 2}, {"at": [3, 4]}]}]),
    "holds a MATLAB table, string or datetime": matlab({"x": [1.0], "y": [2.0]}) + matlab_object(),
    "no sound Excel workbook": FORMS["workbook"][:-200],
    r"old kind \(.xls\)": b"\xd0\xcf\x11\xe0" + bytes(600),
    "line 3: y is blank": lines([RECORDS[0]]) + "\n" + lines([{"time": 1, "sensor": "gps", "x": 1}]),
    "line 2: this is not JSON": lines(RECORDS).replace("3,", "3,,"),
    "line 1: the lists differ in length": lines([LISTS[0] | {"y": [1]}]),
    "record 2: expected named values": json.dumps([RECORDS[0], 5]),
    "damaged MATLAB file": FORMS["matlab columns"][:-20],
    "is a damaged MATLAB": matlab({"x": [1.5]}).replace(b"\x09\0\0\0\x08", b"\x63\x63\0\0\x08"),  # no such type of data
    "version 7.3.*-v7": b"MATLAB 7.3".ljust(124) + b"\0\2IM",
    "row 2: y is blank": matlab(VECTORS | {"y": [1, np.nan, np.nan, np.nan]}),
    "float32": matlab(VECTORS | {"time": np.float32([1.7e9] * 4)}),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(model, saved, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_detections(saved(FAULTS[message]), model)


def random_variable(rng, depth=0):
    shape = rng.choice([(), (0,), (1,), (4,), (4,), (4, 1), (4, 3), (2, 2, 2)])
    numbers = np.reshape([rng.choice([0, 1, 2.5, 7, 100]) for _ in range(int(np.prod(shape)))], shape)
    plain = [numbers.astype(kind) for kind in (float, np.float32, np.uint8, bool, complex)]
    plain += [numbers * np.nan, numbers + np.inf, "gps", "", ["gps", "radar"], scipy.sparse.eye(4, format="csc")]
    if depth == 2 or rng.random() < 0.6:
        return rng.choice(plain)
    keys = rng.sample([*HEADER, "found"], rng.randint(1, 4))
    cells, records = np.empty(rng.choice([(2,), (4,), (2, 2)]), object), np.empty((2, 2), [(k, object) for k in keys])
    for place in np.ndindex(cells.shape):
        cells[place] = random_variable(rng, depth + 1)
    for place in np.ndindex(records.shape):
        records[place] = tuple(random_variable(rng, 2) for _ in keys)
    return rng.choice([cells, records, records[0], {key: random_variable(rng, depth + 1) for key in keys}])


@pytest.mark.filterwarnings("ignore::jaxmember.errors.TrackingWarning")
def test_any_matlab_variables_end_in_scans_or_one_message(model, saved, in_this_process):
    rng, messages = random.Random(0), []
    for _ in range(ROUNDS):
        variables = VECTORS | {key: random_variable(rng) for key in rng.sample([*HEADER, "log", "found"], 2)}
        content = matlab(rng.choice([variables, {"log": variables}, {"log": random_variable(rng)}]))
        try:
            jm.read_detections(saved(content, "log.mat"), model)
        except jm.InputError as error:
            messages.append(str(error))
    assert 0 < len(messages) < ROUNDS
    assert [message for message in messages if "log.mat" not in message] == []


def test_json_lines_may_be_cut_or_damaged(model, saved):
    with pytest.warns(jm.TrackingWarning, match="line 4: the last row seems to have been cut short"):
        assert len(jm.read_detections(saved(lines(RECORDS)[:-5]), model)) == 2
    with pytest.warns(jm.TrackingWarning, match="line 2: this is not JSON"):
        scans = jm.read_detections(saved(lines(RECORDS).replace("3,", "3,,")), model, skip_bad_rows=True)
    assert scans.mask.sum() == 2


HUGE = {
    "unpacked bytes is past": lambda: with_sheet(b" " * 2_000_000),
    "unpacked bytes or more": lambda: matlab({"x": np.zeros(200_000)}, do_compression=True),
    "cells or more": lambda: with_sheet(b'<row><c r="XFD1"><v>1</v></c></row>' * 100),
    "keys is past": lambda: lines({"time": 0, f"key{number}": 1} for number in range(2000)),
}


@pytest.mark.parametrize("message", HUGE)
def test_a_small_file_cannot_unpack_hugely(model, saved, monkeypatch, message):
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1_000_000)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_CELLS", 100_000)
    with pytest.raises(jm.InputError, match=message):
        jm.read_detections(saved(HUGE[message]()), model)
