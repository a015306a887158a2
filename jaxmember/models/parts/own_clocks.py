"""Targets that report by themselves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.fields import positive
from jaxmember.models.parameters import shares
from jaxmember.models.parts.base import Part
from jaxmember.models.traits import Evidence, TraitLaw
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


class OwnClocks(Part):
    """Targets report by themselves, each at one of a few rates. A row is then an event, and not a scan."""

    rates: Float[Leaf, " rates"] = positive(form="list", unit="per second", fit="default")
    weights: Float[Leaf, " rates"] = positive(
        default=None, form="list", length=lambda part: len(part.rates), fit="default"
    )
    """How common each rate is among targets. Equal if not given."""
    change_rate: Float[Leaf, ""] = positive(default=0.0, at_least=0, unit="per second", fit="default")
    """How often a target draws its rate afresh."""

    relocatable = True
    summary = "targets report on their own clocks, so a row is an event and clutter_rate is per second"
    trait = "rate"
    makes_events = hides = True

    @classmethod
    def law(cls, parts: Sequence[OwnClocks | None]) -> TraitLaw:
        every = [part or next(filter(None, parts)) for part in parts]
        weights = jnp.stack([part.weights for part in every], axis=1)
        rates = jnp.stack([part.change_rate for part in every])
        return TraitLaw(prior=shares(weights), redraw_rate=rates, role="pace")

    def evidence(self, look: Look) -> Evidence:
        return Evidence(-jnp.expm1(-self.rates * look.dt), (self.rates * jnp.exp(-self.rates * look.dt))[:, None])

    def check(self) -> None:
        super().check()
        if self.weights is None:
            self._set("weights", np.full(len(self.rates), 1 / len(self.rates)))

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        if any(other.own_clocks and len(other.own_clocks.rates) != len(self.rates) for other in model.sensors):
            raise InputError("All sensors with own_clocks need the same number of rates.")
