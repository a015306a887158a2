"""The check of fit: what a model fails to describe in a log, told from the tracks that it gives."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.sensor import Sensor
from jaxmember.tracking.checks.diagnostics import diagnose
from jaxmember.tracking.checks.failures import silent_sensors, tracks_break_together, unshared_tracks
from jaxmember.tracking.checks.innovations import Innovations
from jaxmember.tracking.checks.run import Run
from jaxmember.tracking.checks.untracked import clumps, taken_for_steady_clutter, untracked_detections, withheld_tracks
from jaxmember.tracking.result import Tracks

CHECKS = (
    silent_sensors,
    tracks_break_together,
    clumps,
    diagnose,
    unshared_tracks,
    withheld_tracks,
    untracked_detections,
)
"""Causes before their effects. Only the first that finds something speaks, and the innovations come after them all."""
LIMITS = {"size": (0.5, 1.4), "mean": (-0.35, 0.35), "persistence": (-1.0, 0.2)}
"""Beyond these a fault is large enough to matter. It must also be too large for chance."""
_SIGNIFICANT = 5.0
"""In standard errors, as many sensors and columns are checked."""
_FEWEST = 50
_NEAR = 5
"""In looks: how soon after one track's end another must begin, and how far it could have moved."""


class Breaks(NamedTuple):
    ends: int
    """Tracks that end before the log does."""
    handed_over: int
    """Those of them that end just where and when another begins."""
    by_chance: float
    """How many do so if the beginnings are shifted in time."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FitCheck:
    """How well a model describes a log, judged by its own tracks."""

    innovations: pd.DataFrame
    """By sensor and column: the `count` of innovations, their `size` and `mean` in the standard deviations that the
    model expects, and their `persistence`, which is the correlation of each with its track's next. A right model
    has 1, 0 and 0."""
    breaks: Breaks
    findings: tuple[str, ...]
    """In plain words, with what to try. Empty if nothing is amiss."""
    lasting: tuple[str, ...] = ()
    """The sensors whose errors persist. An innovation is measured against the whole of such an error."""
    notes: tuple[str, ...] = ()
    """What the check could not tell, such as anything of a short log. `track` does not warn of these."""

    def __repr__(self) -> str:
        ends, handed_over, _ = self.breaks
        lines = [self.innovations.to_string(float_format="{:.2f}".format, na_rep="")]
        lines.append(f"{handed_over} of the {ends} tracks that end do so where another begins.")
        if self.lasting:
            lines.append(f"Where errors persist ({', '.join(self.lasting)}), expect a low size and some persistence.")
        return "\n".join([*lines, *(self.findings + self.notes or ["The check of fit finds nothing amiss."])])


def check_runs(runs: Sequence[Run]) -> FitCheck:
    """For logs under one model. It raises nothing, because a check must never cost the user a result."""
    model, table, breaks = runs[0].model, _table([]), Breaks(0, 0, 0.0)
    try:
        by_sensor = zip(model.sensors, zip(*(run.innovations for run in runs), strict=True), strict=True)
        table = _table([row for sensor, by_run in by_sensor for row in _summarise(sensor, by_run)])
        breaks = Breaks(*map(sum, zip(*(_breaks(run.model, run.scans, run.tracks) for run in runs), strict=True)))
        found = next(filter(None, (_of_each_log(check, runs) for check in CHECKS)), ())
        findings = found or tuple(_findings(runs, table, breaks))
        notes = (*_too_little(runs, table), *_of_each_log(taken_for_steady_clutter, runs))
    except Exception as error:
        findings, notes = (
            (f"The tracks are complete, but checking them failed with {type(error).__name__}: {error}",),
            (),
        )
    return FitCheck(table, breaks, findings, tuple(sensor.name for sensor in model.sensors if _lasts(sensor)), notes)


def _table(rows: list[tuple]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["sensor", "column", "count", *LIMITS]).set_index(["sensor", "column"])


def _of_each_log(check: Callable[[Run], Iterator[str]], runs: Sequence[Run]) -> tuple[str, ...]:
    return tuple(
        f"Log {number}: " * (len(runs) > 1) + text for number, run in enumerate(runs, 1) for text in check(run)
    )


def _too_little(runs: Sequence[Run], table: pd.DataFrame) -> Iterator[str]:
    if (most := table["count"].max()) < _FEWEST:
        is_short = sum(len(run.scans) for run in runs) < 2 * _FEWEST
        yield (
            f"{'The log is too short' if is_short else 'Too little of the log is tracked'} to check the fit, or to "
            f"determine much of a model: no sensor has more than {most} detections in tracks, and {_FEWEST} are needed."
        )


def _lasts(sensor: Sensor) -> bool:
    return bool(sensor.lasting_error) or sensor.noise_correlation is not None


def _summarise(sensor: Sensor, by_run: Sequence[Innovations]) -> Iterator[tuple]:
    """By medians and clipped values, so that the odd pairing with clutter does not count."""
    found = Innovations(*map(np.concatenate, zip(*by_run, strict=True)))
    follows = np.concatenate([np.diff(own.track, prepend=0) == 0 for own in by_run])[1:]
    for column, values in zip(sensor.columns, (found.value / found.std).T, strict=True):
        if follows.sum() < 3:
            yield sensor.name, column, len(values), np.nan, np.nan, np.nan
            continue
        mean = np.median(values)
        size = 1.4826 * np.median(np.abs(values - mean))
        clipped = np.clip(values - mean, -2.5 * size, 2.5 * size)
        persistence = np.mean((clipped[1:] * clipped[:-1])[follows]) / max(np.mean(clipped**2), 1e-12)
        yield sensor.name, column, len(values), size, mean, persistence


def _breaks(model: Model, scans: Scans, tracks: Tracks) -> Breaks:
    gaps = [np.diff(scans.time[looked]) for looked in np.asarray(scans.looked).T if looked.sum() > 1]
    if not len(tracks) or not gaps:
        return Breaks(0, 0, 0.0)
    soon, space, time = _NEAR * max(map(np.median, gaps)), model.motion.dimensions, tracks.seconds
    first = np.unique(tracks.track, return_index=True)[1]
    last = len(tracks) - 1 - np.unique(tracks.track[::-1], return_index=True)[1]
    ends = last[time[last] < scans.time[-1] - soon]
    place, velocity = tracks.mean[:, :space], tracks.mean[:, space : 2 * space]
    spread = np.sqrt(np.trace(tracks.covariance[ends, :space, :space], axis1=1, axis2=2))
    reach = soon * np.linalg.norm(velocity[ends], axis=1) + 3 * spread
    near: Sequence[Sequence[int]] = KDTree(place[first]).query_ball_point(place[ends], reach)
    end, begin = np.repeat(ends, list(map(len, near))), first[[index for own in near for index in own]]
    # Where one leaves and another comes in, as at a door, they move in opposite ways.
    speeds = np.linalg.norm(velocity[end], axis=1) * np.linalg.norm(velocity[begin], axis=1)
    alike = (velocity[end] * velocity[begin]).sum(1) >= -0.5 * speeds
    alike &= (time[begin] > scans.time[0] + soon) & (
        time[begin] > time[first[np.searchsorted(tracks.track[first], tracks.track[end])]]
    )

    def count(shift: float) -> int:
        return len(np.unique(end[alike & (np.abs(time[begin] - time[end] - shift) <= soon)]))

    return Breaks(len(ends), count(0), (count(3 * soon) + count(6 * soon)) / 2)


def _findings(runs: Sequence[Run], table: pd.DataFrame, breaks: Breaks) -> Iterator[str]:
    model = runs[0].model
    sensors = [model.sensors[model.sensor_names.index(name)] for name, _ in table.index]
    lasting = np.array(list(map(_lasts, sensors)))
    # These parts widen what the model expects for the sake of a few detections.
    widened = lasting | np.array([bool(s.echo_rate or model.motion.modes) for s in sensors])
    # Nobody claims that a supporting sensor's numbers describe it, nor that those of a clump describe one return.
    count = table["count"].to_numpy() * [not (sensor.supporting or sensor.gathers) for sensor in sensors]
    chance = 1.25 * _SIGNIFICANT / np.sqrt(np.maximum(count, 1))

    def worst(excess: Float[np.ndarray, " rows"], statistic: str) -> tuple[str, str, float] | None:
        excess = np.where(count >= _FEWEST, np.nan_to_num(excess, nan=-1), -1)
        row = int(excess.argmax())
        return (*table.index[row], table[statistic].iloc[row]) if excess[row] > 0 else None

    size, mean, persistence = (table[name].to_numpy(float) for name in LIMITS)
    modes = "more motion modes" if model.motion.modes else "motion modes (tune --fit default --fit motion.modes)"
    if breaks.handed_over >= max(5, breaks.ends / 4, 3 * breaks.by_chance + 2):
        yield (
            f"{breaks.handed_over} of the {breaks.ends} tracks that end do so just where another begins, so one target "
            f"becomes several tracks. If targets manoeuvre there, try {modes}. If they are hidden, try occlusion."
        )
    # Errors that last make a mean less certain.
    repeats = np.where(lasting, 0.95, np.clip(persistence, 0, 0.95))
    if found := worst(
        np.abs(mean) - np.maximum(LIMITS["mean"][1], chance * np.sqrt((1 + repeats) / (1 - repeats))), "mean"
    ):
        yield (
            f"The {found[1]} of sensor '{found[0]}' is off by {found[2]:+.2g} standard deviations on average. It or "
            f"another sensor has a wrong bias, position or delay: try tune --fit default --fit sensor.{found[0]}.bias."
        )
    if found := worst(np.where(lasting, -1, persistence - np.maximum(LIMITS["persistence"][1], chance)), "persistence"):
        errors = f"its errors persist (tune --fit default --fit sensor.{found[0]}.persistent_error)"
        # A manoeuvre shows in every sensor.
        by_sensor = table["persistence"][count >= _FEWEST].groupby("sensor").max()
        cause = (
            errors
            if by_sensor.min() < found[2] / 3
            else f"either targets manoeuvre, which calls for {modes}, or {errors}"
        )
        yield (
            f"The {found[1]} of sensor '{found[0]}' errs the same way from one detection of a target to the next, with "
            f"a correlation of {found[2]:.2f}. That suggests that {cause}."
        )
    if found := worst(size - np.maximum(LIMITS["size"][1], 1 + chance), "size"):
        yield (
            f"The {found[1]} of sensor '{found[0]}' scatters {found[2]:.2g} times as widely about the tracks as "
            "the model expects. Raise its noise_std or the motion's noise, or let tune find them."
        )
    elif found := worst(np.where(widened, -1, np.minimum(LIMITS["size"][0], 1 - chance) - size), "size"):
        mend = (
            "Lower its noise_std or, if the noise is there for rare events, try outliers or"
            if _noise_can_fall(runs, *found[:2])
            else "Its noise is already too small to be the cause. If the motion's noise is there for rare events, try"
        )
        yield (
            f"The {found[1]} of sensor '{found[0]}' scatters only {found[2]:.2g} times as widely about the tracks "
            f"as the model expects. {mend} {modes}. Otherwise lower the motion's noise."
        )


def _noise_can_fall(runs: Sequence[Run], name: str, column: str) -> bool:
    """Not if it is down to the steps in which the log is written, nor if the motion makes most of the spread."""
    index = runs[0].model.sensor_names.index(name)
    run = max(runs, key=lambda run: len(run.innovations[index].std))
    sensor, scans = run.model.sensors[index], run.scans
    place = sensor.columns.index(column)
    values = np.unique(scans.measurements[:, index, :, place][scans.mask[:, index]])
    resolution = np.nanmin(np.diff(values), initial=np.ptp(sensor.region[column]))
    return bool(sensor.noise_std[place] > max(resolution, np.median(run.innovations[index].std[:, place]) / 3))
