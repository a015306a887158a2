"""Whether a sensor detects a target, and how that varies with place and time.

A profile is any callable pytree `profile(state, pose)` that returns a factor within [0, 1] for one state.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.geometry import Pose, length, offset_from
from jaxmember.models.parameters import Parameters, check_part, check_probability, check_shares, check_values
from jaxmember.pytree import Leaf, is_traced


class RangeFalloff(Parameters):
    """A logistic fall with distance from the sensor."""

    half_range: Float[Leaf, ""]
    """The distance at which the factor is one half."""
    width: Float[Leaf, ""]
    """The factor is 0.73 this far inside `half_range` and 0.27 this far beyond it."""

    relocatable = True

    def __call__(self, state: Float[Array, " state"], pose: Pose) -> Float[Array, ""]:
        return jax.nn.sigmoid((self.half_range - length(offset_from(pose, state))) / self.width)

    def check(self) -> None:
        check_values("half_range", self.half_range, above=0)
        check_values("width", self.width, above=0)


class RangeTable(Parameters):
    """Factors at given distances from the sensor, joined by straight lines and level beyond the ends."""

    ranges: Float[Leaf, " points"]
    factors: Float[Leaf, " points"]

    relocatable = True

    def __call__(self, state: Float[Array, " state"], pose: Pose) -> Float[Array, ""]:
        return jnp.interp(length(offset_from(pose, state)), self.ranges, self.factors)

    def check(self) -> None:
        points = (max(np.size(self.ranges), 2),)
        check_values("ranges", self.ranges, lengths=points, at_least=0)
        check_values("factors", self.factors, lengths=points, at_least=0, at_most=1)
        if not is_traced(self.ranges) and not (np.diff(self.ranges) > 0).all():
            raise InputError(f"ranges must rise, but are {self.ranges.tolist()}.")


class Occlusion(Parameters):
    """Each target is hidden from the sensor now and then, so that misses come in runs."""

    entry_rate: Float[Leaf, ""]
    """How often a visible target becomes hidden, per second."""
    exit_rate: Float[Leaf, ""]
    """How often a hidden one comes back, per second."""

    relocatable = True

    @property
    def visible_share(self) -> Float[Leaf, ""]:
        return self.exit_rate / (self.entry_rate + self.exit_rate)

    def check(self) -> None:
        check_values("entry_rate", self.entry_rate, at_least=0)
        check_values("exit_rate", self.exit_rate, above=0)


class OwnClocks(Parameters):
    """Targets report by themselves, each at one of a few rates. A row is then an event, and not a scan."""

    rates: Float[Leaf, " rates"]
    """Reports a second."""
    weights: Float[Leaf, " rates"] = None
    """How common each rate is among targets. Equal if not given."""
    change_rate: Float[Leaf, ""] = 0.0
    """How often a target draws its rate afresh, per second."""

    relocatable = True

    def check(self) -> None:
        count = max(np.size(self.rates), 1)
        check_values("rates", self.rates, lengths=(count,), above=0)
        if self.weights is None:
            object.__setattr__(self, "weights", np.full(count, 1 / count))
        check_shares("weights", self.weights, count)
        check_values("change_rate", self.change_rate, at_least=0)


class Detectability(Parameters):
    """A sensor's fields that say whether it detects a target."""

    detection_probability: Float[Leaf, ""]
    """p_D inside the region, for a target that is not hidden. `detection_profile` scales it down."""
    detection_profile: Callable[[Array, Pose], Array] | None = None
    occlusion: Occlusion | None = None
    own_clocks: OwnClocks | None = None

    def _check_detectability(self) -> None:
        check_probability("detection_probability", self.detection_probability)
        if self.detection_profile is not None and not callable(self.detection_profile):
            raise InputError("detection_profile must be a RangeFalloff, a RangeTable or a function.")
        check_part("occlusion", self.occlusion, Occlusion)
        check_part("own_clocks", self.own_clocks, OwnClocks)
