"""Signs, after a run, that the model does not describe the log."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmember.io.logs.clock import show_time
from jaxmember.models.birth import GaussianBirth
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.checks.innovations import offset_from_centre
from jaxmember.tracking.checks.run import Run
from jaxmember.tracking.checks.sensor_faults import sensor_faults


class Detections(NamedTuple):
    """One sensor's, in order of time."""

    looks: Int[np.ndarray, " looks"]
    """The scans in which it looked."""
    look: Int[np.ndarray, " rows"]
    slot: Int[np.ndarray, " rows"]
    place: Float[np.ndarray, "rows z"]
    """From the region's centre, in units of its `width`."""
    width: Float[np.ndarray, " z"]
    outside: Bool[np.ndarray, " rows"]
    inside: Bool[np.ndarray, " rows"]
    """And with no blank."""
    unexplained: Bool[np.ndarray, " rows"]


def detections_of(run: Run, index: int) -> Detections:
    scans, sensor = run.scans, run.model.sensors[index]
    looks = np.flatnonzero(scans.looked[:, index])
    look, slot = np.nonzero(scans.mask[looks, index])
    z = scans.measurements[looks[look], index, slot, : len(sensor.columns)]
    offset, width = offset_from_centre(sensor, z)
    outside = (np.abs(offset) - width / 2 > 6 * _scatter(sensor)).any(1) & (not sensor.detects_beyond_region)
    inside, unexplained = ~outside & ~np.isnan(z).any(1), run.unexplained[looks[look], index, slot]
    return Detections(looks, look, slot, offset / width, width, outside, inside, unexplained)


def diagnose(run: Run) -> Iterator[str]:
    """Plain mistakes. Each test is set so that a right model almost never trips it."""
    model, scans = run.model, run.scans
    yield from _steps_too_long(model, scans)
    yield from _certain_births(model, scans)
    yield from sensor_faults(model, scans, run.unexplained)
    for index, sensor in enumerate(model.sensors):
        seen = detections_of(run, index)
        if not len(seen.looks):
            yield f"Sensor '{sensor.name}' is in the model but has no scan in the log."
            continue
        if seen.outside.any():
            yield (
                f"{seen.outside.sum()} of the {len(seen.look)} detections of sensor '{sensor.name}' lie well outside "
                f"its region, first at time {show_time(scans.time[seen.looks[seen.look[seen.outside][0]]])}, and were "
                "taken for clutter. Widen the region, or check the units."
            )
        yield from _too_little_clutter(run, sensor, seen)


def _steps_too_long(model: Model, scans: Scans) -> Iterator[str]:
    if len(scans) < 5:
        return
    step, survival = float(np.median(scans.dt[1:])), float(model.motion.survival_probability)
    if survival**step < 0.05:
        yield (
            f"Scans are {step:.3g} s apart, and with survival_probability {survival:g} a second hardly a target "
            "lasts so long. Raise it or, if the times are not seconds, give time_unit (--time-unit ms)."
        )


def _certain_births(model: Model, scans: Scans) -> Iterator[str]:
    for number, birth in enumerate(model.births, start=1):
        if isinstance(birth, GaussianBirth) and birth.existence >= 0.9 and len(scans) > 1:
            yield (
                f"Birth {number} has existence {float(birth.existence):g}, which adds a new target there about every "
                "second. For one target that is known at the start, head its table [[initial]] and remove its kind."
            )


def _scatter(sensor: Sensor) -> Float[np.ndarray, " z"]:
    """About a target, of its own detections or of its echoes."""
    size = sensor.many_returns.size if sensor.many_returns else sensor.extent_std or 0
    extent = float(size) * np.array([column.is_length for column in sensor.measured])
    return np.hypot(sensor.noise_std, extent) * (max(float(sensor.echo_spread), 1) if sensor.echo_rate else 1)


def _clutter(run: Run, sensor: Sensor, seen: Detections) -> tuple[float, float]:
    """The mean rate, and how far the count over all looks may stray by chance."""
    rate, looks = sensor.over_time("clutter_rate", run.scans.time)[seen.looks].mean(), len(seen.looks)
    # Counts that are not Poisson can be far burstier.
    return rate, 6 * np.sqrt(rate * looks + 1) if sensor.clutter_count is None else 6 * (rate + 1) * np.sqrt(looks)


def _too_little_clutter(run: Run, sensor: Sensor, seen: Detections) -> Iterator[str]:
    (rate, margin), counts = _clutter(run, sensor, seen), np.bincount(seen.look, minlength=len(seen.looks))
    if counts.sum() < min(rate * len(counts) / 2, rate * len(counts) - margin):
        advice = "So high a rate hides targets: lower it."
        if (counts == 1).mean() > 0.95:
            advice += " If the detections of one scan each have their own time, give the sensor a scan_window instead."
        elif sensor.period is not None and (counts == 0).mean() > 0.5:
            advice += " If the log has pauses, which the sensor's period fills with empty scans, split it instead."
        yield (
            f"Sensor '{sensor.name}' has clutter_rate {rate:g}, but its scans hold only {counts.mean():.3g} "
            f"detections on average. {advice}"
        )


def excess_clutter(run: Run, sensor: Sensor, seen: Detections) -> Iterator[str]:
    (rate, margin), looks, birth = _clutter(run, sensor, seen), len(seen.looks), run.model.detection_birth
    # Among its echoes, not even a target's own detection is likely to be the one that it explains.
    echoes = (1 + sensor.echo_rate) * run.tracks.cardinality[seen.looks].sum() if sensor.echo_rate else 0
    mapped = 2 * (sensor.false_detections - sensor.clutter_rate) * looks
    unexplained = (seen.unexplained & ~seen.outside).sum() - echoes - mapped
    born = birth.highest("rate") * (np.ptp(run.scans.time) + 1) if birth else 0.0
    if unexplained > 3 * (rate * looks + born) + margin + looks / 2:
        yield (
            f"Sensor '{sensor.name}' has clutter_rate {rate:g}, but its scans hold {unexplained / looks:.3g} "
            "detections on average that no track explains. Raise the rate if they are false. If they are targets, "
            "allow for more noise or faster motion."
        )
