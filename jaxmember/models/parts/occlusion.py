"""Misses that come in runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Float

from jaxmember.models.fields import NEVER, positive
from jaxmember.models.parts.base import Part
from jaxmember.models.traits import Evidence, TraitLaw
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


def _half_of_the_misses(sensor: Sensor, period: float) -> Leaf:
    missed = 1 - sensor.detection_probability
    return 0.1 / period * (missed + 1e-6) / (2 - 2 * missed + 1e-6)


class Occlusion(Part):
    """Each target is hidden from the sensor now and then, so that misses come in runs."""

    entry_rate: Float[Leaf, ""] = positive(
        at_least=0,
        unit="per second",
        fit="default",
        is_pace=True,
        start=_half_of_the_misses,
        off=lambda part, _: NEVER * part.exit_rate,
    )
    """How often a visible target becomes hidden."""
    # An occlusion that never ends would stand in for death, and its target be reported for ever.
    exit_rate: Float[Leaf, ""] = positive(
        unit="per second", fit="default", is_pace=True, start=lambda _, period: 0.1 / period, most_fall=4
    )
    """How often a hidden one comes back."""

    relocatable = True
    summary = "its misses come in runs"
    trait = "visible"
    hides = True
    moves = (["{part}.entry_rate"], ["{sensor}.detection_probability"])

    @property
    def visible_share(self) -> Float[Leaf, ""]:
        return self.exit_rate / (self.entry_rate + self.exit_rate)

    @classmethod
    def turn(cls, sensor: Sensor, model: Model) -> int | None:
        return None if sensor.listens else 3

    @classmethod
    def law(cls, parts: Sequence[Occlusion | None]) -> TraitLaw:
        visible = jnp.array([part.visible_share if part else 1.0 for part in parts])
        rates = jnp.array([part.entry_rate + part.exit_rate if part else 0.0 for part in parts])
        return TraitLaw(prior=jnp.stack([visible, 1 - visible]), redraw_rate=rates)

    def evidence(self, look: Look) -> Evidence:
        return Evidence(jnp.array([1.0, 0.0]), jnp.array([[1.0], [0.0]]))

    def when_added(self, sensor: Sensor) -> dict[str, Any]:
        return {"detection_probability": 1 - (1 - sensor.detection_probability) / 2}

    def when_off(self, sensor: Sensor) -> dict[str, Any]:
        return {"detection_probability": sensor.detection_probability * self.visible_share}
