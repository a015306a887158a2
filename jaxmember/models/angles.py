"""How a sensor's files write angles. In Python they are always radians, anticlockwise from +x."""

from __future__ import annotations

import dataclasses
import math
from typing import Literal

from jaxmember.errors import InputError, suggest
from jaxmember.models.fields import ANGLE, AZIMUTH
from jaxmember.pytree import Leaf


@dataclasses.dataclass(frozen=True)
class Angles:
    """How a sensor's files write angles. In Python they are always radians, anticlockwise from +x."""

    unit: Literal["radians", "degrees"] = "radians"
    convention: Literal["math", "compass"] = "math"
    """`math` is anticlockwise from +x, `compass` clockwise from north (+y)."""

    def __post_init__(self) -> None:
        for value, known in [(self.unit, ("radians", "degrees")), (self.convention, ("math", "compass"))]:
            if value not in known:
                raise InputError(f"Angles cannot be written as '{value}'. {suggest(str(value), known)}")

    @property
    def scale(self) -> float:
        """Radians in one of the file's units."""
        return math.pi / 180 if self.unit == "degrees" else 1.0

    @property
    def turn(self) -> float:
        """The signed `scale`, for headings and for differences of bearings."""
        return -self.scale if self.convention == "compass" else self.scale

    def factor(self, unit: str, is_signed: bool = True) -> float:
        """The model's units in one of the file's, for a number of any unit. A spread has no sign."""
        return {ANGLE: self.scale, AZIMUTH: self.turn if is_signed else self.scale}.get(unit, 1.0)

    def read_bearing(self, written: Leaf) -> Leaf:
        return self._zero + self.turn * written

    def write_bearing(self, radians: Leaf) -> Leaf:
        return (radians - self._zero) / self.turn

    @property
    def _zero(self) -> float:
        return math.pi / 2 if self.convention == "compass" else 0.0
