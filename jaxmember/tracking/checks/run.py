"""What the checks are told of one log."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool

from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.tracking.checks.innovations import Innovations, innovations
from jaxmember.tracking.result import Tracks


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """A log and what a filter made of it, all in the coordinates that `recenter` gives."""

    model: Model
    scans: Scans
    tracks: Tracks
    withheld: Tracks
    """Components that almost surely exist, and that were not reported."""
    unexplained: Bool[np.ndarray, "scans sensors detections"]
    """Whether a detection probably came from no component."""

    @functools.cached_property
    def innovations(self) -> list[Innovations]:
        return list(innovations(self.model, self.scans, self.tracks))
