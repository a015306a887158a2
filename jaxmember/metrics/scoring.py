"""Scoring a table of tracks against a table of truth."""

from __future__ import annotations

import dataclasses
import os
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jaxmember.errors import InputError, suggest, warn
from jaxmember.io.formats import autoferry, mot
from jaxmember.io.tables.reading import Reading
from jaxmember.io.tracks import TrackSource, read_tracks_as
from jaxmember.metrics.alignment import align, are_boxes
from jaxmember.metrics.boxes import without_unscored
from jaxmember.metrics.clear import Accuracy
from jaxmember.metrics.hota import Hota, hota
from jaxmember.metrics.identity import Identity, follow_identities
from jaxmember.metrics.sets import OSPA_PARTS, check_pairs, check_settings, match, ospa_parts
from jaxmember.metrics.trajectories import TrajectoryGospa, trajectory_gospa
from jaxmember.metrics.windows import sliding_ospa2
from jaxmember.settings import check_count, check_number

_OF_MOTCHALLENGE = ("hota", "idf1", "mota")
METRICS = ("ospa", "gospa", "ospa2", "tgospa", *_OF_MOTCHALLENGE)
_PARTS = ("localisation", "missed", "false")


@dataclasses.dataclass(frozen=True, eq=False)
class Score:
    """How close tracks came to the truth, at each time and over the whole run."""

    metric: str
    cutoff: float
    order: float
    per_time: pd.DataFrame = dataclasses.field(repr=False)
    """One row for each time: `time`, the counts `tracks` and `targets`, `ospa`, `gospa` and the parts of both."""
    ospa: float
    """The mean over time."""
    gospa: float
    """The mean of the same order over time: RMS for order 2."""
    identity: Identity | None
    """None if it was not asked for, or if a table has no `track` column."""
    trajectory: TrajectoryGospa | None = None
    """With the metric "tgospa", which `per_time` then has too."""
    hota: Hota | None = None
    """With the metric "hota"."""
    accuracy: Accuracy | None = None
    """IDF1 and MOTA, which come with `identity`."""
    window: int | None = None
    """With one, `per_time` has `ospa2`."""

    @property
    def ospa2(self) -> float | None:
        """Over the whole run, or with a window its mean over time. None where `identity` is and there is no window."""
        return self.to_dict().get("ospa2")

    @property
    def value(self) -> float:
        """The chosen metric."""
        return self.to_dict()[self.metric]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON. GOSPA's parts are means over time, and add up to `gospa ** order`."""
        settings = {"metric": self.metric, "cutoff": self.cutoff, "order": self.order}
        totals = {"times": len(self.per_time), "ospa": self.ospa, "gospa": self.gospa}
        parts = {part: float(self.per_time[part].mean()) for part in _PARTS + OSPA_PARTS}
        groups = [group._asdict() for group in (self.identity, self.accuracy, self.trajectory, self.hota) if group]
        groups += [{"window": self.window, "ospa2": float(self.per_time["ospa2"].mean())}] if self.window else []
        return settings | totals | parts | {key: value for group in groups for key, value in group.items()}


def score(
    tracks: TrackSource,
    truth: TrackSource,
    metric: str = "ospa",
    *,
    cutoff: float = 100.0,
    order: float = 1.0,
    switch_cost: float | None = None,
    window: int | None = None,
    times: ArrayLike | Literal["truth"] | None = None,
    time_unit: str | None = None,
    frame_rate: float | None = None,
    identity: bool = True,
) -> Score:
    """Compare the positions of tracks with those of the true targets.

    The path of an Autoferry ground truth file is scored at its lidar's scans, and the paths of MOTChallenge files as
    TrackEval scores them.

    Args:
        tracks, truth: Anything that `read_tracks` takes.
        metric: "ospa", "gospa", "ospa2", "hota", "idf1", "mota" or "tgospa", which is trajectory GOSPA.
        cutoff, order: The distance beyond which an error counts as a miss, and the power that errors are raised to.
        switch_cost: Of trajectory GOSPA. By default it is the cutoff.
        window: Also score OSPA(2) at each time, over the last so many times.
        times: Seconds, or "truth" for the truth's. By default every time of either table is scored.
        time_unit, frame_rate: As for `read_detections`, for both tables.
        identity: False skips the identity metrics, which take most of the time.

    Returns:
        The metric over the run and at each time, and the identity metrics.
    """
    if metric not in METRICS:
        raise InputError(f"'{metric}' is not a metric. {suggest(str(metric), METRICS)}")
    check_settings(cutoff, order)
    cutoff, order = float(cutoff), float(order)
    if switch_cost is not None:
        if metric != "tgospa":
            raise InputError(f"A switch cost belongs to the metric tgospa, not to {metric}.")
        check_number("switch_cost", switch_cost, 0, 1e6 * cutoff)
    if window is not None:
        check_count("window", window, 2**31)
    if times is None and isinstance(truth, str | os.PathLike) and autoferry.is_truth(truth):
        times = autoferry.scoring_times(truth)
    clock: Reading = {"time_unit": time_unit, "frame_rate": frame_rate}
    tracks, truth = read_tracks_as("result", tracks, None, clock), read_tracks_as("whole truth", truth, None, clock)
    if mot.ROLE in truth:
        tracks, truth = without_unscored(tracks, truth)
    if "existence" in truth and "existence" not in tracks:
        warn("Only the truth has an existence column, so the two may be swapped. Give the tracks first.")
    for name, table in [("tracks", tracks), ("truth", truth)]:
        if (window or metric not in ("ospa", "gospa")) and "track" not in table:
            raise InputError(
                f"{'ospa2' if window else metric} follows identities, so it needs a track column in the {name}."
            )
    scored, ours, theirs = align(tracks, truth, times)
    rows = []
    for our_rows, their_rows in zip(ours.rows, theirs.rows, strict=True):
        estimates, targets = ours.points[our_rows], theirs.points[their_rows]
        counts = len(estimates), len(targets)
        check_pairs(*counts)
        distance = cdist(estimates, targets) if all(counts) else np.zeros(counts)
        matching = match(distance, cutoff, order)
        rows.append((*counts, matching.ospa(cutoff, order), *matching.gospa(cutoff, order)))
    per_time = pd.DataFrame(rows, columns=["tracks", "targets", "ospa", "gospa", *_PARTS])
    per_time.insert(0, "time", scored)
    per_time = per_time.assign(**ospa_parts(*per_time[["tracks", "targets", *_PARTS]].to_numpy().T, order))  # type: ignore[call-arg]
    if window:
        per_time["ospa2"] = sliding_ospa2(ours, theirs, cutoff, order, window)
    gospa = float((per_time["gospa"] ** order).mean() ** (1 / order))
    trajectory = None
    if metric == "tgospa":
        penalty = cutoff if switch_cost is None else float(switch_cost)
        trajectory, per_time["tgospa"] = trajectory_gospa(ours, theirs, cutoff, order, penalty)
    identities, accuracy = None, None
    if (identity or metric in ("ospa2", "idf1", "mota")) and ours.ids is not None and theirs.ids is not None:
        # In other tables, a width and a height may be those of a ship.
        by_overlap = (mot.ROLE in truth or metric in _OF_MOTCHALLENGE) and are_boxes(ours, theirs)
        identities, accuracy = follow_identities(ours, theirs, cutoff, order, by_overlap)
    return Score(
        metric,
        cutoff,
        order,
        per_time,
        float(per_time["ospa"].mean()),
        gospa,
        identities,
        trajectory,
        hota(ours, theirs, cutoff) if metric == "hota" else None,
        accuracy,
        window and int(window),
    )
