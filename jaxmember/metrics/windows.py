"""OSPA(2) over a sliding window (Beard, Vo and Vo, 2020)."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from jaxmember.errors import InputError
from jaxmember.metrics.alignment import Targets
from jaxmember.metrics.sets import MAX_PAIRS


def sliding_ospa2(
    tracks: Targets, truth: Targets, cutoff: float, order: float, window: int
) -> Float[np.ndarray, " times"]:
    """At each time, between the parts of the paths that lie in the last `window` times."""
    errors = []
    for start in range(0, len(truth.rows), window):
        earlier = min(start, window - 1)
        ours, theirs = (_paths(side, slice(start - earlier, start + window)) for side in (tracks, truth))
        if (pairs := ours[0].size * theirs.shape[-1]) > MAX_PAIRS:
            raise InputError(f"OSPA(2) would have to compare {pairs:,} pairs of points at once. Shorten the window.")
        has_track, has_target = ~np.isnan(ours[0]), ~np.isnan(theirs[0])
        distance = np.sqrt(sum((a[:, :, None] - b[:, None]) ** 2 for a, b in zip(ours, theirs, strict=True)))
        either = has_track[:, :, None] | has_target[:, None]
        cost = either * np.fmin(distance / cutoff, 1) ** order
        total, times, *lives = (_in_windows(values, earlier) for values in (cost, either, has_track, has_target))
        larger = np.maximum(*(np.count_nonzero(life, axis=1) for life in lives))
        for mean, count in zip(np.where(times > 0, total / np.maximum(times, 1), 1.0), larger, strict=True):
            paired = mean[linear_sum_assignment(mean)]
            near = paired[paired < 1]
            errors.append((near.sum() + (count - len(near))) / max(count, 1))
    return cutoff * np.array(errors) ** (1 / order)


def _paths(side: Targets, span: slice) -> Float[np.ndarray, "space times paths"]:
    """NaN where a path has no point."""
    assert side.ids is not None
    rows = [np.arange(own.start, own.stop) for own in side.rows[span]]
    row, time = np.concatenate(rows), np.repeat(np.arange(len(rows)), list(map(len, rows)))
    ids, path = np.unique(side.ids[row], return_inverse=True)
    points = np.full((side.points.shape[1], len(rows), len(ids)), np.nan)
    points[:, time, path] = side.points[row].T
    return points


def _in_windows(values: np.ndarray, earlier: int) -> Float[np.ndarray, "times ..."]:
    """The sum over the window that ends at each time after the `earlier` ones.

    It adds a head to a tail, since a difference of running sums would lose the small costs of a high order.
    """
    sums = values[earlier:].cumsum(0, dtype=float)
    sums[:earlier] += values[:earlier][::-1].cumsum(0)[::-1][: len(sums)]
    return sums
