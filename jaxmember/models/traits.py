"""A target's hidden traits: discrete facts about it that decide whether and how each sensor detects it.

A model has only the traits that its sensors' parts call for. Filters take them to be independent.
"""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.models.geometry import lift
from jaxmember.models.parameters import shares
from jaxmember.pytree import Leaf, Node, static

Chances = Float[Array, "values rows *batch"]
"""There is a row for each sensor, or one for all."""
Role = Literal["source", "label", "pace"]


class TraitLaw(Node):
    """How one trait is distributed among new targets, and how it changes."""

    prior: Float[Array, "values rows"]
    """With a row for each sensor, or one for all."""
    redraw_rate: Float[Array, " rows"] | None = None
    """How often it is drawn afresh from the prior, per second."""
    end_rate: Float[Array, " values"] | None = None
    """A further rate of death for each value."""
    role: Role | None = static(default=None)
    """A "source" is a real target, or a false object of the first, second, ... sensor. Tracks report a "label".
    Targets that have yet to be detected are counted apart by their "pace", since the slow ones linger."""
    part: Any = static(default=None)
    """The class of the part that calls for it."""

    def advance(self, chances: Chances, dt: Leaf) -> tuple[Chances, Float[Array, "*#batch"]]:
        """The chances among survivors after `dt` seconds, and the chance of surviving."""
        rank = chances.ndim - 2
        if self.redraw_rate is not None:
            chances += lift(-jnp.expm1(-self.redraw_rate * dt), rank) * (lift(self.prior, rank) - chances)
        if self.end_rate is None:
            return chances, jnp.ones(())
        lasting = chances * lift(jnp.maximum(jnp.exp(-self.end_rate * dt), 1e-9), rank + 1)
        return shares(lasting), lasting.sum((0, 1))


class Evidence(NamedTuple):
    """What one look makes of each value of a trait."""

    seen: Float[Array, " values"]
    """The factor on the chance of being detected."""
    hit: Float[Array, "values #detections"]
    """The factor on the likelihood of each detection."""
