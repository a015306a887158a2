"""How boxes overlap, and which of them MOTChallenge's evaluator, TrackEval, leaves out."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from jaxmember.io.formats.mot import ROLE

LEAST_OVERLAP = 0.5 - 1e-12
"""Boxes match if they overlap by half, whatever the rounding."""
_BOX = ["x", "y", "width", "height"]


def overlaps(first: Float[np.ndarray, "n 4"], second: Float[np.ndarray, "m 4"]) -> Float[np.ndarray, "n m"]:
    """The intersection over the union, of boxes given by centre and size. One without area overlaps nothing."""
    size, other_size = first[:, None, 2:].clip(0), second[:, 2:].clip(0)
    reach = (size + other_size) / 2 - np.abs(first[:, None, :2] - second[:, :2])
    shared = reach.clip(0, np.minimum(size, other_size)).prod(-1)
    return shared / np.maximum(size.prod(-1) + other_size.prod(-1) - shared, 1e-300)


def match_boxes(
    overlap: Float[np.ndarray, "n m"], bonus: Float[np.ndarray, "n m"] | float = 0.0
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Of the pairs that overlap enough, those with the greatest total of overlap and bonus."""
    worth = np.where(overlap >= LEAST_OVERLAP, overlap + bonus, 0)
    rows, columns = linear_sum_assignment(-worth)
    matched = worth[rows, columns] > 0
    return rows[matched], columns[matched]


def without_unscored(tracks: pd.DataFrame, truth: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Blank the boxes of a gt.txt that are no targets, and the tracks' boxes on distractors. Their times remain."""
    on_distractor, is_distractor = np.zeros(len(tracks), bool), (truth[ROLE] == "distractor").to_numpy()
    if set(_BOX) <= set(tracks):
        found, real = (np.nan_to_num(table[_BOX].to_numpy(float)) for table in (tracks, truth))
        ours, theirs = (table.groupby(table["time"].round(3)).indices for table in (tracks, truth))
        for time in ours.keys() & truth["time"][is_distractor].round(3):
            track, target = match_boxes(overlaps(found[ours[time]], real[theirs[time]]))
            on_distractor[ours[time][track]] = is_distractor[theirs[time][target]]
        tracks = tracks.assign(x=tracks["x"].mask(on_distractor))
    return tracks, truth.assign(x=truth["x"].where(truth[ROLE] == "target"))
