"""Tracks over detections, seen from above."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.text import Annotation

from jaxmember.errors import InputError
from jaxmember.io.tracks import read_tracks
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.wrapping import Wraps
from jaxmember.plotting.figures import COLOURS, HALO, axes_or_new, colour, plain
from jaxmember.plotting.sensors import detection_points, draw_sensors
from jaxmember.tracking.result import Tracks

MOST_LABELS = 60
_LEGEND: dict[str, Any] = {"ncols": 6, "columnspacing": 1.2, "frameon": False, "fontsize": 9}
_EXTENT = ("length", "width", "orientation")
_ELLIPSE_95 = 2.448
"""The Mahalanobis radius that holds 95% of a Gaussian in the plane."""


def plot_tracks(
    tracks: Tracks | pd.DataFrame,
    *,
    model: Model | None = None,
    scans: Scans | None = None,
    truth: pd.DataFrame | None = None,
    ellipses: int = 4,
    axes: Axes | None = None,
) -> Axes:
    """Each track with its id and some 95% ellipses. With a model its sensors, and with scans their detections.

    A track that has an extent also shows its outline.

    Args:
        tracks: `Tracks` or a table.
        model: If given, its sensors are drawn.
        scans: If given with the model, their detections are drawn.
        truth: If given, the true routes are drawn.
        ellipses: How many 95% ellipses to draw along each track.
        axes: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    is_ours, axes = axes is None, axes_or_new(axes, (8, 6.5))
    wraps = model.wraps if model else tracks.wraps if isinstance(tracks, Tracks) else ()
    if scans is not None:
        _, points = detection_points(model, scans)
        if len(points):
            axes.scatter(
                points[:, 0], points[:, 1], s=5, color="0.72", linewidths=0, label="detections", rasterized=True
            )
    if truth is not None:
        paths = [_line(rows, wraps) for _, rows in by_track(track_table(truth, model))]
        lines, dots = [path for path in paths if len(path) > 1], np.array([path[0] for path in paths if len(path) == 1])
        if lines:
            axes.add_collection(LineCollection(lines, colors="0.1", linewidths=0.8, linestyles="--", label="truth"))
        if len(dots):  # as all are in a table without ids
            axes.scatter(dots[:, 0], dots[:, 1], s=3, color="0.1", linewidths=0, label=None if lines else "truth")
    _draw_tracks(axes, track_table(tracks, model), ellipses, wraps)
    if model is not None:
        draw_sensors(axes, model, scans)
        _draw_ignored_areas(axes, model)
    finish_map(axes, model)
    if is_ours:
        _fit_height(axes)
    return axes


def plot_panels(tracks: Mapping[str, Tracks], **scene: Any) -> Figure:
    """Several accounts of one scene, one above the other under their titles."""
    figure, panels = plt.subplots(len(tracks), figsize=(8, 6.5), layout="constrained", squeeze=False)
    for axes, (title, found) in zip(panels.flat, tracks.items(), strict=True):
        plot_tracks(found, **scene, axes=axes).legend().remove()
        axes.set_title(title, loc="left")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", **_LEGEND)
    _fit_height(axes)
    return figure


def track_table(tracks: Tracks | pd.DataFrame, model: Model | None = None) -> pd.DataFrame:
    """Times in seconds, and the covariance of x and y where it is known."""
    if isinstance(tracks, Tracks):
        return tracks.to_dataframe(seconds=True).assign(xy_covariance=tracks.covariance[:, 0, 1])
    table = read_tracks(tracks, crs=model.crs if model else None)
    if "x" not in table:
        raise InputError("The table has degrees but no x and y. Read it with the model's crs (--model).")
    return table.dropna(subset=["x", "y"])


def table_times(tracks: Tracks | pd.DataFrame) -> Float[np.ndarray, " times"]:
    """With those that have no targets."""
    return tracks.times if isinstance(tracks, Tracks) else np.unique(read_tracks(tracks)["time"])


def by_track(table: pd.DataFrame) -> list[tuple[object, pd.DataFrame]]:
    return list(table.groupby("track" if "track" in table else table.index))


def track_colours(groups: list[tuple[object, pd.DataFrame]]) -> dict[object, str]:
    """The longest tracks get different colours, and none gets the truth's black."""
    rank = np.argsort(np.argsort([-len(rows) for _, rows in groups], kind="stable"))
    return {name: colour(place % (len(COLOURS) - 1)) for (name, _), place in zip(groups, rank, strict=True)}


def label_track(axes: Axes, name: object, path: Float[np.ndarray, "points 2"], ink: str) -> Annotation:
    """Ahead of the track, clear of its own line."""
    heading = np.angle(complex(*(path[-1] - path[-min(len(path), 10)])))
    offset = 11 * np.cos(heading), 11 * np.sin(heading)
    style: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold", "zorder": 6, "path_effects": HALO}
    return axes.annotate(plain(name), tuple(path[-1]), offset, textcoords="offset points", color=ink, **style)


def ellipse_collection(axes: Axes, rows: pd.DataFrame, colours: list[str]) -> EllipseCollection:
    cross = rows["xy_covariance"].to_numpy() if "xy_covariance" in rows else np.zeros(len(rows))
    covariance: Float[np.ndarray, "rows 2 2"] = np.array(
        [[rows["x_std"] ** 2, cross], [cross, rows["y_std"] ** 2]], float
    ).T
    variances, directions = np.linalg.eigh(covariance)
    widths, heights = 2 * _ELLIPSE_95 * np.sqrt(np.maximum(variances, 0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    return EllipseCollection(
        widths,
        heights,
        angles,
        units="xy",
        offsets=rows[["x", "y"]].to_numpy(),
        offset_transform=axes.transData,
        facecolors="none",
        edgecolors=colours,
        linewidths=0.7,
    )


def outline_collection(axes: Axes, rows: pd.DataFrame, ink: str) -> EllipseCollection:
    length, width, angle = rows[list(_EXTENT)].to_numpy().T
    place = {"offsets": rows[["x", "y"]].to_numpy(), "offset_transform": axes.transData}
    return EllipseCollection(length, width, np.degrees(angle), units="xy", facecolors=ink, alpha=0.25, **place)


def _draw_ignored_areas(axes: Axes, model: Model) -> None:
    polygons = {polygon for s in model.sensors if s.ignored_areas for polygon in s.ignored_areas.polygons}
    if polygons:
        areas = PolyCollection(list(polygons), facecolors="0.9", linewidths=0, zorder=-2, label="ignored")
        axes.add_collection(areas, autolim=False)


def finish_map(axes: Axes, model: Model | None) -> None:
    # Bare positions could as well be pixels.
    in_metres = model is not None and (model.crs is not None or not all(s.world_columns for s in model.sensors))
    axes.autoscale_view()
    axes.set(xlabel="x" + " (m)" * in_metres, ylabel="y" + " (m)" * in_metres)
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False, style="plain")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), **_LEGEND)


def _fit_height(axes: Axes) -> None:
    """Both axes have one scale, so a wide scene would leave most of the figure empty."""
    figure, (width, height) = axes.figure, axes.dataLim.size
    if isinstance(figure, Figure) and 0 < width < np.inf:
        figure.set_figheight(len(figure.axes) * np.clip(0.9 + 7 * height / width, 3.5, 6.5))


def _line(rows: pd.DataFrame, wraps: Wraps) -> Float[np.ndarray, "points 2"]:
    """Broken where it leaves by one edge and comes back at the other."""
    path = rows[["x", "y"]].to_numpy(float)
    for axis, _, width in (one for one in wraps if one[0] < 2):
        path = np.insert(path, 1 + np.flatnonzero(np.abs(np.diff(path[:, axis])) > width / 2), np.nan, axis=0)
    return path


def _draw_tracks(axes: Axes, table: pd.DataFrame, ellipses: int, wraps: Wraps) -> None:
    groups = by_track(table)
    if not groups:
        return
    paths = [rows[["x", "y"]].to_numpy() for _, rows in groups]
    colours = list(track_colours(groups).values())
    lines = [_line(rows, wraps) for _, rows in groups]
    axes.add_collection(LineCollection(lines, colors=colours, linewidths=1.6, label="tracks", zorder=3))
    axes.scatter([path[-1, 0] for path in paths], [path[-1, 1] for path in paths], c=colours, s=16, zorder=4)
    if len(groups) > MOST_LABELS:  # ids and ellipses would bury the tracks
        return
    if ellipses and {"x_std", "y_std"} <= set(table):
        axes.plot([], [], "o", markerfacecolor="none", color=colours[0], markersize=8, label="95% ellipses")
    for (name, rows), path, ink in zip(groups, paths, colours, strict=True):
        label_track(axes, name, path, ink)
        if ellipses and {"x_std", "y_std"} <= set(rows):
            spaced = rows.iloc[np.unique(np.linspace(len(rows) - 1, 0, ellipses, endpoint=False).astype(int))]
            drawn = ellipse_collection(axes, spaced, [ink])
            drawn.set_alpha(np.clip(5 / len(groups), 0.2, 1))  # the more tracks, the more these would hide them
            axes.add_collection(drawn, autolim=False)
            if set(_EXTENT) <= set(rows):
                axes.add_collection(outline_collection(axes, spaced, ink), autolim=False)
