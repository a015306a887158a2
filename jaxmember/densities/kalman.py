"""The Kalman update of Gaussian beliefs, however the measurement was linearised."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmember.densities import linalg
from jaxmember.densities.base import MISS, Forecast, Moments, safe_log, take_detections, take_hypotheses
from jaxmember.models.look import Look
from jaxmember.platforms.fusion import stored_everywhere
from jaxmember.pytree import Leaf


class Projection(NamedTuple):
    """A belief seen through a sensor, before noise."""

    mean: Float[Array, "z *batch"]
    covariance: Float[Array, "z z *batch"]
    cross_covariance: Float[Array, "state z *batch"]
    remainder: Callable[[Array], Array]
    """Takes a gain K and gives (I - KH) P (I - KH)'. The short form, P - KSK', cancels to zero in float32."""


class _Update(NamedTuple):
    prior: Moments
    expected: Float[Array, "z *batch"]
    variance: Float[Array, "z *batch"]
    """It bounds where detections can lie, and so is vast along a column that folds."""
    whitener: Float[Array, "z z *batch"]
    log_peak: Float[Array, "*batch"]
    detection_probability: Float[Array, "*batch"]
    gain: Float[Array, "state z *batch"]
    posterior_covariance: Float[Array, "state state *batch"]


@dataclasses.dataclass
class KalmanForecast(Forecast):
    look: Look
    update: _Update
    detection_probability: Float[Array, "*batch"]
    project: Callable[[Moments], Projection] | None = None
    """Given if it is less work to update the chosen priors again than to store and gather all the updates."""

    @classmethod
    def of(cls, prior: Moments, projection: Projection, look: Look, scale: Leaf = None) -> KalmanForecast:
        noise, redundancy = look.noise_variance(prior.mean), look.sensor.redundancy
        noise = noise if scale is None else noise * scale**2
        expected, spread = linalg.stored(projection.mean), projection.covariance + linalg.diagonal_matrix(noise)
        whitener, half_log_determinant = linalg.whitener(spread, noise)

        # Errors that repeat are no larger for that, but each should move the state less.
        weighing, effective = whitener, noise
        if redundancy is not None:
            effective = redundancy * noise
            weighing, _ = linalg.whitener(projection.covariance + linalg.diagonal_matrix(effective), effective)
        gain = linalg.matmul(linalg.gram(projection.cross_covariance, weighing), weighing)
        posterior = projection.remainder(gain) + linalg.gram(gain * effective, gain)

        detectability = look.detectability(prior.mean)
        std = jnp.sqrt(jnp.maximum(linalg.diagonal(projection.covariance), 1e-6 * noise))
        detection_probability = linalg.stored(look.if_present(detectability * look.view.probability(expected, std)))
        log_peak = safe_log(detectability) - half_log_determinant - len(noise) / 2 * math.log(2 * math.pi)
        update = _Update(
            prior,
            expected,
            look.view.if_folded(1e30, linalg.diagonal(spread)),
            whitener,
            linalg.stored(log_peak),
            detection_probability,
            gain,
            linalg.symmetrise(posterior),
        )
        return cls(look, update, detection_probability)

    @classmethod
    def for_each_scale(
        cls, prior: Moments, projection: Projection, look: Look, scales: Float[Array, " scales"]
    ) -> KalmanForecast:
        """With the noise multiplied by each scale in turn, along a new first axis of the batch."""
        update = jax.vmap(lambda one: cls.of(prior, projection, look, one).update, out_axes=-prior.mean.ndim)(scales)
        return cls(look, update, update.detection_probability)

    def log_likelihood(self) -> Float[Array, "detections *batch"]:
        update = self.update
        distance = linalg.whitened_square(update.whitener[:, :, None], self.look.innovations(update.expected))
        in_view = self.look.per_pair(self.look.log_in_view, update.log_peak.ndim)
        return linalg.with_stored_gradient(update.log_peak - distance / 2 + in_view)

    def condition(
        self, detection: Int[Array, "*chosen"], parent: Int[Array, "*chosen"] | None = None
    ) -> tuple[Moments, Float[Array, "*chosen"]]:
        update = self.update if parent is None else take_hypotheses(self.update, parent)
        if parent is not None and self.project is not None:
            prior = jax.tree.map(stored_everywhere, update.prior)
            again = self.of(prior, self.project(prior), self.look.replace(presence=None)).update
            update = again._replace(detection_probability=update.detection_probability)
        missed = detection == MISS
        measured = take_detections(self.look.detections, detection)
        innovation = jnp.where(missed, 0.0, self.look.view.wrap(measured - update.expected))
        posterior = Moments(
            update.prior.mean + linalg.matvec(update.gain, innovation),
            jnp.where(missed, update.prior.covariance, update.posterior_covariance),
        )
        distance = linalg.whitened_square(update.whitener, innovation)
        detected = update.log_peak - distance / 2 + take_detections(self.look.log_in_view, detection)
        return posterior, jnp.where(missed, jnp.log1p(-update.detection_probability), detected)

    def blend(self, missed: Float[Array, "*batch"], detected: Float[Array, "detections *batch"]) -> Moments:
        update = self.update
        innovations = self.look.innovations(update.expected)
        shift = linalg.weighted_sum(detected, innovations)
        # Centred before squaring: a vague prior has innovations whose squares would swamp the noise.
        centred = [innovation - mean for innovation, mean in zip(innovations, shift, strict=True)]
        scatter = linalg.weighted_scatter(detected, centred) + missed * linalg.outer(shift, shift)
        covariance = (
            missed * update.prior.covariance
            + (1 - missed) * update.posterior_covariance
            + linalg.gram(linalg.matmul(update.gain, scatter), update.gain)
        )
        return Moments(update.prior.mean + linalg.matvec(update.gain, shift), covariance)
