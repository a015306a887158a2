"""Counts and errors over time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmember.errors import InputError
from jaxmember.metrics.scoring import Score
from jaxmember.plotting.figures import axes_or_new, colour, time_origin
from jaxmember.plotting.scene import table_times, track_table
from jaxmember.tracking.result import Tracks


def plot_cardinality(
    tracks: Tracks | pd.DataFrame, truth: pd.DataFrame | None = None, *, axes: Axes | None = None
) -> Axes:
    """Draw the number of tracks at each time.

    Args:
        tracks: `Tracks` or a table.
        truth: If given, the number of true targets is drawn too.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    axes = axes_or_new(axes, (8, 3))
    times = table_times(tracks)
    if truth is not None and not isinstance(tracks, Tracks):  # a table has no row for a time with no tracks
        times = np.union1d(times, table_times(truth))
    tables = {"tracks": (tracks, times)} | ({} if truth is None else {"truth": (truth, table_times(truth))})
    counts = {
        name: track_table(table).groupby("time").size().reindex(clock, fill_value=0)
        for name, (table, clock) in tables.items()
    }
    start = label_time(axes, times)
    styles = {"tracks": (colour(0), "-"), "truth": ("black", "--")}
    for name, count in counts.items():
        ink, line = styles[name]
        axes.step(
            count.index - start, count.to_numpy(), where="post", color=ink, linestyle=line, linewidth=1.3, label=name
        )
    axes.set(ylabel="number of targets", ylim=(0, None))
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(frameon=False)
    return axes


def plot_error(score: Score, *, axes: Axes | None = None) -> Axes:
    """Draw a score's metric at each time, and its value over the whole run.

    Args:
        score: From `score`.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    if score.metric == "ospa2" and "ospa2" not in score.per_time:
        raise InputError("OSPA(2) has a value at each time only over a window. Score with window=10, for instance.")
    if score.metric not in score.per_time:
        raise InputError(f"{score.metric.upper()} has no value at one time. Draw ospa, gospa or tgospa.")
    axes = axes_or_new(axes, (8, 3))
    times, name = score.per_time["time"].to_numpy(), score.metric.upper()
    axes.plot(times - label_time(axes, times), score.per_time[score.metric], color=colour(1), linewidth=1.3)
    axes.axhline(score.value, color="black", linestyle=":", linewidth=1, label=f"whole run: {score.value:.3g}")
    axes.set(ylabel=f"{name} (m)", ylim=(0, None))
    axes.legend(frameon=False)
    return axes


def label_time(axes: Axes, times: np.ndarray) -> float:
    """Returns the time to count from."""
    start = time_origin(times)
    axes.set_xlabel("time since the first scan (s)" if start else "time (s)")
    return start
