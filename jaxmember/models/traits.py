"""A target's hidden traits: discrete facts about it that decide whether and how each sensor detects it.

    visible   for each sensor: in sight, or occluded
    rate      for each sensor: which of its `own_clocks` rates the target reports at
    kind      a real target, or the steady clutter of the first, second, ... sensor
    class     one of the model's classes

A model has only the traits that its sensors' parts call for. Filters take them to be independent.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.models.geometry import lift
from jaxmember.models.parameters import shares
from jaxmember.models.sensor import Sensor
from jaxmember.pytree import Leaf

Chances = Float[Array, "values rows *batch"]
"""There is a row for each sensor, or one for all."""


class TraitLaw(NamedTuple):
    """How one trait is distributed among new targets, and how it changes."""

    prior: Float[Array, "values rows"]
    redraw_rate: Float[Array, " rows"] | None = None
    """How often it is drawn afresh from the prior, per second."""
    end_rate: Float[Array, " values"] | None = None
    """A further rate of death for each value."""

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


def trait_laws(sensors: Sequence[Sensor]) -> dict[str, TraitLaw]:
    laws = {}
    if any(sensor.occlusion for sensor in sensors):
        visible = jnp.array([s.occlusion.visible_share if s.occlusion else 1.0 for s in sensors])
        rates = [s.occlusion.entry_rate + s.occlusion.exit_rate if s.occlusion else 0.0 for s in sensors]
        laws["visible"] = TraitLaw(jnp.stack([visible, 1 - visible]), jnp.array(rates))
    if clocks := next((sensor.own_clocks for sensor in sensors if sensor.own_clocks), None):
        every = [sensor.own_clocks or clocks for sensor in sensors]
        weights = jnp.stack([one.weights for one in every], axis=1)
        laws["rate"] = TraitLaw(shares(weights), jnp.stack([one.change_rate for one in every]))
    if any(sensor.steady_clutter for sensor in sensors):
        ends = [1 / s.steady_clutter.duration if s.steady_clutter else 0.0 for s in sensors]
        laws["kind"] = TraitLaw(jnp.asarray(np.eye(len(sensors) + 1, 1)), end_rate=jnp.array([0.0, *ends]))
    if classes := next((sensor.classes for sensor in sensors if sensor.classes), None):
        laws["class"] = TraitLaw(shares(classes.target)[:, None])
    return laws
