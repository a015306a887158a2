"""Clutter that follows the targets: further detections from one hull, its wake or its reflection."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxmember.densities.base import Density
from jaxmember.filters.clumps import gather_clumps
from jaxmember.filters.components import Components
from jaxmember.models.look import Echoes, Look
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import unchecked_replace


def expect_echoes(model: StackedModel, components: Components, density: Density, scan: Scans) -> StackedModel:
    """The model for this scan, with the echoes of the predicted targets added to its clutter, and returns in clumps.

    Echoes are Poisson around each target, so only their first moment is needed. A second detection on a
    tracked hull is then explained, and neither starts nor feeds a second track.
    """

    def take_in(echoes: Echoes, look: Look) -> Echoes:
        sensor = look.sensor
        if sensor.echo_rate is None:
            return echoes
        noise, extent = jax.tree.map(lambda std: std * sensor.echo_spread, (sensor.noise_std, sensor.extent_std))
        blurred = unchecked_replace(sensor, noise_std=noise, extent_std=extent)
        forecast = density.forecast(density.branch(components.belief, 1), look.replace(sensor=blurred))
        weight = sensor.echo_rate * components.existence
        return Echoes(
            echoes.intensity.at[look.index].set((weight * jnp.exp(forecast.log_likelihood())).sum((1, 2))),
            echoes.mean_count.at[look.index].set((weight * forecast.detection_probability).sum()),
        )

    model = gather_clumps(model, components, density, scan)
    if all(group.sensors.echo_rate is None for group in model.groups):
        return model
    return model.replace(
        echoes=model.fold(take_in, Echoes(jnp.zeros(scan.mask.shape), jnp.zeros(len(scan.mask))), scan)
    )
