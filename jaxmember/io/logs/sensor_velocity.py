"""A moving sensor's velocity from its positions, which its Doppler needs."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxmember.errors import warn
from jaxmember.models.columns import Quantity
from jaxmember.models.sensor import Sensor

_WIDEST = 1.0  # seconds to either side, beyond which a turn costs more than noise does
_PAUSE = 10  # usual steps


def fill_velocity(
    pose: Float[np.ndarray, "scans 7"], time: Float[np.ndarray, " scans"], sensor: Sensor, name: str
) -> None:
    """In place, along the axes for which the log gives positions that change and no velocity."""
    if sensor.doppler_scale is None or (column := sensor.index_of(Quantity.RANGE_RATE)) is None:
        return
    noise = float(sensor.noise_std[column] / abs(sensor.doppler_scale))
    for axes in ([0, 1], [2]):
        placed, velocity = np.flatnonzero(~np.isnan(pose[:, axes[0]])), [axis + 3 for axis in axes]
        position = pose[placed[:, None], axes]
        if len(placed) > 1 and np.ptp(position, axis=0).any() and np.isnan(pose[:, velocity]).all():
            pose[placed[:, None], velocity], error = _differences(time[placed], position, noise / 3)
            if error > noise:
                warn(
                    f"{name}: the velocity of sensor '{sensor.name}' was taken from its positions, which leaves an "
                    f"error of about {error:.2g} m/s in its Doppler. Give "
                    f"{'sensor_vx and sensor_vy' if axes[0] == 0 else 'sensor_vz'}, or allow for it in noise_std."
                )


def _differences(
    time: Float[np.ndarray, " looks"], position: Float[np.ndarray, "looks axes"], tolerance: float
) -> tuple[Float[np.ndarray, "looks axes"], float]:
    """Central differences, just wide enough to bring the positions' jitter within the tolerance, and their error."""
    steps, look = np.diff(time), np.arange(len(time))
    usual = float(np.median(steps))
    pauses = steps > _PAUSE * usual
    # A third difference is free of steady acceleration, and has 20 times the variance of the jitter.
    third = np.diff(np.where(pauses[:, None], np.nan, np.diff(position, axis=0) / steps[:, None]), 2, axis=0)
    third = third[~np.isnan(third)]
    error = float(np.sqrt(np.mean(third**2) / 20 / 2)) if third.size else 0.0
    reach = int(np.clip(np.ceil(error / tolerance), 1, max(_WIDEST // usual, 1)))
    stretch = np.cumsum(np.r_[False, pauses])
    before = np.maximum(look - reach, np.searchsorted(stretch, stretch, "left"))
    after = np.minimum(look + reach, np.searchsorted(stretch, stretch, "right") - 1)
    alone = before == after
    before, after = np.maximum(before - alone, 0), np.minimum(after + alone, look[-1])
    return (position[after] - position[before]) / (time[after] - time[before])[:, None], error / reach
