"""A log's own rows, each with the track that made it."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import pandas as pd

from jaxmember.errors import InputError
from jaxmember.io.logged_rows import logged_rows
from jaxmember.io.opening import LogSource
from jaxmember.io.tables.reading import Reading
from jaxmember.models.model import Model, require_model
from jaxmember.tracking.result import Tracks


def assignments_table(source: LogSource, model: Model, tracks: Tracks, **reading: Unpack[Reading]) -> pd.DataFrame:
    """Say which track made each row of a log.

    Args:
        source, reading: As they were given to `read_detections`.
        model: The one that gave the tracks.
        tracks: From `trajectories`, or from `track` with `assignments=True`.

    Returns:
        Every row with its own columns, and then `track` and `track_probability`, which clutter leaves blank.
        A column of the log that has one of these names gets the prefix `log_`.
    """
    require_model(model)
    assigned = getattr(tracks, "assignments", None)
    if assigned is None:
        raise InputError("These tracks hold no assignments. Make them with track(model, scans, assignments=True).")
    table, scans, place = logged_rows(source, model, reading)
    if scans.mask.shape != assigned.track.shape or not np.array_equal(scans.time, tracks.times):
        raise InputError("These tracks are not of this log. Give the source and the options that read_detections had.")
    track = np.where(place >= 0, assigned.track.ravel()[place], 0)
    added = {
        "track": pd.Series(track, dtype="Int64").where(track > 0),
        "track_probability": np.where(track > 0, assigned.probability.ravel()[place], np.nan).astype(np.float32),
    }
    for name in added:
        renamed = name
        while renamed in table:
            renamed = f"log_{renamed}"
        table = table.rename(columns={name: renamed})
    return table.assign(**added)  # type: ignore[arg-type]
