"""One sensor's rough numbers, from its own detections and without a tracker."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmember.errors import warn
from jaxmember.io.logs.assembly import is_carried
from jaxmember.models.columns import Quantity
from jaxmember.models.grid import Grid
from jaxmember.models.parts.own_clocks import OwnClocks
from jaxmember.models.parts.scores import Scores
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.guessing.mark_guess import with_guessed_marks
from jaxmember.tuning.guessing.persistence import persistence
from jaxmember.tuning.guessing.reports import are_events, follow_reports

_DETECTION_PROBABILITY = 0.7
_ENOUGH_LOOKS = 20
_SCORE_BINS = 8
_RATES = 4
_MAP_CELLS = 16


class Guess(NamedTuple):
    sensor: Sensor
    period: float
    """The typical seconds between two chances to detect one target."""
    targets: float
    """The mean number in view."""
    speed: float | None
    """Along one axis, as a root mean square."""
    rates: Float[np.ndarray, " z"] | None = None
    """The same for each column, in its own unit."""
    distances: Float[np.ndarray, " 3"] | None = None
    """Of near, typical and far targets, if it measures none and other sensors or a plane tell."""


def guess_sensor(sensor: Sensor, scans: Scans, index: int, offset: Float[np.ndarray, "scans space"]) -> Guess:
    """`offset` is how far all targets had been shifted by each scan."""
    looked = scans.looked[:, index]
    measured, mask = scans.measurements[looked, index, :, : len(sensor.columns)], scans.mask[looked, index]
    gaps = np.diff(scans.time[looked]) if looked.sum() > 1 else np.diff(scans.time)
    period = float(np.median(gaps))
    if not mask.any():
        if sensor.index_of(Quantity.TIME_DIFFERENCE) is not None:  # a second would be far too long
            sensor = sensor.replace(noise_std=1 / sensor.metres_per_unit(1.0))
        return Guess(sensor.replace(detection_probability=0.01), period, 0.0, None)

    sensor = with_guessed_marks(sensor, scans.measurements[looked, index], mask, period)
    if sensor.scores:
        sensor = sensor.replace(scores=_guess_scores(scans.measurements[looked, index, :, len(sensor.columns)][mask]))
    if sensor.world_columns and are_events(scans.time[looked], measured, mask):
        return _guess_from_reports(sensor, scans.time[looked][mask.nonzero()[0]], measured[mask])

    circular = sensor.periods > 0
    if mask.sum(1).max() == 1 and mask.sum() >= 4:
        off_beat = np.abs(gaps / period - np.maximum(np.round(gaps / period), 1))
        if np.quantile(off_beat, 0.75) > 0.25 and mask.sum() >= _ENOUGH_LOOKS:
            warn(
                f"Sensor '{sensor.name}' has one detection at a time, at uneven times. If its scans hold several, "
                "each with its own time, the guess is wrong: give scan_window (--scan-window), a little under the "
                "seconds from one scan to the next."
            )
        elif mask.sum() > 0.5 * np.round(np.minimum(gaps / period, 10)).sum():  # clutter would often come in twos
            return _guess_from_one_target(sensor, scans.time[looked], measured[:, 0], mask[:, 0], period)

    bounds = [_sector(z) if wraps else _interval(z) for z, wraps in zip(measured[mask].T, circular, strict=True)]
    bounds = _with_known_bounds(sensor, bounds)
    low, high = np.transpose(bounds)
    width = high - low
    place = np.where(circular, (measured - low) % (2 * np.pi), measured - low) / width
    for axis, column in sensor.world_axes.items() if offset.any() else ():
        place[..., column] -= offset[looked, axis, None] / width[column]
    found = persistence(
        [z[real] for z, real in zip(place, mask, strict=True)], np.where(circular, 2 * np.pi / width, np.inf)
    )
    if found is None:
        warn(f"No target stands out in the detections of sensor '{sensor.name}', so its noise_std is a blind guess.")
    share, noise = (found.share, found.noise * width) if found else (0.1, width / 100)
    lengths = list((found.drift * width)[_level_lengths(sensor)]) if found else []

    # A detection recurs if a target made it and is detected again.
    detection_probability = float(np.clip(round(found.again, 2), 0.3, 0.95)) if found else _DETECTION_PROBABILITY
    from_targets, count = min(share / detection_probability, 0.95), mask.sum(1).mean()
    regular = _regular_period(gaps) if mask.any(1).all() else None
    if regular and is_carried(sensor) and gaps.sum() > 1.25 * regular * len(gaps):
        regular = None  # where it pointed in so many unlogged scans cannot be made up
    sensor = sensor.replace(
        region=dict(zip(sensor.columns, bounds, strict=True)),
        noise_std=rounded_noise(sensor, noise),
        detection_probability=detection_probability,
        clutter_rate=rounded(count * (1 - from_targets)),
        period=regular,
    )
    speed = float(np.sqrt(np.mean(np.square(lengths)))) / period if lengths else None
    rates = found.drift * width / period if found else None
    return Guess(sensor, regular or period, count * from_targets / detection_probability, speed, rates)


def _guess_from_one_target(
    sensor: Sensor,
    time: Float[np.ndarray, " looks"],
    measured: Float[np.ndarray, "looks z"],
    seen: Bool[np.ndarray, " looks"],
    period: float,
) -> Guess:
    """With no clutter to show the region, the target's own scatter would pass for clutter."""
    regular = _regular_period(np.diff(time)) if seen.all() else None
    circular, time, measured = sensor.periods > 0, time[seen, None], measured[seen]
    path = np.where(circular, np.unwrap(measured, axis=0), measured)
    # How far each point lies from the line between its neighbours.
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    bend = (path[1:-1] - (1 - share) * path[:-2] - share * path[2:]) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    least = 1e-4 / np.maximum(sensor.metres_per_unit(1.0), 1)
    noise = np.maximum(1.48 * np.median(np.abs(bend), axis=0), np.maximum(np.ptp(path, axis=0) / 1e4, least))
    region = {}
    for column, z, std, wraps in zip(sensor.measured, path.T, noise, circular, strict=True):
        low, high = (-np.pi, np.pi) if wraps else _interval(np.array([z.min() - 30 * std, z.max() + 30 * std]))
        region[column.name] = max(low, column.limits[0]), min(high, column.limits[1])
    lag = min(10, len(path) // 2)
    rates = np.sqrt(np.mean(((path[lag:] - path[:-lag]) / (time[lag:] - time[:-lag])) ** 2, axis=0))
    speeds = rates[_level_lengths(sensor)]
    sensor = sensor.replace(
        region=dict(zip(region, _with_known_bounds(sensor, list(region.values())), strict=True)),
        noise_std=rounded_noise(sensor, noise),
        detection_probability=_DETECTION_PROBABILITY,
        clutter_rate=0.05,
        period=regular,
    )
    return Guess(sensor, regular or period, 1.0, float(np.sqrt(np.mean(speeds**2))) if speeds.size else None, rates)


def _guess_from_reports(sensor: Sensor, time: Float[np.ndarray, " rows"], place: Float[np.ndarray, "rows z"]) -> Guess:
    found = follow_reports(time, place)
    slowest, fastest = np.quantile(found.gaps, [0.99, 0.2]) ** -1.0
    margin = np.ptp(place, axis=0) / 50 + 10 * found.noise
    bounds = [_interval(np.array([z.min() - m, z.max() + m])) for z, m in zip(place.T, margin, strict=True)]
    # Next to no report is false, so they show where targets gather. With births spread evenly, one fast track
    # would be the likelier account of a harbour full of ships.
    counts = np.histogramdd(place[:, :2], _MAP_CELLS, bounds[:2])[0]
    sensor = sensor.replace(
        region=dict(zip(sensor.columns, bounds, strict=True)),
        birth_map=Grid(over=sensor.columns[:2], weights=1 + np.round(4 * counts / counts.mean())),
        noise_std=rounded_noise(sensor, found.noise),
        detection_probability=1.0,
        clutter_rate=rounded(1 / np.ptp(time)),
        own_clocks=OwnClocks(
            rates=list(map(rounded, np.geomspace(min(slowest, fastest / 4), fastest, _RATES))),
            change_rate=rounded(slowest / 10),
        ),
    )
    return Guess(sensor, float(found.gaps.mean()), found.targets, found.speed)


def _guess_scores(scores: Float[np.ndarray, " rows"]) -> Scores:
    """All that is assumed is that higher scores speak for a target."""
    low, high = _interval(np.clip(scores, *np.quantile(scores, [0.002, 0.998])))
    counts = 1 + np.histogram(np.clip(scores, low, high), _SCORE_BINS, (low, high))[0]
    real = np.linspace(0.05, 0.95, _SCORE_BINS)
    target, clutter = (list(map(rounded, w / w.sum())) for w in (counts * real**2, np.sqrt(counts) * (1 - real) ** 2))
    return Scores(range=(low, high), target=target, clutter=clutter)


def rounded_noise(sensor: Sensor, noise: Float[np.ndarray, " z"]) -> list[float]:
    file_unit = [sensor.file_angles.factor(column.unit, is_signed=False) for column in sensor.measured]
    return [rounded(std / unit) * unit for std, unit in zip(noise, file_unit, strict=True)]


def _with_known_bounds(sensor: Sensor, bounds: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """A camera sees its whole image, wherever its detections lie."""
    pairs = zip(sensor.measured, bounds, strict=True)
    return [tuple(sensor.region[c.name]) if c.quantity is Quantity.PIXEL else pair for c, pair in pairs]


def _level_lengths(sensor: Sensor) -> list[bool]:
    return [column.is_level_length for column in sensor.measured]


def _interval(values: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """Round bounds just outside the values."""
    step = 10 ** (np.floor(np.log10(np.ptp(values) or 100.0)) - 2)
    low, high = np.floor(values.min() / step), np.floor(values.max() / step) + 1
    return float(f"{low * step:.15g}"), float(f"{high * step:.15g}")


def _sector(angles: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """All but the widest gap, in whole degrees, unless chance could have left that gap in a full circle."""
    angles = np.sort(angles)
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    independent = max(len(angles) / 5, 1)  # a target's detections lie together
    chance_gap = 2 * np.pi * (np.log(independent) + 7) / independent
    if gaps.max() < np.clip(chance_gap, np.radians(3), max(np.pi / 2, chance_gap / 4)):
        return -np.pi, np.pi
    low = np.degrees(angles[(gaps.argmax() + 1) % len(angles)])
    return np.radians(np.floor(low)), np.radians(np.floor(low + 360 - np.degrees(gaps.max())) + 1)


def _regular_period(gaps: Float[np.ndarray, " looks"]) -> float | None:
    """The period, if the gaps are whole multiples of one and so suggest that empty scans were left out."""
    shortest = np.quantile(gaps, 0.1)
    multiple = np.round(gaps / shortest)
    if (multiple == 1).mean() < 0.3 or multiple.max() == 1 or np.abs(gaps / shortest - multiple).mean() > 0.05:
        return None
    # A pause longer than any run of misses is a sensor that was switched off.
    return float(f"{gaps.sum() / multiple.sum():.4g}") if multiple.max() <= max(30, len(gaps) / 2) else None


def rounded(value: float) -> float:
    return float(f"{value:.2g}")
