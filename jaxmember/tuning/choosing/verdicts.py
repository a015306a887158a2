"""Keeping an optional part of a model only if it earns its place."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmember.tuning.choosing.parts import belongs_to, optional_parts, switched_off
from jaxmember.tuning.fitting.descent import Descent


class Verdict(NamedTuple):
    part: str
    gain: float
    """How much higher the loss is without the part."""
    needed: float
    kept: bool


def penalty(detections: int) -> float:
    """Schwarz's, for one more number."""
    return math.log(max(detections, 2)) / 2


def select_parts(descent: Descent) -> list[Verdict]:
    """Switch off, the least useful first, each fitted part that gains less than Schwarz's penalty.

    With held-out scans, a part need only gain on those.
    """
    free = descent.free
    # A part with a number that the user froze is the user's own decision.
    parts = filter(free.covers, optional_parts(free.start))
    numbers = {
        part: np.repeat([belongs_to(free.start, part, place) for place in free.places], free.sizes) for part in parts
    }
    each = 0.0 if descent.objective.validation_scans else penalty(descent.objective.detections)

    def without(part: str) -> np.ndarray:
        return free.vector_of(switched_off(free.model(descent.here.vector), part), descent.here.vector)

    def gain(point: Any) -> float:
        field = "validation" if descent.objective.validation_scans else "training"
        return getattr(point.evaluation, field) - getattr(descent.here.evaluation, field)

    gains = dict(zip(numbers, map(gain, descent.evaluate_all(list(map(without, numbers)))), strict=True))
    verdicts = {}
    for part in sorted(gains, key=gains.__getitem__):
        needed, gained = each * numbers[part].sum(), gains[part]
        if gained <= needed:  # once more, as it may have taken over from a part that has gone
            point = descent.evaluate(without(part))
            if (gained := gain(point)) <= needed:
                descent.moving &= ~numbers[part]
                descent.restart(descent.point(point.vector, point.evaluation))
        verdicts[part] = Verdict(part, gained, needed, not gained <= needed)
    return [verdicts[part] for part in numbers]
