"""A run as a film."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation, writers
from matplotlib.artist import Artist
from matplotlib.collections import LineCollection

from jaxmember.errors import InputError
from jaxmember.io.atomic import atomic_write
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.plotting.figures import colour, time_origin
from jaxmember.plotting.scene import (
    MOST_LABELS,
    by_track,
    ellipse_collection,
    finish_map,
    label_track,
    table_times,
    track_colours,
    track_table,
)
from jaxmember.plotting.sensors import detection_points, draw_sensors
from jaxmember.settings import check_count, check_number
from jaxmember.tracking.result import Tracks

_FRAMES_A_SECOND = 10
_WRITERS = {".gif": "pillow", ".mp4": "ffmpeg", ".html": None}


class Animation:
    """Plays when it is a notebook cell's value, and saves as `.gif`, `.html` or, with ffmpeg, `.mp4`."""

    def __init__(self, scene: _Scene, frames: int) -> None:
        self._scene, self._frames = scene, frames

    def save(self, path: str | os.PathLike[str]) -> None:
        writer = check_film_name(path)
        with atomic_write(path) as draft:
            if writer is None:
                draft.write_text(self._repr_html_(), encoding="utf-8")
            else:
                self._film().save(draft, writer=writer, fps=_FRAMES_A_SECOND, dpi=90)

    def _repr_html_(self) -> str:
        with plt.rc_context({"savefig.dpi": 70, "animation.embed_limit": np.inf}):
            return self._film().to_jshtml(fps=_FRAMES_A_SECOND)

    def _film(self) -> FuncAnimation:
        times = self._scene.times
        moments = times[np.unique(np.linspace(0, len(times) - 1, self._frames).round().astype(int))]
        stretches = list(zip(np.r_[-np.inf, moments[:-1]], moments, strict=True))
        return FuncAnimation(self._scene.figure, lambda stretch: self._scene.draw(*stretch), stretches)


def animate(
    tracks: Tracks | pd.DataFrame,
    *,
    model: Model | None = None,
    scans: Scans | None = None,
    truth: pd.DataFrame | None = None,
    frames: int = 100,
    trail: float = 20.0,
) -> Animation:
    """Animate a run.

    Args:
        tracks, model, scans, truth: As for `plot_tracks`.
        frames: The most pictures. Each has the detections since the last.
        trail: How many seconds of every track are drawn.

    Returns:
        An animation, which a notebook shows and which can be saved.
    """
    check_count("frames", frames, 10_000)
    check_number("trail", trail, 0)
    return Animation(_Scene(tracks, model, scans, truth, trail), frames)


def check_film_name(path: str | os.PathLike[str]) -> str | None:
    """Returns Matplotlib's writer for it, or None for a web page."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"Cannot tell what kind of animation {path} should be. End its name in .gif, .html or .mp4.")
    writer = _WRITERS[suffix]
    if writer and not writers.is_available(writer):
        raise InputError(f"Writing {suffix} needs {writer}, which is not installed. Use .html or .gif.")
    return writer


class _Scene:
    def __init__(
        self,
        tracks: Tracks | pd.DataFrame,
        model: Model | None,
        scans: Scans | None,
        truth: pd.DataFrame | None,
        trail: float,
    ) -> None:
        self.tracks, self.trail = track_table(tracks, model), trail
        self.truth = self.tracks[:0] if truth is None else track_table(truth, model)
        self.truth_times = pd.Series([] if truth is None else table_times(truth), dtype=float)
        self.times = table_times(tracks)
        if not len(self.times):
            raise InputError("There are no tracks to animate.")
        self.inks = track_colours(by_track(self.tracks))
        self.seen_at, self.seen = np.zeros(0), np.zeros((0, 2))
        if scans is not None:
            scan, self.seen = detection_points(model, scans)
            self.seen_at = np.asarray(scans.time)[scan]

        self.figure, self.axes = plt.subplots(figsize=(7.5, 5.5), layout="constrained")
        plt.close(self.figure)  # or a notebook would show a still of it too
        self.dots = self.axes.scatter(
            [], [], s=12, color="0.55", linewidths=0, label="detections" if len(self.seen) else None
        )
        self.crosses = self.axes.scatter(
            [], [], s=30, color="black", marker="+", label=None if truth is None else "truth"
        )
        self.axes.plot([], [], color=colour(0), label="tracks")
        self.axes.update_datalim(np.concatenate([self.seen, self.tracks[["x", "y"]], self.truth[["x", "y"]]]))
        if model is not None:
            draw_sensors(self.axes, model, scans)
        finish_map(self.axes, model)
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")  # or every frame would lay itself out anew
        self.clock = self.axes.text(0.02, 0.96, "", transform=self.axes.transAxes)
        self.drawn: list[Artist] = []

    def draw(self, since: float, now: float) -> list[Any]:
        for artist in self.drawn:
            artist.remove()
        self.dots.set_offsets(self.seen[(self.seen_at > since) & (self.seen_at <= now)])
        latest = self.truth[self.truth["time"] == self.truth_times[self.truth_times <= now].max()]
        self.crosses.set_offsets(latest[["x", "y"]].to_numpy())
        self.clock.set_text(f"{now - time_origin(self.times):.1f} s")

        trails = by_track(self.tracks[self.tracks["time"].between(now - self.trail, now)])
        paths, inks = [rows[["x", "y"]].to_numpy() for _, rows in trails], [self.inks[name] for name, _ in trails]
        self.drawn = [self.axes.add_collection(LineCollection(paths, colors=inks), autolim=False)]
        current = [(name, rows) for name, rows in trails if rows["time"].iloc[-1] == now]
        for name, rows in current if len(current) <= MOST_LABELS else ():
            row, ink = rows[-1:], self.inks[name]
            self.drawn.append(label_track(self.axes, name, rows[["x", "y"]].to_numpy(), ink))
            if "x_std" in row and "y_std" in row:
                self.drawn.append(self.axes.add_collection(ellipse_collection(self.axes, row, [ink]), autolim=False))
        return []
