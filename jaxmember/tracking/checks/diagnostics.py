"""Signs, after a run, that the model does not describe the log."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from jaxmember.io.logs.clock import show_time
from jaxmember.models.birth import GaussianBirth
from jaxmember.models.columns import wrapped
from jaxmember.models.model import Model
from jaxmember.models.region import width_between
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.checks.sensor_faults import sensor_faults

# A detection may follow one from this many looks ago, and clutter does so with about this probability.
_LOOK_BACK = 3
_CHANCE_LINK = 0.15


def diagnose(
    model: Model,
    scans: Scans,
    unexplained: Bool[np.ndarray, "scans sensors detections"],
    cardinality: Int[np.ndarray, " scans"],
) -> Iterator[str]:
    """Messages for the user. Each test is set so that a right model almost never trips it."""
    scans = scans.replace(measurements=np.asarray(scans.measurements), mask=np.asarray(scans.mask))
    yield from _steps_too_long(model, scans)
    yield from _certain_births(model, scans)
    yield from sensor_faults(model, scans, unexplained)
    trail_found = model.detection_birth is not None
    for index, sensor in enumerate(model.sensors):
        looks = np.flatnonzero(np.asarray(scans.looked)[:, index])
        if not len(looks):
            yield f"Sensor '{sensor.name}' is in the model but has no scan in the log."
            continue
        look, slot = np.nonzero(scans.mask[looks, index])
        z = scans.measurements[looks[look], index, slot, : len(sensor.columns)]
        offset, width = _offset_from_centre(sensor, z)
        outside = (np.abs(offset) - width / 2 > 6 * _scatter(sensor)).any(1) & (not sensor.detects_beyond_region)
        if outside.any():
            yield (
                f"{outside.sum()} of the {len(z)} detections of sensor '{sensor.name}' lie well outside its region, "
                f"first at time {show_time(scans.time[looks[look[outside][0]]])}, and were taken for clutter. "
                "Widen the region, or check the units."
            )
        stray = unexplained[looks[look], index, slot] & ~outside
        # Among its echoes, not even a target's own detection is likely to be the one that it explains.
        echoes = (1 + sensor.echo_rate) * cardinality[looks].sum() if sensor.echo_rate else 0
        mapped = 2 * (sensor.false_detections - sensor.clutter_rate) * len(looks)
        counts = scans.mask[looks, index].sum(1)
        yield from _clutter_mismatch(model, sensor, counts, stray.sum() - echoes - mapped, scans.time, looks)
        if trail_found or sensor.echo_rate or mapped:  # echoes leave trails of their own
            continue
        end = _end_of_trail(sensor, look[stray], offset[stray] / width, width, len(looks))
        if end is not None:
            trail_found = True
            yield (
                f"Sensor '{sensor.name}' has persistent detections that no track explains, around time "
                f"{show_time(scans.time[looks[end]])}. A target may have appeared far from every Gaussian birth: "
                'add a birth of kind "detections".'
            )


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


def _offset_from_centre(sensor: Sensor, z: Float[np.ndarray, "n z"]) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.array([sensor.region[column] for column in sensor.columns]).T
    width = width_between(low, high, sensor.periods)
    return wrapped(np.nan_to_num(z - (low + width / 2)), sensor.periods), width


def _clutter_mismatch(
    model: Model,
    sensor: Sensor,
    counts: Int[np.ndarray, " looks"],
    unexplained: float,
    time: Float[np.ndarray, " scans"],
    looked: Int[np.ndarray, " looks"],
) -> Iterator[str]:
    rate, looks, detections = sensor.over_time("clutter_rate", time)[looked].mean(), len(counts), counts.sum()
    expected = rate * looks
    # Counts that are not Poisson can be far burstier.
    margin = 6 * np.sqrt(expected + 1) if sensor.clutter_count is None else 6 * (rate + 1) * np.sqrt(looks)
    born = model.detection_birth.highest("rate") * (np.ptp(time) + 1) if model.detection_birth else 0.0
    lead = f"Sensor '{sensor.name}' has clutter_rate {rate:g}, but its scans hold"
    if detections < min(expected / 2, expected - margin):
        advice = "So high a rate hides targets: lower it."
        if (counts == 1).mean() > 0.95:
            advice += " If the detections of one scan each have their own time, give the sensor a scan_window instead."
        elif sensor.period is not None and (counts == 0).mean() > 0.5:
            advice += " If the log has pauses, which the sensor's period fills with empty scans, split it instead."
        yield f"{lead} only {detections / looks:.3g} detections on average. {advice}"
    elif unexplained > 3 * (expected + born) + margin + looks / 2:
        yield f"{lead} {unexplained / looks:.3g} detections on average that no track explains. Raise the rate."


def _end_of_trail(
    sensor: Sensor,
    look: Int[np.ndarray, " n"],
    place: Float[np.ndarray, "n z"],
    width: np.ndarray,
    looks: int,
) -> int | None:
    """The first look that ends a chain of nearby detections too long to be chance. `place` is in a unit cube."""
    if len(look) < 2:
        return None
    weights = np.asarray(grid.weights) if (grid := sensor.map_as_grid("clutter_map")) else np.ones(1)
    crowding = max(len(look) / looks, 0.5) * weights.max() / weights.mean()
    reach = (_CHANCE_LINK / (_LOOK_BACK * crowding)) ** (1 / place.shape[1]) / 2
    if (reach * width < np.asarray(sensor.noise_std)).any():
        return None  # in clutter this dense a trail cannot be told from chance
    points = np.column_stack([place / reach, look / (_LOOK_BACK + 0.5)])
    earlier, later = KDTree(points).query_pairs(1.0, p=np.inf, output_type="ndarray").T
    follows = look[later] > look[earlier]
    earlier, later = earlier[follows], later[follows]
    # Links are not independent, as a chain can skip its own members. The doubled chance allows for that.
    links = int(np.ceil(np.log(1e-3 / len(look)) / np.log(2 * _CHANCE_LINK)))
    ends_chain = np.ones(len(look), bool)
    for _ in range(links):
        ends_chain = np.bincount(later[ends_chain[earlier]], minlength=len(look)) > 0
    return int(look[ends_chain].min()) if ends_chain.any() else None
