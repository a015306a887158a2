"""Truth in padded arrays, on the clock of a log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxmember.errors import InputError
from jaxmember.io.logs.clock import show_time
from jaxmember.io.logs.nearest import nearest
from jaxmember.io.tables.text import FilePath
from jaxmember.io.tracks import read_tracks
from jaxmember.metrics.alignment import TIME_TOLERANCE
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.pytree import Leaf
from jaxmember.simulation.truth import Truth


class Targets(NamedTuple):
    position: Float[Leaf, "*scans targets space"]
    present: Bool[Leaf, "*scans targets"]
    """False for padding."""
    known: Bool[Leaf, "*scans"]
    """False where the truth says nothing, which is not the same as no targets."""

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Targets:
        return self._replace(position=self.position - origin[: self.position.shape[-1]])

    def padded_to(self, targets: int) -> Targets:
        widths = [(0, 0), (0, targets - self.present.shape[1])]
        return Targets(np.pad(self.position, [*widths, (0, 0)]), np.pad(self.present, widths), self.known)


def targets_at(truth: Truth | pd.DataFrame | FilePath, scans: Scans, model: Model) -> Targets:
    """Put truth into the padded form that `expected_gospa` takes under `jit`.

    Between two of the truth's times, a track that has a row at both is interpolated. Scans before the
    first and after the last are left unknown, and so are those in between if the truth names no tracks.

    Args:
        truth: Anything that `read_tracks` takes, or a sample's truth.
        scans, model: The log and its model.

    Returns:
        The true positions at each scan.
    """
    if isinstance(truth, Truth):
        if len(truth.alive) != len(scans):
            raise InputError(
                f"The truth has {len(truth.alive)} scans and the log {len(scans)}. Take both from one sample."
            )
        return Targets(truth.state[..., : model.motion.dimensions], truth.alive, np.ones(len(scans), bool))
    table = read_tracks(truth, crs=model.crs)
    if "x" not in table:
        raise InputError("The truth gives latitude and longitude, so the model needs a crs.")
    axes = ["x", "y", "z"] if model.motion.dimensions == 3 and "z" in table and table["z"].notna().any() else ["x", "y"]
    clock, time = np.unique(table["time"]), np.asarray(scans.time)
    if not len(clock):
        raise InputError("The truth has no rows.")
    closest = nearest(clock, time)
    exact = np.abs(clock[closest] - time) < TIME_TOLERANCE
    known = exact | (("track" in table) & (time > clock[0]) & (time < clock[-1]))
    if not known.any():
        raise InputError(
            f"The truth, from {show_time(clock[0])} to {show_time(clock[-1])}, covers no scan of its log, from "
            f"{show_time(time[0])} to {show_time(time[-1])}. Put both on one clock, and give the files in one order."
        )
    after = np.where(exact, closest, np.searchsorted(clock, time))
    wanted = pd.DataFrame({"scan": np.arange(len(time)), "before": after - ~exact, "after": after})[known]

    rows = table.dropna(subset="x")
    rows = rows[axes].assign(tick=np.searchsorted(clock, rows["time"]), track=rows.get("track", rows.index))
    pairs = wanted.merge(rows, left_on="before", right_on="tick").merge(
        rows, left_on=["after", "track"], right_on=["tick", "track"], suffixes=("", "_after")
    )
    scan, start, end = pairs["scan"].to_numpy(), clock[pairs["before"]], clock[pairs["after"]]
    share = np.divide(time[scan] - start, end - start, out=np.zeros(len(scan)), where=end > start)[:, None]
    points = (1 - share) * pairs[axes].to_numpy() + share * pairs[[f"{axis}_after" for axis in axes]].to_numpy()

    slot = pairs.groupby("scan").cumcount().to_numpy(int)
    present = np.zeros((len(time), slot.max(initial=0) + 1), bool)
    position = np.zeros((*present.shape, len(axes)))
    position[scan, slot], present[scan, slot] = points, True
    return Targets(position, present, known)
