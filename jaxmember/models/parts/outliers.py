"""Noise with heavy tails."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models import fields
from jaxmember.models.fields import NEVER, positive
from jaxmember.models.parts.base import Part
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


class Outliers(Part):
    """Heavy tails: now and then a detection is stale or wild, and its noise is many times the usual."""

    probability: Float[Leaf, ""] = fields.probability(below=1, fit="default", start=0.05, off=NEVER)
    scale: Float[Leaf, ""] = positive(fit="default", start=4.0)
    """The multiple of the usual standard deviation. With the same probability, an outlier is as much wider again."""
    # It guards against rare events, and a likelihood would trade it for a better fit of the common ones.
    wild_std: Float[Leaf, ""] | None = positive(default=None, unit="m", fit="never")
    """For a sensor of positions: the wider outliers err by at least this much."""

    relocatable = True
    summary = "some of its detections are stale or wild"
    gaussians = 3
    moves = (["{part}.scale", "/{sensor}.noise_std"], ["{part}.probability"])
    further_starts = ({"{part}.scale": 4},)

    @classmethod
    def turn(cls, sensor: Sensor, model: Model) -> int | None:
        return None if sensor.gathers else 4  # clumps cost enough as it is

    def noise_levels(self, sensor: Sensor) -> tuple[Float[Array, " 3"], Float[Array, " 3"]]:
        chance, scale = self.probability, self.scale
        wild = scale**2 if self.wild_std is None else jnp.maximum(scale**2, self.wild_std / sensor.noise_std.mean())
        return jnp.array([1 - chance, chance * (1 - chance), chance**2]), jnp.array([1, scale, wild])

    def check_in_sensor(self, sensor: Sensor) -> None:
        if self.wild_std is not None and not sensor.measures_coordinates:
            listed = ", ".join(sensor.columns)
            raise InputError(f"wild_std is in metres, so it suits only a sensor of positions, not one of {listed}.")
