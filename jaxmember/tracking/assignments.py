"""Which track each detection came from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmember.filters.claims import Claims


class Assignments(NamedTuple):
    """Laid out like `Scans.mask`."""

    track: Int[np.ndarray, "scans sensors detections"]
    """The id of the track that more likely than not made the detection, or else 0."""
    probability: Float[np.ndarray, "scans sensors detections"]
    """The chance that it did. NaN where there is no track."""

    @classmethod
    def concatenate(cls, parts: Sequence[Assignments]) -> Assignments:
        """A stream's room for detections can grow from one part to the next."""
        room = max(part.track.shape[-1] for part in parts)

        def padded(values: np.ndarray, blank: float) -> np.ndarray:
            return np.pad(values, [(0, 0), (0, 0), (0, room - values.shape[-1])], constant_values=blank)

        track = np.concatenate([padded(part.track, 0) for part in parts])
        return cls(track, np.concatenate([padded(part.probability, np.nan) for part in parts]))

    @classmethod
    def of(
        cls,
        claims: Claims,
        scan: Int[np.ndarray, " rows"],
        track: Int[np.ndarray, " rows"],
        existence: Float[np.ndarray, " rows"],
        label: Int[np.ndarray, " rows"],
    ) -> Assignments:
        """From the claims of every scan, and the rows of the tracks with their labels.

        A claim counts with the highest existence that its track is yet to be reported with. So a track gets the
        detections that led to it, and not those near where it was lost.
        """
        assigned = cls(np.zeros(claims.label.shape, np.int64), np.full(claims.label.shape, np.nan))
        claimed = np.nonzero(claims.probability > 0)
        wanted, order = np.asarray(claims.label)[claimed].astype(np.int64), np.lexsort((scan, label))
        keys = label[order].astype(np.int64) * len(claims.label) + scan[order]
        row = np.searchsorted(keys, wanted * len(claims.label) + claimed[0])
        peak = pd.Series(existence[order][::-1]).groupby(label[order][::-1]).cummax().to_numpy()[::-1]
        peak = np.append(peak, 0.0)[row] * (np.append(label[order], -1)[row] == wanted)
        chance = peak * claims.if_target[claimed]
        place = tuple(index[chance > 0.5] for index in claimed)
        assigned.track[place], assigned.probability[place] = (
            track[order][row[chance > 0.5]],
            chance[chance > 0.5],
        )
        return assigned
