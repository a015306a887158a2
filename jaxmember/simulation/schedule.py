"""When the sensors look, and a table of truth laid out at those times."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans, check_log, padded_size, time_steps
from jaxmember.simulation.truth import Truth

MAX_SCANS = 10_000_000
_SAME_TIME = 1e-6


def make_schedule(model: Model, times: Float[np.ndarray, " scans"]) -> Scans:
    """Empty scans. A sensor with a `period` keeps it over the span of `times`; the others look at `times`."""
    times = np.unique(np.asarray(times, np.float64))
    if not len(times) or not np.isfinite(times).all():
        raise InputError("A simulation needs at least one scan time, and all must be finite.")
    own = [times if sensor.period is None else _ticks(times, sensor.period) for sensor in model.sensors]
    merged = np.unique(np.concatenate(own))
    merged = merged[np.diff(merged, prepend=-np.inf) > _SAME_TIME]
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
    count = int((times[-1] - times[0]) / period + _SAME_TIME) + 1
    if count > MAX_SCANS:
        raise InputError(f"A period of {period:g} s gives {count:,} scans. The limit is {MAX_SCANS:,}.")
    return times[0] + np.round(period * np.arange(count), 9)


def lay_out_truth(table: pd.DataFrame, model: Model, times: Float[np.ndarray, " scans"]) -> tuple[Truth, np.ndarray]:
    """Interpolate each target between its first and last row. Also returns the id that each label stands for.

    The table comes from `read_tracks`. No target is carried across a time that it marks as empty.
    Velocity that the table lacks comes from the positions, and any further part of the state is zero.
    """
    names, space = model.motion.state_names, model.motion.dimensions
    if missing := [name for name in ("track", *names[:space]) if name not in table]:
        raise InputError(f"The truth needs a column '{missing[0]}'.")
    targets = table.dropna(subset=["x"]).groupby("track", sort=False)
    lives = []
    free_from: list[int] = []
    for _, rows in targets:
        when = rows["time"].to_numpy(np.float64)
        first, end = np.searchsorted(times, [when[0] - _SAME_TIME, when[-1] + _SAME_TIME])
        slot = next((slot for slot, start in enumerate(free_from) if start <= first), len(free_from))
        free_from[slot : slot + 1] = [end]
        states = [np.interp(times[first:end], when, _column(rows, column, names[:space])) for column in names]
        lives.append((slice(first, end), slot, np.transpose(states)))

    shape = (len(times), padded_size(len(free_from)))
    alive, label, state = np.zeros(shape, bool), np.zeros(shape, np.int32), np.ones((*shape, len(names)))
    for number, (span, slot, values) in enumerate(lives):
        alive[span, slot], label[span, slot], state[span, slot] = True, number, values
    is_empty = table["x"].isna().groupby(table["time"]).all()
    if is_empty.any():
        alive &= (np.interp(times, is_empty.index, is_empty.to_numpy(float)) < _SAME_TIME)[:, None]
    return Truth(alive, label, state), np.array(list(targets.groups))  # type: ignore[arg-type]


def _column(rows: pd.DataFrame, name: str, axes: tuple[str, ...]) -> Float[np.ndarray, " rows"]:
    if name in rows and rows[name].notna().all():
        return rows[name].to_numpy(np.float64)
    if name in axes:
        raise InputError(f"The truth has a blank '{name}' for track {rows['track'].iloc[0]}.")
    if name[0] == "v" and name[1:] in axes and len(rows) > 1:
        return np.gradient(rows[name[1:]].to_numpy(np.float64), rows["time"].to_numpy(np.float64))
    return np.zeros(len(rows))
