"""A world whose edges join. States run on without a jump, and are brought back inside only to be shown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf, is_traced

Wraps: TypeAlias = tuple[tuple[int, Leaf, Leaf], ...]
"""Each axis that wraps around, with where it begins and its length."""


def wraps_of(sensors: Sequence[Sensor]) -> Wraps:
    """The first sensor's, with which `check_wraps` has all agree."""
    sensor = sensors[0]
    bounds = {c.axis: sensor.region[c.name] for c in sensor.measured if c.in_world and c.folds is not None}
    return tuple((axis, pair[0], pair[1] - pair[0]) for axis, pair in bounds.items() if axis is not None)


def check_wraps(sensors: Sequence[Sensor]) -> None:
    first, *others = (wraps_of([sensor]) for sensor in sensors)
    for sensor, own in zip(sensors[1:], others, strict=True):
        if not is_traced((first, own)) and own != first:
            raise InputError(
                f"Sensors '{sensors[0].name}' and '{sensor.name}' disagree on how the world wraps around. "
                "Give both the same wraps, and the same region along those axes."
            )


def brought_inside(state: Float[Leaf, "*batch state"], wraps: Wraps) -> Float[Leaf, "*batch state"]:
    for axis, low, length in wraps:
        state = state - length * ((state - low) // length) * (np.arange(state.shape[-1]) == axis)
    return state
