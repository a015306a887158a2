"""Box plots, heat maps and curves. Runs of different cells are drawn apart, unless the caller asks to pool them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmember.errors import InputError, suggest, warn
from jaxmember.plotting.curves import label_time
from jaxmember.plotting.figures import COLOURS, axes_or_new, colour
from jaxmember.sweeps.intervals import student_interval
from jaxmember.sweeps.pictures.words import axis_label, value_label
from jaxmember.sweeps.result import Sweep

_LINES = ("-", "--", "-.", ":")
MOST_CURVES = len(COLOURS) * len(_LINES)
_BOUNDS = {"gospa": "total", "ospa": "per_target"}


def plot_boxes(
    runs: Sweep | pd.DataFrame,
    by: str | list[str] = "filter",
    *,
    hue: str = "filter",
    metric: str = "ospa",
    pool: bool = False,
    axes: Axes | None = None,
) -> Axes:
    """Draw a box of a metric over the runs of each cell.

    Args:
        runs: A sweep, or some rows of its `runs`.
        by: A box is drawn for each value of this column. Whatever else varies joins it.
        hue: Boxes stand side by side for each value of this one.
        metric: The column to draw.
        pool: Whether whatever else varies is instead mixed into the boxes. The title then says so.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    runs, by = _runs_of(runs), [by] if isinstance(by, str) else by
    _check_columns(runs, [*by, hue, metric])
    others = _also_varied(runs, [*by, hue])
    by = by if pool else [*by, *others]
    place, labels = _groups(runs, by)
    kinds = runs[hue].unique()
    side_by_side = 1 if hue in by else len(kinds)
    axes = axes_or_new(axes, boxes_size(len(labels) * side_by_side))
    for number, kind in enumerate(kinds):
        own = ((runs[hue] == kind) & runs[metric].notna()).to_numpy()
        boxes = runs[metric][own].groupby(place[own])
        offset = 0.8 * ((number % side_by_side + 0.5) / side_by_side - 0.5)
        if boxes.ngroups:
            drawn = axes.boxplot(
                [values.to_numpy() for _, values in boxes],
                positions=np.array(list(boxes.groups)) + offset,
                widths=0.68 / side_by_side,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": colour(number), "edgecolor": colour(number)},
                medianprops={"color": "black"},
                whiskerprops={"color": colour(number)},
                capprops={"color": colour(number)},
                flierprops={"marker": ".", "markersize": 3, "markeredgecolor": colour(number)},
            )
            drawn["boxes"][0].set_label(value_label(kind))
    axes.set_xticks(range(len(labels)), labels, rotation=45 if len(labels) > 8 else 0)
    axes.set(xlabel=axis_label(runs, *by), ylabel=axis_label(runs, metric))
    axes.grid(axis="y", color="0.9")
    if hue not in by:
        axes.legend(title=None if hue == "filter" else axis_label(runs, hue), frameon=False, fontsize=8)
    _tell_of_pooling(axes, runs, [*by, hue], others if pool else [])
    return axes


def boxes_size(boxes: int) -> tuple[float, float]:
    return min(max(6, 0.3 * boxes), 24), 4


def plot_means(runs: Sweep | pd.DataFrame, x: str, *, metric: str = "ospa", axes: Axes | None = None) -> Axes:
    """Draw the mean of a metric against a varied number, with 95% confidence intervals.

    Args:
        runs: A sweep, or some rows of its `runs`.
        x: The column along the axis. Whatever else varies, such as the filter, gets curves of its own.
        metric: The column to draw.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    runs = _runs_of(runs)
    _check_columns(runs, [x, metric])
    if not pd.api.types.is_numeric_dtype(runs[x]):
        raise InputError(f"'{x}' is no number, so it cannot be the axis of a curve. Draw boxes instead.")
    others = _also_varied(runs, [x]) or ["filter"]
    (place, labels), axes = _groups(runs, others), axes_or_new(axes, (6, 4))
    for number, label in enumerate(labels):
        values = runs[place == number].groupby(x)[metric]
        mean, line = values.mean(), _LINES[number // len(COLOURS) % len(_LINES)]
        margin = student_interval(mean, values.sem(), values.count(), 0.95)[1] - mean
        axes.errorbar(
            mean.index, mean, margin, color=colour(number), linestyle=line, marker="o", capsize=3, label=label
        )
    axes.set(xlabel=axis_label(runs, x), ylabel=f"mean {axis_label(runs, metric)}")
    axes.grid(color="0.92")
    axes.legend(title=None if others == ["filter"] else axis_label(runs, *others), frameon=False, fontsize=8)
    _tell_of_pooling(axes, runs, [x, *others], [])
    return axes


def plot_heat_map(
    runs: Sweep | pd.DataFrame, x: str, y: str, *, metric: str = "ospa", pool: bool = False, axes: Axes | None = None
) -> Axes:
    """Draw the mean of a metric for each pair of two varied values.

    Args:
        runs: A sweep, or some rows of its `runs`.
        x, y: The columns along the axes. Whatever else varies, such as the filter, gets rows of its own.
        metric: The column to draw.
        pool: Whether whatever else varies is instead averaged. The title then says so.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    runs = _runs_of(runs)
    _check_columns(runs, [x, y, metric])
    others = _also_varied(runs, [x, y])
    down = [y] if pool else [y, *others]
    (row_of, rows), (column_of, columns) = _groups(runs, down), _groups(runs, [x])
    means = runs[metric].groupby([row_of, column_of]).mean().unstack().to_numpy()
    axes = axes_or_new(axes, (6, 4.5))
    image = axes.imshow(means, origin="lower", cmap="cividis", aspect="auto")
    axes.set_xticks(range(len(columns)), columns)
    axes.set_yticks(range(len(rows)), rows)
    axes.set(xlabel=axis_label(runs, x), ylabel=axis_label(runs, *down))
    axes.figure.colorbar(image, ax=axes, label=f"mean {axis_label(runs, metric)}")
    if means.size <= 150:
        for (row, column), value in np.ndenumerate(means):
            ink = "white" if np.asarray(image.norm(value)) < 0.55 else "black"
            axes.text(column, row, f"{value:.3g}", ha="center", va="center", color=ink)
    _tell_of_pooling(axes, runs, [x, *down], others if pool else [])
    return axes


def plot_over_time(
    curves: Sweep | pd.DataFrame, metric: str = "gospa", *, bound: pd.DataFrame | None = None, axes: Axes | None = None
) -> Axes:
    """Each cell's mean at each scan, in its confidence band. The metric "tracks" is drawn with the true count.

    Args:
        curves: A sweep that was run with `per_scan=True`, or some rows of its `over_time()`.
        metric: One of its columns that has an interval.
        bound: The table of `cramer_rao_bound`, to draw beneath OSPA or GOSPA of order 2.
        axes: Where to draw. By default a new figure.

    Returns:
        The axes.
    """
    table = curves.over_time() if isinstance(curves, Sweep) else curves
    _check_columns(table, ["time", "runs", metric, f"{metric}_low", f"{metric}_high"])
    if bound is not None and (metric not in _BOUNDS or table.attrs.get("order", 2) != 2):
        raise InputError(
            f"The bound is on squared errors. Draw it with {' or '.join(_BOUNDS)}, from a sweep of order=2."
        )
    keys = [name for name in table.columns[: list(table.columns).index("time")] if table[name].nunique() > 1]
    place, labels = _groups(table, keys or ["filter"])
    if not 0 < len(labels) <= MOST_CURVES:
        raise InputError(
            f"A picture holds 1 to {MOST_CURVES} curves, not {len(labels)}. Pass some rows of over_time()."
        )
    if table.assign(place=place).duplicated(["place", "time"]).any():
        raise InputError("The table has two rows for one cell and time. Put what tells them apart before `time`.")
    axes = axes_or_new(axes, (7, 3.5))
    start = label_time(axes, np.unique(table["time"]))
    # With two things varied, the last (usually the filter) has the colours and the rest has the dashes.
    inks, lines = place % len(COLOURS), place // len(COLOURS)
    if len(keys) > 1:
        (by_last, last), (by_rest, rest) = _groups(table, keys[-1:]), _groups(table, keys[:-1])
        inks, lines = (by_last, by_rest) if len(last) <= len(COLOURS) and len(rest) <= len(_LINES) else (inks, lines)
    for number, label in enumerate(labels):
        rows, first = table[place == number], np.argmax(place == number)
        time, ink = rows["time"] - start, colour(inks[first])
        axes.fill_between(time, rows[f"{metric}_low"], rows[f"{metric}_high"], color=ink, alpha=0.18, linewidth=0)
        axes.plot(time, rows[metric], color=ink, linestyle=_LINES[lines[first]], linewidth=1.3, label=label)
    if metric == "tracks":
        truths = {(tuple(rows["time"] - start), tuple(rows["targets"])) for _, rows in table.groupby(place)}
        for number, truth in enumerate(truths):
            axes.plot(*truth, color="black", linewidth=0.8, label=None if number else "truth")
    if bound is not None:
        _check_columns(bound, ["time", _BOUNDS[metric]], "bound")
        axes.plot(bound["time"] - start, bound[_BOUNDS[metric]], color="black", linewidth=0.8, label="Cramér-Rao bound")
    order = table.attrs.get("order") if metric == "gospa" else 1
    mean = {None: "mean", 1: "mean", 2: "RMS"}.get(order) or f"order-{order:g} mean"
    axes.set_ylabel(f"{mean} {axis_label(table, metric)}")
    axes.set_ylim(bottom=None if table[metric].min() < 0 else 0)
    axes.margins(x=0)
    axes.grid(color="0.92")
    title = None if keys in ([], ["filter"]) else axis_label(table, *keys).replace(", ", ",\n")
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(labels) > 4 or title else {}
    axes.legend(title=title, frameon=False, fontsize=8, title_fontsize=8, alignment="left", **beside)
    return axes


def _runs_of(runs: Sweep | pd.DataFrame) -> pd.DataFrame:
    return runs.runs if isinstance(runs, Sweep) else runs


def _check_columns(runs: pd.DataFrame, names: list[str], whose: str = "sweep") -> None:
    for name in names:
        if name not in runs:
            raise InputError(f"The {whose} has no column '{name}'. {suggest(name, runs.columns)}")


def _groups(table: pd.DataFrame, columns: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each row's group, numbered as they first appear, and the groups' labels."""
    place = table.groupby(list(columns), sort=False, dropna=False).ngroup().to_numpy()
    values = table[list(columns)].drop_duplicates().itertuples(index=False)
    return place, [", ".join(map(value_label, row)) for row in values]


def _also_varied(runs: pd.DataFrame, shown: list[str]) -> list[str]:
    """The columns before `seed` that differ among runs which the shown ones do not tell apart."""
    varied = Sweep(runs).varied if "seed" in runs else []
    groups = runs.groupby(_groups(runs, list(dict.fromkeys(shown)))[0])
    return [name for name in varied if groups[name].nunique(dropna=False).max() > 1]


def _tell_of_pooling(axes: Axes, runs: pd.DataFrame, shown: list[str], pooled: list[str]) -> None:
    if pooled:
        axes.set_title(f"pooled over {axis_label(runs, *pooled)}", fontsize=9, loc="right")
    if "seed" in runs and runs.duplicated(list({*shown, *pooled, "seed"})).any():
        message = "Runs with one seed were drawn together, so the picture pools several sweeps or cells."
        warn(f"{message} Draw by the column that tells them apart.")
