"""The Autoferry sensor fusion data set (Helgesen et al., Ocean Engineering 252, 2022).

Its positions are north, east and its bearings clockwise from north. Here x is east and y is north.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pydantic
from jaxtyping import Float

from jaxmember.errors import InputError, warn
from jaxmember.io import limits
from jaxmember.io.logs.assembly import Rows, measurement_size
from jaxmember.io.tables.records import without_comments
from jaxmember.io.tables.text import FilePath, decode, read_bytes
from jaxmember.models.angles import Angles
from jaxmember.models.model import Model
from jaxmember.models.scans import POSE_COLUMNS
from jaxmember.models.sensor import Sensor

GOSPA_SETTINGS = (20.0, 2.0)
"""The cutoff and the order at which these recordings are scored."""
SENSORS = {1: "lidar", 2: "radar", 3: "infrared", 4: "optical"}
RANGING = ("lidar", "radar")
_POSE = [POSE_COLUMNS.index(name) for name in ("sensor_x", "sensor_y", "sensor_heading")]

_Number = Annotated[float, pydantic.Field(strict=True, ge=-limits.MAX_MAGNITUDE, le=limits.MAX_MAGNITUDE)]
_Place = Annotated[list[_Number], pydantic.Field(min_length=2, max_length=3)]


class _Record(pydantic.BaseModel):
    """One scan of one sensor."""

    sensor_id: Literal[1, 2, 3, 4] = pydantic.Field(alias="sensorID")
    time: float = pydantic.Field(strict=True, ge=-limits.MAX_SECONDS, le=limits.MAX_SECONDS)
    ferry: _Place = pydantic.Field(alias="ownshipPosition")
    measurement: _Number | list[_Number] | list[list[_Number]]

    @property
    def sensor(self) -> str:
        return SENSORS[self.sensor_id]


class _Target(pydantic.BaseModel):
    track: int = pydantic.Field(alias="targetID", ge=-(10**15), le=10**15)
    position: _Place


# MATLAB wrote the files, and it writes a list of one without the list.
_Targets = Annotated[list[_Target], pydantic.BeforeValidator(lambda v: [v] if isinstance(v, dict) else v)]


class Recording(NamedTuple):
    name: str
    text: str


def is_autoferry(text: str) -> bool:
    """Other JSON is read as a table."""
    start = without_comments(text[:100_000])
    own_keys = re.search(r'"ownshipPosition"|"targetID"[^{}]{0,200}"position"|"position"[^{}]{0,200}"targetID"', start)
    return re.match(r"\s*\[\s*[\[{\]]" if own_keys else r"\s*\[\s*[\[\]]", start) is not None


def is_truth(path: FilePath) -> bool:
    """Whether the path is an Autoferry ground truth file, which is scored at `scoring_times`."""
    if not Path(path).is_file():  # a pipe can be read only once
        return False
    start = read_bytes(path)[:4096].replace(b"\0", b"").decode("ascii", errors="ignore")
    return is_autoferry(start) and "targetID" in start


def scoring_times(truth_path: FilePath) -> Float[np.ndarray, " times"]:
    """The times of the lidar's scans, from the detections file beside the ground truth."""
    return np.sort([record.time for record in _records_beside(truth_path) if record.sensor == "lidar"])


def detection_rows(recording: Recording, model: Model) -> Rows:
    name, text = recording
    records = _parse(text, list[_Record], name, "detections")
    present = [sensor for sensor in SENSORS.values() if any(record.sensor == sensor for record in records)]
    if not set(present) & set(model.sensor_names):
        raise InputError(
            f"{name} has no scans of the model's sensors ({', '.join(model.sensor_names)}). "
            f"An Autoferry file's sensors are named {', '.join(SENSORS.values())}."
        )
    if left_out := [sensor for sensor in present if sensor not in model.sensor_names]:
        warn(f"{name}: the model has no sensor named {' or '.join(left_out)}, so those scans were left out.")
    # A scan has one pose, so records of one sensor at one time share theirs.
    places: dict[tuple[str, float], list[float]] = {}
    for record in sorted(records, key=lambda record: record.ferry):
        places.setdefault((record.sensor, record.time), record.ferry)
    blocks = []
    for number, record in enumerate(records, start=1):
        if record.sensor in model.sensor_names:
            index = model.sensor_names.index(record.sensor)
            ferry = np.array(places[record.sensor, record.time][1::-1])
            values = _measurements(record, model.sensors[index], ferry, f"{name}, record {number}")
            block = np.full((max(len(values), 1), 6 + measurement_size(model)), np.nan)
            block[:, :6] = number, record.time, index, *ferry, 0.0
            block[: len(values), 6 : 6 + values.shape[1]] = values
            blocks.append(block)
    rows = np.concatenate(blocks)
    pose = np.full((len(rows), len(POSE_COLUMNS)), np.nan)
    pose[:, _POSE] = rows[:, 3:6]
    return Rows(
        name,
        lambda row: f"{name}, record {rows[row, 0]:.0f}",
        rows[:, 1],
        rows[:, 2].astype(int),
        rows[:, 6:],
        pose,
    )


def truth_table(recording: Recording) -> pd.DataFrame:
    """The boats at each scan's time. The file's own times are those of each boat's nearest fix."""
    path, text = recording
    truth = _parse(text, list[_Targets], path, "ground truth")
    records = _records_beside(path)
    if len(truth) != len(records):
        raise InputError(
            f"{path} has {len(truth)} records and its detections file {len(records)}. "
            "Use the two files of one scenario."
        )
    # Of records that share a time the lidar's is kept, because that is the one scored.
    at_time: dict[float, list[_Target]] = {}
    for record, targets in sorted(zip(records, truth, strict=True), key=lambda pair: pair[0].sensor_id):
        at_time.setdefault(record.time, targets)
    rows: list[tuple[float, int | None, float, float]] = []
    for time, targets in sorted(at_time.items()):  # some files list one sensor after another
        boats = [(time, target.track, target.position[1], target.position[0]) for target in targets]
        rows += boats or [(time, None, np.nan, np.nan)]
    return pd.DataFrame(rows, columns=["time", "track", "x", "y"])


def _records_beside(truth_path: FilePath) -> list[_Record]:
    truth = Path(truth_path)
    wanted = truth.name.lower().replace("groundtruth", "detections")
    path = next((file for file in sorted(truth.parent.glob("*")) if file.name.lower() == wanted), truth)
    if path == truth:
        raise InputError(
            f"{truth_path} takes its times from the scenario's detections. Keep scenarioN_groundTruth.json "
            "and scenarioN_detections.json in one folder, under those names."
        )
    return _parse(decode(read_bytes(path), str(path)), list[_Record], str(path), "detections")


def _parse(text: str, shape: Any, name: str, kind: str) -> Any:
    try:
        return pydantic.TypeAdapter(shape).validate_json(without_comments(text))
    except pydantic.ValidationError as error:
        fault = error.errors()[0]
    record, *keys = fault["loc"] or [None]
    where = f"{name}, record {record + 1}" if isinstance(record, int) else name
    key = next((f"{key}: " for key in keys if isinstance(key, str)), "")
    problem = "a number is not finite, or too large" if "_than_" in fault["type"] else fault["msg"]
    raise InputError(f"{where}: {key}{problem}. It was read as an Autoferry {kind} file.")


def _measurements(
    record: _Record, sensor: Sensor, ferry: Float[np.ndarray, " 2"], where: str
) -> Float[np.ndarray, "n z"]:
    ranging = record.sensor in RANGING
    try:
        given = np.array(record.measurement, float)
        if ranging and given.size and given.shape[:1] != (2,):
            raise ValueError
    except ValueError:
        raise InputError(f"{where}: measurement must be [[north, ...], [east, ...]] or bearings.") from None
    if ranging:
        east, north = given.reshape(2, -1)[::-1] + (record.ferry[1::-1] - ferry)[:, None]
        shift = ferry if sensor.world_columns else (0.0, 0.0)
        known = {"x": east + shift[0], "y": north + shift[1]}
        known |= {"range": np.hypot(east, north), "bearing": np.arctan2(north, east)}
    else:
        known = {"bearing": Angles("radians", "compass").read_bearing(given.ravel())}
    if lacking := [column for column in sensor.row_columns if column not in known]:
        if lacking[0] in sensor.attribute_columns:
            raise InputError(f"{where}: the {sensor.name} gives no {lacking[0]}. Remove that part of its model.")
        kinds = '"range_bearing" or "position", in two dimensions' if ranging else '"bearing"'
        raise InputError(f"{where}: the {sensor.name} gives no {lacking[0]}. Make it kind = {kinds}.")
    return np.stack([known[column] for column in sensor.columns], axis=1)
