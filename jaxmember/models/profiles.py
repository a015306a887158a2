"""How the chance of detecting a target varies with its place.

A profile is any callable pytree `profile(state, pose)` that returns a factor within [0, 1] for one state.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.models.fields import positive, probability
from jaxmember.models.geometry import Pose, length, offset_from
from jaxmember.models.parameters import Parameters, check_rising
from jaxmember.pytree import Leaf


class Profile(Parameters):
    """The base of those that a model file can hold."""

    relocatable = True


class RangeFalloff(Profile, kind="range_falloff"):
    """A logistic fall with distance from the sensor."""

    half_range: Float[Leaf, ""] = positive(unit="m")
    """The distance at which the factor is one half."""
    width: Float[Leaf, ""] = positive(unit="m")
    """The factor is 0.73 this far inside `half_range` and 0.27 this far beyond it."""

    def __call__(self, state: Float[Array, " state"], pose: Pose) -> Float[Array, ""]:
        return jax.nn.sigmoid((self.half_range - length(offset_from(pose, state))) / self.width)


def _points(table: RangeTable) -> int:
    return max(np.size(table.ranges), 2)


class RangeTable(Profile, kind="range_table"):
    """Factors at given distances from the sensor, joined by straight lines and level beyond the ends."""

    ranges: Float[Leaf, " points"] = positive(at_least=0, form="list", length=_points, unit="m", fit="never")
    factors: Float[Leaf, " points"] = probability(form="list", length=_points)

    def __call__(self, state: Float[Array, " state"], pose: Pose) -> Float[Array, ""]:
        return jnp.interp(length(offset_from(pose, state)), self.ranges, self.factors)

    def check(self) -> None:
        super().check()
        check_rising("ranges", self.ranges, "rise")
