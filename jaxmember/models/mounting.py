"""Where a sensor stands, and when it looks."""

from __future__ import annotations

from jaxtyping import Float

from jaxmember.models.parameters import Parameters, check_values
from jaxmember.pytree import Leaf, static


class Mounting(Parameters):
    """A sensor's fields that place it in space and time."""

    position: Float[Leaf, " space"] | None = None
    """Where a fixed sensor stands. A log's poses take its place."""
    heading: Float[Leaf, ""] = 0.0
    delay: Float[Leaf, ""] = 0.0
    """Detections show the targets as they were this many seconds before the scan's time."""
    period: float | None = static(default=None)
    """Seconds between scans. Readers fill in the empty scans that a log leaves out."""
    scan_window: float | None = static(default=None)
    """For a log that stamps each detection by itself: readers take so many seconds of rows for one scan."""

    def _check_mounting(self) -> None:
        check_values("heading", self.heading)
        check_values("delay", self.delay)
        if self.position is not None:
            check_values("position", self.position, lengths=(2, 3))
        for name in ("period", "scan_window"):
            if getattr(self, name) is not None:
                check_values(name, getattr(self, name), above=0)
