"""The pictures in a sweep's folder."""

from __future__ import annotations

import re
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmember.plotting.figures import plain, save_figure
from jaxmember.sweeps.pictures.plots import MOST_CURVES, boxes_size, plot_boxes, plot_heat_map, plot_over_time
from jaxmember.sweeps.result import Sweep

_MOST_BOXES = 200
_CURVES = {"ospa": "ospa", "gospa": "gospa", "ospa2": "ospa2", "tracks": "count"}


def write_pictures(result: Sweep, folder: Path) -> None:
    *paths, _ = result.varied
    cells = len(result.runs[result.varied].drop_duplicates())
    if cells <= _MOST_BOXES:
        save_figure(plot_boxes(result, paths or "filter", axes=_off_screen(boxes_size(cells))), folder / "boxes.png")
    if len(paths) == 2:
        files: set[str] = set()
        for name, runs in result.runs.groupby("filter", sort=False):
            axes = plot_heat_map(runs, paths[0], paths[1], axes=_off_screen((6, 4.5)))
            axes.set_title(plain(name))
            file = re.sub(r"[^\w.-]", "-", str(name))[:100]
            while file.lower() in files:
                file += "+"
            files.add(file.lower())
            save_figure(axes, folder / f"heat-map-{file}.png")
    if result.has_curves and cells <= MOST_CURVES:
        curves = result.over_time()
        for metric, file in _CURVES.items():
            if metric in curves and curves[metric].notna().any():
                save_figure(
                    plot_over_time(curves, metric, axes=_off_screen((7, 3.5))), folder / f"{file}-over-time.png"
                )


def _off_screen(size: tuple[float, float]) -> Axes:
    """Not through pyplot, which would open a window or show it in a notebook."""
    return Figure(size, layout="constrained").subplots()
