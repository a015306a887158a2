"""The estimates of adapted numbers over time."""

from __future__ import annotations

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxmember.errors import InputError
from jaxmember.models.model import Model
from jaxmember.models.paths import places
from jaxmember.models.schedule import Scheduled
from jaxmember.plotting.curves import label_time
from jaxmember.plotting.figures import colour, plain
from jaxmember.tracking.result import Tracks

_ROWS, _MOST_PANELS = 4, 24


def plot_adapted(tracks: Tracks, truth: Model | None = None) -> Figure:
    """Draw each adapted number's estimate over time.

    Args:
        tracks: From `track` or a `Tracker` with `adapt`.
        truth: The model that a log was simulated from. Its rates are drawn too.

    Returns:
        A figure with one panel for each number.
    """
    if not isinstance(tracks, Tracks) or not tracks.adapted:
        raise InputError("These tracks hold no adapted numbers. Make them with track(model, scans, adapt=[paths]).")
    if (count := len(tracks.adapted)) > _MOST_PANELS:
        raise InputError(f"One picture can show {_MOST_PANELS} adapted numbers, not {count}. Write them as a table.")
    columns = -(-count // _ROWS)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(3 + 4 * columns, 0.5 + 1.8 * rows), layout="constrained")
    known = {place.path: place for place in places(truth)} if truth else {}
    for panel, (path, estimates) in enumerate(tracks.adapted.items(), start=1):
        axes = figure.add_subplot(rows, columns, panel)
        times = tracks.times - label_time(axes, tracks.times)
        axes.plot(times, estimates, color=colour(0), linewidth=1.3, label="estimate")
        axes.set_title(plain(path), fontsize="medium", loc="left")
        if (place := known.get(path)) and isinstance(place.owner, Scheduled) and len(place.steps) == 3:
            true = place.owner.over_time(place.field, tracks.times)
            axes.step(times, true, where="post", color="black", linestyle="--", linewidth=1, label="truth")
            axes.legend(frameon=False)
    return figure
