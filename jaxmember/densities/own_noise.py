"""A Gaussian's forecast when each detection states its own noise, and so has a gain of its own."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.densities.base import MISS, Forecast, Moments, take_detections, take_hypotheses
from jaxmember.densities.latent import match_moments
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look


@dataclasses.dataclass
class OwnNoiseForecast(Forecast):
    prior: Moments
    look: Look
    forecast: Callable[[Moments, Look], Forecast]
    """For a look with one noise. Under `vmap`, the part that does not depend on the noise is done once."""

    def __post_init__(self) -> None:
        self.detection_probability = self.forecast(self.prior, self.look).detection_probability

    def log_likelihood(self) -> Float[Array, "detections *batch"]:
        return self._for_each_detection(lambda forecast: forecast.log_likelihood()[0], 0)

    def condition(
        self, detection: Int[Array, "*chosen"], parent: Int[Array, "chosen slots"] | None = None
    ) -> tuple[Moments, Float[Array, "*chosen"]]:
        assert self.look.noise_scale is not None
        prior, presence = self.prior, self.look.presence
        if parent is not None:
            prior, presence = take_hypotheses((prior, presence), parent)
        batch = jnp.broadcast_shapes(prior.mean.shape[1:], detection.shape)
        prior = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, leaf.shape[: -len(batch)] + batch), prior)
        scale = jnp.where(detection == MISS, 1.0, take_detections(self.look.noise_scale, detection))
        return self.forecast(prior, self.look.replace(chosen_scale=scale, presence=presence)).condition(detection)

    def blend(self, missed: Float[Array, "*batch"], detected: Float[Array, "detections *batch"]) -> Moments:
        axis, only = -detected.ndim, jnp.zeros((1,) * missed.ndim, int)
        updated = self._for_each_detection(lambda forecast: forecast.condition(only)[0], axis)
        every = jax.tree.map(lambda a, b: jnp.concatenate([jnp.expand_dims(a, axis), b], axis), self.prior, updated)
        return match_moments(every, jnp.concatenate([missed[None], detected]), axis)

    def _for_each_detection(self, use: Callable[[Forecast], Any], axis: int) -> Any:
        def one(z: Float[Array, " z"], scale: Float[Array, " z"], blank: Bool[Array, "z 1"] | None) -> Any:
            chosen = lift(scale, self.prior.mean.ndim - 1)
            look = self.look.replace(detections=z[:, None], noise_scale=scale[:, None], chosen_scale=chosen)
            return use(self.forecast(self.prior, look.replace(blank=blank)))

        assert self.look.noise_scale is not None
        blank = None if self.look.blank is None else self.look.blank[..., None]
        return jax.vmap(one, 1, axis)(self.look.detections, self.look.noise_scale, blank)
