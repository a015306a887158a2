"""When the sensors look."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log, time_steps
from jaxmember.models.schedule import SAME_TIME

MAX_SCANS = 10_000_000


def make_schedule(model: Model, times: Float[np.ndarray, " scans"]) -> Scans:
    """Empty scans. A sensor with a `period` keeps it over the span of `times`; the others look at `times`."""
    times = np.unique(np.asarray(times, np.float64))
    if not len(times) or not np.isfinite(times).all():
        raise InputError("A simulation needs at least one scan time, and all must be finite.")
    own = [times if sensor.period is None else _ticks(times, sensor.period) for sensor in model.sensors]
    merged = np.unique(np.concatenate(own))
    merged = merged[np.diff(merged, prepend=-np.inf) > SAME_TIME]
    looked = np.zeros((len(merged), len(model.sensors)), bool)
    for index, looks in enumerate(own):
        looked[np.searchsorted(merged, looks, side="right") - 1, index] = True
    columns = max(len(sensor.row_columns) for sensor in model.sensors)
    return Scans(
        time=merged,
        dt=time_steps(merged),
        measurements=np.zeros((*looked.shape, 1, columns)),
        mask=np.zeros((*looked.shape, 1), bool),
        looked=looked,
        sensor_names=model.sensor_names,
    )


def schedule_like(model: Model, log: Scans) -> Scans:
    """The log's times, looks and poses, with the sensors on their paths and those with own clocks always listening."""
    # Before the paths are laid on it, the log may lack poses. It must have the right sensors even so.
    if not isinstance(log, Scans) or log.looked.shape[1:] != (len(model.sensors),):
        check_log(model, log)
    listening = np.array([sensor.listens for sensor in model.sensors])
    empty = log.replace(measurements=log.measurements[:, :, :1], mask=log.mask[:, :, :1], made_by=None)
    schedule = empty.replace(looked=log.looked | listening).along_paths(model, overrule=True)
    check_log(model, schedule)
    return schedule


def _ticks(times: Float[np.ndarray, " scans"], period: float) -> Float[np.ndarray, " ticks"]:
    count = int((times[-1] - times[0]) / period + SAME_TIME) + 1
    if count > MAX_SCANS:
        raise InputError(f"A period of {period:g} s gives {count:,} scans. The limit is {MAX_SCANS:,}.")
    return times[0] + np.round(period * np.arange(count), 9)
