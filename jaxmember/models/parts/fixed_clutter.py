"""Clutter that stays put in the world."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmember.errors import InputError
from jaxmember.models.fields import PER_LOOK, number, positive
from jaxmember.models.parts.base import ClutterSources, Part
from jaxmember.pytree import Leaf

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.model import Model
    from jaxmember.models.sensor import Sensor


class FixedClutter(Part):
    """False detections from land, piers and the like: a map of round patches, which stays put when the sensor moves."""

    spread: Float[Leaf, ""] = positive(unit="m")
    """The standard deviation of a patch's detections along each axis, with the sensor's noise."""
    rates: Float[Leaf, " patches"] = positive(at_least=0, form="list", unit=PER_LOOK)
    """The mean number of detections from each patch while it is in the region."""
    centres: Float[Leaf, "patches space"] = number(form="points", unit="m", fit="never")

    relocatable = True
    summary = "some of its false detections come from fixed places, such as land"

    def clutter_sources(self, look: Look) -> ClutterSources:
        at_rest = jnp.pad(self.centres.T, [(0, look.motion.state_size - self.centres.shape[1]), (0, 0)])
        z, noise = look.measure(at_rest), look.sensor.noise_std[:, None]
        is_rate = np.array([[column.is_rate] for column in look.view.measured])
        variance = look.variance_of_scatter(at_rest, self.spread) + jnp.where(is_rate, noise, noise / 100) ** 2
        return ClutterSources(self.rates * look.view.contains(z), z, jnp.sqrt(variance))

    def false_detections(self, count: float) -> float:
        return count + float(self.rates.sum())

    def relative_to(self, origin: Float[np.ndarray, " 3"]) -> Self:
        return self.replace(centres=self.centres - origin[: self.centres.shape[1]])

    def check(self) -> None:
        super().check()
        if np.ndim(self.centres) != 2 or len(self.centres) != len(self.rates):
            raise InputError(f"centres must hold one point for each of the {len(self.rates)} rates.")

    def check_in_model(self, sensor: Sensor, model: Model) -> None:
        if self.centres.shape[1] != (space := model.motion.dimensions):
            raise InputError(f"The centres of the fixed_clutter of sensor '{sensor.name}' need {space} coordinates.")
