"""Faults that a sensor's detections show by themselves, whatever tracks came of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxmember.models.columns import Quantity
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor

Rows = Float[np.ndarray, "detections values"]

_MOST = 20_000
"""Detections that are compared with each other. In a longer log, the first stand for all."""
_LAGS = (1, 4, 16)
"""In looks. The noisier the range, the longer its change takes to show."""
_STEPS = 3
_THINNEST = 1500
"""The longest that a belief can be, in multiples of its width, before float32 loses the width."""


def sensor_faults(
    model: Model, scans: Scans, unexplained: Bool[np.ndarray, "scans sensors detections"]
) -> Iterator[str]:
    """For a model and scans that were moved to the origin."""
    for index, sensor in enumerate(model.sensors):
        looks = np.flatnonzero(np.asarray(scans.looked)[:, index])
        look, slot = np.nonzero(scans.mask[looks, index] & ~np.isnan(scans.measurements[looks, index]).any(-1))
        if not len(look) or not sensor.relocatable:
            continue
        rows = scans.measurements[looks[look], index, slot]
        if model.can_relocate:  # otherwise `recenter` has warned
            yield from lost_precision(sensor, rows, _distance_from_origin(sensor, scans, index))
        rows, look, slot = rows[:_MOST], look[:_MOST], slot[:_MOST]
        if None not in (sensor.index_of(Quantity.DISTANCE), sensor.index_of(Quantity.RANGE_RATE)):
            yield from _doppler_against_range(sensor, rows, look, np.asarray(scans.time)[looks])
        if not (sensor.echo_rate or sensor.gathers) and sensor.fixes(model.motion.dimensions) == "position":
            yield from _duplicates(sensor, rows, look, ~unexplained[looks[look], index, slot])


def lost_precision(sensor: Sensor, rows: Rows, own_distance: float = 0.0) -> Iterator[str]:
    if jax.dtypes.canonicalize_dtype(float) != np.float32:
        return
    std = _noise(sensor, rows, 0.25)
    if not (lengths := [place for place, column in enumerate(sensor.measured) if column.is_length]):
        return
    finest, reach = std[lengths].min(), np.quantile(np.abs(rows[:, lengths]).max(1), 0.9)
    across = reach * std[[column.is_angle for column in sensor.measured]].max(initial=0)
    step = float(np.spacing(np.float32(max(reach, own_distance))))
    if step > finest / 2:
        cause = f"at a distance of {max(reach, own_distance):,.0f}, float32 takes steps of {step:.2g}"
    elif across > _THINNEST * finest:
        cause = f"float32 cannot hold that beside a spread of {across:,.0f} across the beam"
    else:
        return
    yield (
        f"Sensor '{sensor.name}' has a noise of {finest:.2g}, but {cause}. Its tracks err more than their spreads "
        "say. Use --float64, or in Python jax.config.update('jax_enable_x64', True)."
    )


def _distance_from_origin(sensor: Sensor, scans: Scans, index: int) -> float:
    if sensor.world_columns:
        return 0.0
    own = 0.0 if sensor.position is None else float(np.abs(sensor.position).max())
    if scans.pose is None or scans.pose_given is None:
        return own
    return float(np.abs(np.where(scans.pose_given, scans.pose, 0)[:, index, :3]).max(initial=own))


def _noise(sensor: Sensor, rows: Rows, quantile: float) -> Float[np.ndarray, " z"]:
    """The model's, or a quantile of what the detections state."""
    std = np.array(sensor.noise_std, float)
    for name in sensor.noise_columns or ():
        place, stated = sensor.columns.index(name.removesuffix("_std")), rows[:, sensor.row_columns.index(name)]
        std[place] = np.quantile(np.where(stated > 0, stated, std[place]), quantile)
    return std


def _duplicates(
    sensor: Sensor, rows: Rows, look: Int[np.ndarray, " detections"], explained: Bool[np.ndarray, " detections"]
) -> Iterator[str]:
    """Tracked detections that have another within the noise, far more often than a little farther off."""
    size, noise = len(sensor.columns), _noise(sensor, rows, 0.5) / float(sensor.error_margin or 1)
    points = np.column_stack([rows[:, :size] / (noise * 2 * size**0.5), 10.0 * look])
    tree = KDTree(points)

    def neighbours(radius: float) -> Int[np.ndarray, " explained"]:
        return tree.query_ball_point(points[explained], radius, return_length=True) - 1

    twins = np.count_nonzero(near := neighbours(1))
    if twins < max(20, len(near) / 5):  # as in most logs, which are spared the wider searches
        return
    if twins >= 10 * (neighbours(3) - neighbours(2)).sum() / (3**size - 2**size):
        yield (
            f"{twins / len(near):.0%} of the tracked detections of sensor '{sensor.name}' have a twin in their scan, "
            "closer than its noise can tell apart, and each twin may feed a track of its own. If one target gives "
            "several detections, give the sensor an echo_rate: the mean number of further ones, such as 1. "
            "If it gives a cloud of them, give the sensor many_returns."
        )


def _doppler_against_range(
    sensor: Sensor, rows: Rows, look: Int[np.ndarray, " detections"], time: Float[np.ndarray, " looks"]
) -> Iterator[str]:
    """Which reading of a detection's Doppler leads on to later detections, where the model's does not."""
    (place, width), folds = _doppler_column(sensor), sensor.doppler_folds or 0
    doppler = rows[:, place] - sensor.bias[place]
    allowed = doppler + width * np.arange(-folds, folds + 1)[:, None]
    beyond = np.array([-folds - 2, -folds - 1, folds + 1, folds + 2])[:, None]
    lead = f"The doppler of sensor '{sensor.name}' disagrees with the change in range of"

    def stands_out(count: int, by_chance: int) -> bool:
        return count >= max(10, len(rows) / 200, 2 * by_chance + 5 * by_chance**0.5)

    for lag in (lag for lag in _LAGS if len(time) >= _STEPS * lag + 10):
        leads_on = _follower(sensor, rows, look, time, lag)
        right, turned = leads_on(allowed), leads_on(-allowed)
        count, by_chance = (
            (leads_on(doppler + width * shifts) & ~right).sum() for shifts in (beyond, beyond + np.sign(beyond) / 2)
        )
        if (flipped := (turned & ~right).sum()) >= count and stands_out(flipped, (right & ~turned).sum()):
            yield (
                f"{lead} {flipped:,} detections, and agrees if its sign is turned. "
                "It must be positive for a target that recedes."
            )
            return
        if stands_out(count, by_chance):
            mend = "Raise its doppler_folds" if folds else "Give the sensor doppler_folds = 2"
            yield f"{lead} {count:,} detections by whole widths of its region, so it seems to fold. {mend}."
            return


def _doppler_column(sensor: Sensor) -> tuple[int, float]:
    """Its place, and the width of its region."""
    place = sensor.index_of(Quantity.RANGE_RATE)
    assert place is not None
    return place, float(np.ptp(sensor.region[sensor.columns[place]]))


def _follower(
    sensor: Sensor, rows: Rows, look: Int[np.ndarray, " detections"], time: Float[np.ndarray, " looks"], lag: int
) -> Callable[[Float[np.ndarray, "rates detections"]], Bool[np.ndarray, " detections"]]:
    """Tells whether a like detection lies where one of the range rates leads, after each of a few lags."""
    # Without a bearing, one of zero stands in for it.
    places = [sensor.index_of(one) for one in (Quantity.DISTANCE, Quantity.AZIMUTH, Quantity.RANGE_RATE)]
    distance, bearing, doppler = (np.zeros(len(rows)) if place is None else rows[:, place] for place in places)
    reach = 4 * np.array([1.0 if place is None else _noise(sensor, rows, 0.75)[place] for place in places])
    width, seconds = _doppler_column(sensor)[1], lag * np.median(np.diff(time))
    # Targets also accelerate, and move across the beam.
    reach += [(reach[2] + width / 50) * seconds, width * seconds / max(np.median(distance), 1e-3), width / 50]
    later = look + lag * np.arange(1, _STEPS + 1)[:, None]
    elapsed = time.take(later, mode="clip") - time[look]

    def points(distance: np.ndarray, look: np.ndarray) -> np.ndarray:
        values = np.broadcast_arrays(distance, np.cos(bearing), np.sin(bearing), doppler, look)
        return np.stack(values, axis=-1) / [*reach[[0, 1, 1, 2]], 0.5]

    tree = KDTree(points(distance, look))

    def leads_on(rates: Float[np.ndarray, "rates detections"]) -> Bool[np.ndarray, " detections"]:
        gaps, _ = tree.query(points(distance + rates[:, None] * elapsed, later), p=np.inf, distance_upper_bound=1)
        return np.asarray(gaps).max(1).min(0) < np.inf

    return leads_on
