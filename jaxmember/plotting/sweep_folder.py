"""The pictures in a sweep's folder. The public `sweep` is completed here, as `sweeps` may not import `plotting`."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec

from jaxmember.sweeps.result import Sweep
from jaxmember.sweeps.sweep import sweep as sweep_without_pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BOXES = 200
_CURVES = {"ospa": "ospa-over-time.png", "gospa": "gospa-over-time.png", "tracks": "count-over-time.png"}

Arguments = ParamSpec("Arguments")


def write_pictures(result: Sweep, folder: Path) -> None:
    # A sweep without a folder does not wait for Matplotlib to load.
    from jaxmember.plotting.figures import plain, save_figure
    from jaxmember.plotting.sweeps import MOST_CURVES, boxes_size, plot_boxes, plot_heat_map, plot_over_time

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
            if curves[metric].notna().any():
                save_figure(plot_over_time(curves, metric, axes=_off_screen((7, 3.5))), folder / file)


def _off_screen(size: tuple[float, float]) -> Axes:
    """Not through pyplot, which would open a window or show it in a notebook."""
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained").subplots()


def _with_pictures(run: Callable[Arguments, Sweep]) -> Callable[Arguments, Sweep]:
    @functools.wraps(run, assigned=("__doc__", "__annotations__"))
    def sweep(*arguments: Arguments.args, **options: Arguments.kwargs) -> Sweep:
        result = run(*arguments, **options)
        if isinstance(folder := options.get("out"), str | os.PathLike):
            write_pictures(result, Path(folder))
        return result

    sweep.__qualname__ = "sweep"  # so that it can be pickled
    return sweep


sweep = _with_pictures(sweep_without_pictures)
