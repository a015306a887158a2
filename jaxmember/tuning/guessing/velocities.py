"""Rough numbers for a sensor that measures velocity, and rows that lack a value."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxmember.models.columns import Quantity
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.guessing.sensor_guess import Guess, guess_sensor, rounded

_MOST_ROWS = 2000
_AHEAD = 200
_FASTER = 1.5
"""The region leaves room for targets this many times as fast as any in the log."""


def guess_any_sensor(sensor: Sensor, scans: Scans, index: int, offset: Float[np.ndarray, "scans space"]) -> Guess:
    """`guess_sensor`, which itself needs whole rows and takes no velocities."""
    scan, slot = np.nonzero(scans.mask[:, index])
    time, rows = scans.time[scan], scans.measurements[scan, index, slot]
    is_velocity = np.array([column.quantity is Quantity.VELOCITY for column in sensor.measured])
    if not scans.has_blanks and not is_velocity.any():
        return guess_sensor(sensor, scans, index, offset)
    rows, measurements = _filled(time, rows), scans.measurements.copy()
    plain = np.delete(rows, np.flatnonzero(is_velocity), axis=1)
    measurements[scan, index, slot, : plain.shape[1]] = plain
    if not is_velocity.any():
        return guess_sensor(sensor, scans.replace(measurements=measurements), index, offset)

    region = {name: sensor.region[name] for name in np.array(sensor.columns)[~is_velocity].tolist()}
    placing = sensor.replace(region=region, noise_std=1.0, noise_columns=None)
    guess = guess_sensor(placing, scans.replace(measurements=measurements), index, offset)
    place, velocity = rows[:, : len(region)], rows[:, len(region) : len(sensor.columns)]
    axes = np.array([column.axis for column in sensor.measured if column.is_rate])
    errors, velocity_errors = _errors(time, place[:, axes], velocity, guess.period)
    noise = np.array(guess.sensor.noise_std)
    noise[axes] = np.minimum(noise[axes], errors)
    fastest = rounded(_FASTER * np.abs(velocity).max() + 5 * velocity_errors.max())
    whole = guess.sensor.replace(
        region=dict.fromkeys(sensor.columns, (-fastest, fastest)) | dict(guess.sensor.region),
        noise_std=np.concatenate([noise, velocity_errors]),
        noise_columns=sensor.noise_columns,
    )
    return guess._replace(sensor=whole, speed=float(np.sqrt(np.mean(velocity**2))))


def _filled(time: Float[np.ndarray, " rows"], rows: Float[np.ndarray, "rows z"]) -> Float[np.ndarray, "rows z"]:
    """Each blank takes the value of the row that is nearest in time and in the other columns."""
    blank, filled = np.isnan(rows), rows.copy()
    whole = np.column_stack([time, rows[:, ~blank.any(0)]])
    for column in np.flatnonzero(blank.any(0)):
        scaled, lacks = whole / (whole.std(0) + 1e-12), blank[:, column]
        filled[lacks, column] = rows[~lacks, column][KDTree(scaled[~lacks]).query(scaled[lacks])[1]]
    return filled


def _errors(
    time: Float[np.ndarray, " rows"],
    place: Float[np.ndarray, "rows axes"],
    velocity: Float[np.ndarray, "rows axes"],
    period: float,
) -> Float[np.ndarray, "2 axes"]:
    """Of position and of velocity, from how well each row's velocity leads to a row of the next look."""
    now = np.arange(min(len(time), _MOST_ROWS))[:, None]
    later = np.minimum(np.searchsorted(time, time[now], "right") + np.arange(_AHEAD), len(time) - 1)
    dt = (time[later] - time[now])[..., None]
    miss = place[later] - place[now] - (velocity[later] + velocity[now]) / 2 * dt
    change = velocity[later] - velocity[now]
    cost = np.where((dt > 0) & (dt < 1.5 * period), miss**2 + (change * period / 2) ** 2, np.inf).sum(-1)
    # The better half, which holds few misses and little clutter.
    best = np.argsort(cost.min(1))[: len(now) // 2 + 1]
    pairs = np.stack([miss, change])[:, best, cost.argmin(1)[best]]
    return np.maximum(
        np.sqrt(np.mean(pairs**2, axis=1)), [[np.ptp(place) / 1e5 + 1e-6], [np.ptp(velocity) / 1e4 + 1e-6]]
    )
