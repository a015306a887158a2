"""A starting model from a log alone: near enough for `tune` to do the rest."""

from __future__ import annotations

from typing import NamedTuple, Unpack

import numpy as np
from jaxtyping import Bool, Float

from jaxmember.errors import InputError, warn
from jaxmember.io.opening import LogSource
from jaxmember.io.survey import Positions, survey
from jaxmember.io.tables.reading import Reading
from jaxmember.models.birth import DetectionBirth
from jaxmember.models.model import Model
from jaxmember.models.motion import ConstantVelocity
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tuning.persistence import persistence

_DETECTION_PROBABILITY = 0.7
_LIFE = 100
"""How many looks of the slowest sensor a target is taken to last."""
_SPEED = 5.0
_REACH = 1000.0
_ENOUGH_LOOKS = 20
_EXTREMES = {"range": (0, np.inf), "elevation": (-np.pi / 2, np.pi / 2)}


class _Guess(NamedTuple):
    sensor: Sensor
    period: float
    targets: float
    """The mean number in view."""
    speed: float | None
    """Along one axis, as a root mean square."""


def guess_model(
    source: LogSource,
    *,
    positions: Positions | None = None,
    compass: bool = False,
    scan_window: float | None = None,
    **reading: Unpack[Reading],
) -> Model:
    """Sensors, kinds, regions and rough rates from a file of detections.

    Args:
        positions: Where sensors stand, by name, if the log does not say.
        compass: Whether bearings run clockwise from north.
        scan_window: Every sensor's, for a log that stamps each detection by itself.
        reading: The options of `read_detections`.
    """
    outline, scans = survey(source, positions or {}, compass, scan_window, **reading)
    if len(scans) < 3 or not scans.mask.any():
        raise InputError("A model cannot be guessed from so little. The log needs detections at three or more times.")
    guesses = [
        _guess_sensor(s, scans, index) for index, s in enumerate(outline.sensors) if scans.looked[:, index].any()
    ]
    sensors, dimensions = [guess.sensor for guess in guesses], outline.motion.dimensions

    life = _LIFE * max(guess.period for guess in guesses)
    speeds = [guess.speed for guess in guesses if guess.speed]
    speed = float(np.median(speeds)) if speeds else _SPEED
    motion = ConstantVelocity(
        acceleration_std=_rounded(speed / np.sqrt(life)),
        survival_probability=max(1 - _rounded(-np.expm1(-1 / life)), 0.01),
        dimensions=dimensions,
    )
    targets = max(*(guess.targets for guess in guesses), 1.0)
    birth = DetectionBirth(rate=_rounded(targets * (1 / life + 1 / np.ptp(scans.time))), velocity_std=_rounded(speed))
    if not any(birth.can_use(sensor, dimensions) for sensor in sensors):
        reach = _reach(sensors, scans)
        birth = birth.replace(range=(_rounded(reach / 20), _rounded(reach)))
        warn(f"No sensor measures distance, so births were put within {_rounded(reach):g} m. Check the birth's range.")
    return Model(motion=motion, sensors=sensors, births=[birth], crs=outline.crs)


def _guess_sensor(sensor: Sensor, scans: Scans, index: int) -> _Guess:
    looked = scans.looked[:, index]
    measured, mask = scans.measurements[looked, index, :, : len(sensor.columns)], scans.mask[looked, index]
    gaps = np.diff(scans.time[looked]) if looked.sum() > 1 else np.diff(scans.time)
    period = float(np.median(gaps))
    if not mask.any():
        return _Guess(sensor.replace(detection_probability=0.01), period, 0.0, None)

    circular = np.isin(sensor.columns, sensor.angle_columns)
    if mask.sum(1).max() == 1 and mask.sum() >= _ENOUGH_LOOKS:
        off_beat = np.abs(gaps / period - np.maximum(np.round(gaps / period), 1))
        if np.quantile(off_beat, 0.75) > 0.25:
            warn(
                f"Sensor '{sensor.name}' has one detection at a time, at uneven times. If its scans hold several, "
                "each with its own time, the guess is wrong: give scan_window (--scan-window), a little under the "
                "seconds from one scan to the next."
            )
        elif mask.sum() > 0.5 * np.round(np.minimum(gaps / period, 10)).sum():  # clutter would often come in twos
            return _guess_from_one_target(sensor, scans.time[looked], measured[:, 0], mask[:, 0], period)

    bounds = [_sector(z) if wraps else _interval(z) for z, wraps in zip(measured[mask].T, circular, strict=True)]
    low, high = np.transpose(bounds)
    width = high - low
    place = np.where(circular, (measured - low) % (2 * np.pi), measured - low) / width
    found = persistence(
        [z[real] for z, real in zip(place, mask, strict=True)], np.where(circular, 2 * np.pi / width, np.inf)
    )
    if found is None:
        warn(f"No target stands out in the detections of sensor '{sensor.name}', so its noise_std is a blind guess.")
    share, noise = (found.share, found.noise * width) if found else (0.1, width / 100)
    drift = dict(zip(sensor.columns, found.drift * width, strict=True)) if found else {}
    lengths = [drift[column] for column in ("x", "y", "range") if column in drift]

    # A detection recurs if a target made it and is detected again.
    detection_probability = max(_DETECTION_PROBABILITY, min(round(share, 2), 0.95))
    from_targets, count = min(share / detection_probability, 0.95), mask.sum(1).mean()
    regular = _regular_period(gaps) if mask.any(1).all() else None
    sensor = sensor.replace(
        region=dict(zip(sensor.columns, bounds, strict=True)),
        noise_std=_rounded_noise(sensor, noise),
        detection_probability=detection_probability,
        clutter_rate=_rounded(count * (1 - from_targets)),
        period=regular,
    )
    speed = float(np.sqrt(np.mean(np.square(lengths)))) / period if lengths else None
    return _Guess(sensor, regular or period, count * from_targets / detection_probability, speed)


def _guess_from_one_target(
    sensor: Sensor,
    time: Float[np.ndarray, " looks"],
    measured: Float[np.ndarray, "looks z"],
    seen: Bool[np.ndarray, " looks"],
    period: float,
) -> _Guess:
    """With no clutter to show the region, the target's own scatter would pass for clutter."""
    regular = _regular_period(np.diff(time)) if seen.all() else None
    circular, time, measured = np.isin(sensor.columns, sensor.angle_columns), time[seen, None], measured[seen]
    path = np.where(circular, np.unwrap(measured, axis=0), measured)
    # How far each point lies from the line between its neighbours.
    share = (time[1:-1] - time[:-2]) / (time[2:] - time[:-2])
    bend = (path[1:-1] - (1 - share) * path[:-2] - share * path[2:]) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    noise = np.maximum(1.48 * np.median(np.abs(bend), axis=0), np.maximum(np.ptp(path, axis=0) / 1e4, 1e-4))
    region = {}
    for column, z, std, wraps in zip(sensor.columns, path.T, noise, circular, strict=True):
        low, high = (-np.pi, np.pi) if wraps else _interval(np.array([z.min() - 30 * std, z.max() + 30 * std]))
        least, most = _EXTREMES.get(column, (low, high))
        region[column] = max(low, least), min(high, most)
    lag = min(10, len(path) // 2)
    rates = ((path[lag:] - path[:-lag]) / (time[lag:] - time[:-lag]))[:, np.isin(sensor.columns, ("x", "y", "range"))]
    sensor = sensor.replace(
        region=region,
        noise_std=_rounded_noise(sensor, noise),
        detection_probability=_DETECTION_PROBABILITY,
        clutter_rate=0.05,
        period=regular,
    )
    return _Guess(sensor, regular or period, 1.0, float(np.sqrt(np.mean(rates**2))) if rates.size else None)


def _rounded_noise(sensor: Sensor, noise: Float[np.ndarray, " z"]) -> list[float]:
    file_unit = np.where(np.isin(sensor.columns, ("bearing", "elevation")), sensor.file_angles.scale, 1.0)
    return [_rounded(std / unit) * unit for std, unit in zip(noise, file_unit, strict=True)]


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


def _reach(sensors: list[Sensor], scans: Scans) -> float:
    """Bearings fix a position out to a few times the distance between the places they were taken from."""
    places = [sensor.position[:2] for sensor in sensors if sensor.position is not None]
    if scans.pose is not None and scans.pose_given is not None:
        places += list(scans.pose[scans.pose_given[..., 0], :2])
    baseline = float(np.hypot(*np.ptp(places, axis=0)))
    return 2 * baseline or _REACH


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
