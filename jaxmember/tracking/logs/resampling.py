"""Tracks at times of the user's choosing."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from jaxmember.compilation import host_program
from jaxmember.errors import InputError
from jaxmember.filters.registry import make_filter
from jaxmember.filters.reporting import ReportingRules
from jaxmember.io import limits
from jaxmember.io.logs.assembly import is_carried
from jaxmember.io.logs.clock import read_times
from jaxmember.io.logs.source import Source
from jaxmember.io.tables.loading import make_table
from jaxmember.models.model import Model
from jaxmember.models.modes import Embedded, switching_matrix
from jaxmember.models.motion import Motion
from jaxmember.models.schedule import SAME_TIME
from jaxmember.settings import check_number
from jaxmember.tracking.blocks import in_blocks
from jaxmember.tracking.logs.smoothing import check_tracks_of, gain_of, mode_weights, steps_of
from jaxmember.tracking.result import Tracks
from jaxmember.tracking.rules import passing, poses_at, probably_at_rest
from jaxmember.tracking.running.origin import as_state, choose_origin


def tracks_at(model: Model, tracks: Tracks, times: ArrayLike | None = None, *, every: float | None = None) -> Tracks:
    """Move tracks to times of your choosing.

    A filter's tracks are predicted from the last scan before each time. Smoothed tracks and trajectories are
    interpolated between the scans on either side.

    Args:
        model: The one that gave the tracks.
        tracks: From `track`, `smooth` or `trajectories`.
        times: Rising seconds like `Tracks.times`, or dates if the log has dates.
        every: In place of `times`, an interval in seconds from the first scan.

    Returns:
        The tracks, less the rows whose existence has fallen to a half or that the filter's rules would not report.
    """
    check_tracks_of(model, tracks, "tracks_at")
    times = _chosen_times(tracks.times, _in_seconds(times, tracks.source), every)
    scan = np.searchsorted(tracks.times, times + SAME_TIME, side="right") - 1
    begin, end = np.searchsorted(tracks.scan, scan), np.searchsorted(tracks.scan, scan, side="right")
    limits.check_limit("The tracks at these times", int((end - begin).sum()), limits.MAX_ROWS, "rows", "Ask for fewer.")
    when = np.repeat(np.arange(len(times)), end - begin)
    rows = np.arange(len(when)) + (end - np.cumsum(end - begin))[when]
    result, dt = tracks.rows(rows), times[when] - tracks.seconds[rows]
    between = dt > SAME_TIME
    following = _following(tracks)[rows]
    inside = between & (following >= 0) & (tracks.lag_covariance is not None)
    _predict(model, result, between & ~inside, dt[between & ~inside])
    total, space = tracks.total_shift, model.motion.dimensions
    # Smoothed tracks know the next scan's shift, and spread it evenly over the step.
    shifted = np.zeros((len(times), space)) if not len(total) else total[np.maximum(scan, 0)]
    if inside.any():
        after = tracks.rows(following[inside])
        after.mean[:, :space] -= total[after.scan] - total[after.scan - 1]
        _interpolate(model, result, inside, dt[inside], after)
    if tracks.smoothed and tracks.shift is not None and len(total):
        shifted = np.column_stack([np.interp(times, tracks.times, axis) for axis in total.T])
        result.mean[:, :space] += shifted[when] - total[result.scan]
    if tracks.smoothed:  # the next scan is known, and the track is not there
        ending = between & (following < 0) & (result.scan < len(tracks.times) - 1)
        result.existence[ending] *= 1 - dt[ending] / np.diff(tracks.times)[result.scan[ending]]
    passes = np.ones(len(result), bool)
    passes[inside] = _passing(model, result.rows(inside), may_have_left=False)
    passes[between & ~inside] = _passing(model, result.rows(between & ~inside), may_have_left=True)
    # Each scan's likelihood goes to the first time that follows it.
    reached = np.append(0.0, np.cumsum(tracks.log_likelihood))[scan + 1]
    result = dataclasses.replace(
        result,
        scan=when,
        adapted=tracks.adapted and {path: one[np.maximum(scan, 0)] for path, one in tracks.adapted.items()},
        times=times,
        log_likelihood=np.diff(reached, prepend=0),
        assignments=None,
        lag_covariance=None,
        shift=None if tracks.shift is None else np.diff(shifted, axis=0, prepend=0),
        poses=None if tracks.poses is None else tracks.poses[np.maximum(scan, 0)],
    )
    # Some filters report tracks that are less likely than not. Those last until their existence has halved.
    least = np.where(tracks.existence[rows] > 0.5, 0.5, tracks.existence[rows] / 2)
    return result.rows(passes & (result.existence > least))


def _passing(model: Model, tracks: Tracks, may_have_left: bool) -> Bool[np.ndarray, " rows"]:
    rules = tracks.rules or make_filter(model).rules
    views_are_known = tracks.poses is not None or not any(s.path or is_carried(s) for s in model.sensors)
    rules = rules if may_have_left and views_are_known else rules.on_quality
    if rules == ReportingRules():
        return np.ones(len(tracks), bool)
    origin, poses = choose_origin(model, None), poses_at(tracks.poses, tracks.scan, model)
    poses[..., :3] -= origin
    mean = tracks.mean - as_state(origin, model.motion)
    passes = passing(rules, model.relative_to(origin), mean, tracks.covariance, poses)
    return passes | probably_at_rest(model, mode_weights(tracks))


def _in_seconds(times: Any, source: Source | None) -> Any:
    if times is None or source is None or not source.clock.dates or np.asarray(times).dtype.kind not in "MOU":
        return times
    written = pd.DataFrame({"time": [str(time) for time in np.atleast_1d(times)]})
    seconds, clock = read_times(make_table("times", written, ["time"], {}))
    if not clock.dates or (clock.zone is None) != (source.clock.zone is None):
        raise InputError(f"times must be dates {'with' if source.clock.zone else 'without'} a zone, like the log's.")
    return seconds


def _chosen_times(scans: Float[np.ndarray, " scans"], times: Any, every: float | None) -> Float[np.ndarray, " times"]:
    if (times is None) == (every is None):
        raise InputError("tracks_at takes either times or every.")
    if every is not None:
        check_every(every)
        count = int((np.ptp(scans) + SAME_TIME) // every) + 1 if len(scans) else 0
        limits.check_limit(f"A step of {every:g} s", count, limits.MAX_SCANS, "times", "Choose a longer one.")
        return scans[:1] + every * np.arange(count)
    times = np.atleast_1d(times)
    if (
        times.dtype.kind not in "iuf"
        or times.ndim != 1
        or not np.isfinite(times).all()
        or (times[1:] <= times[:-1]).any()
    ):
        raise InputError("times must be a list of rising numbers, in seconds like Tracks.times.")
    return times.astype(np.float64)


def check_every(every: float) -> None:
    check_number("every", every, 10 * SAME_TIME, limits.MAX_MAGNITUDE)


def _following(tracks: Tracks) -> Int[np.ndarray, " rows"]:
    """Each row's track's row at the next scan, or -1."""
    order = np.lexsort((tracks.scan, tracks.track))
    linked = (np.diff(tracks.track[order]) == 0) & (np.diff(tracks.scan[order]) == 1)
    following = np.full(len(order), -1)
    following[order[:-1][linked]] = order[1:][linked]
    return following


def _predict(model: Model, tracks: Tracks, rows: Bool[np.ndarray, " rows"], dt: Float[np.ndarray, " chosen"]) -> None:
    """In place."""
    modes, survival = in_blocks(_lasting, model.motion, tracks.mean[rows], dt, mode_weights(tracks)[rows])
    tracks.mean[rows], jacobian, noise = steps_of(model, tracks.mean[rows], tracks.covariance[rows], dt, modes)
    tracks.covariance[rows] = jacobian @ tracks.covariance[rows] @ jacobian.mT + noise
    tracks.existence[rows] *= survival
    if tracks.mode_probability is not None:
        tracks.mode_probability[rows] = modes


def _interpolate(
    model: Model, tracks: Tracks, rows: Bool[np.ndarray, " rows"], dt: Float[np.ndarray, " chosen"], after: Tracks
) -> None:
    """In place. Given the states at both ends, the state between them is linear in the two, with a noise."""
    before, modes = tracks.rows(rows), mode_weights(after)
    assert before.lag_covariance is not None
    gap = after.seconds - before.seconds
    there = steps_of(model, before.mean, before.covariance, dt, modes)
    onward = steps_of(model, there.moved, after.covariance, gap - dt, modes)
    cross = there.noise @ onward.jacobian.mT
    of_end = gain_of(cross, onward.jacobian @ cross + onward.noise)
    rest = np.eye(before.mean.shape[1]) - of_end @ onward.jacobian
    both = np.concatenate([rest @ there.jacobian, of_end], axis=-1)
    ends = np.block([[before.covariance, before.lag_covariance], [before.lag_covariance.mT, after.covariance]])
    tracks.mean[rows] = there.moved + (of_end @ (after.mean - onward.moved)[..., None])[..., 0]
    tracks.covariance[rows] = both @ ends @ both.mT + rest @ there.noise @ rest.mT + of_end @ onward.noise @ of_end.mT
    tracks.existence[rows] += dt / gap * (after.existence - before.existence)
    if tracks.mode_probability is not None:
        tracks.mode_probability[rows] += (dt / gap)[:, None] * (modes - mode_weights(before))


@host_program()
def _lasting(
    motion: Motion, mean: Float[Array, "rows state"], dt: Float[Array, " rows"], modes: Float[Array, "rows modes"]
) -> tuple[Float[Array, "rows modes"], Float[Array, " rows"]]:
    """The modes of the survivors, and the chance of surviving."""

    def one(state: Array, dt: Array, weights: Array) -> tuple[Array, Array]:
        if not motion.modes:
            return weights, motion.survival(state, dt)
        lasting = jnp.stack([mode.survival(state, dt) for mode in Embedded.modes_of(motion)])
        weights = (weights[:, None] * switching_matrix(motion, dt)).sum(0) * lasting + 1e-30
        return weights / weights.sum(), weights.sum()

    return jax.vmap(one)(mean, dt, modes)
