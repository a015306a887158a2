"""Weighted particles a target.

All slots share one draw of noise. Each slot's particles are as good as with draws of its own, the draws
cost next to nothing, and a result does not depend on which slot a target is in.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.densities import linalg
from jaxmember.densities.base import (
    MISS,
    Density,
    Forecast,
    Moments,
    normalise,
    safe_log,
    take_detections,
    take_hypotheses,
)
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look
from jaxmember.models.motion import Motion
from jaxmember.settings import check_count, check_number


class Cloud(NamedTuple):
    state: Float[Array, "state particles *batch"]
    """Shared by a slot's hypotheses, which differ only in their weights."""
    weight: Float[Array, "particles *batch"]


@dataclasses.dataclass(frozen=True)
class Particle(Density):
    """The bootstrap particle filter. It follows p_D, survival and the field of view particle by particle.

    Resampling carries no gradient, so use a Gaussian density to tune a model.
    """

    particles: int = 700
    jitter: float = 1.0
    """The kernel that parts resampled copies, as a multiple of Silverman's width. It keeps mean and spread."""

    needs_key = True

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 1_000_000, at_least=2)
        check_number("jitter", self.jitter, 0, 1)

    def from_moments(self, moments: Moments, key: PRNGKeyArray) -> Cloud:
        state = moments.mean[:, None] + self._noise(moments.covariance, key)
        return Cloud(state, jnp.full(state.shape[1:], 1 / self.particles, state.dtype))

    def moments(self, belief: Cloud) -> Moments:
        mean = linalg.weighted_sum(belief.weight, belief.state)
        return Moments(mean, linalg.weighted_scatter(belief.weight, belief.state - mean[:, None]))

    def predict(
        self, belief: Cloud, motion: Motion, dt: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Cloud, Float[Array, " slots"]]:
        resample_key, noise_key = jax.random.split(key)
        surviving = belief.weight * motion.survival(belief.state, dt)
        state, weight = self._refresh(Cloud(belief.state, normalise(surviving, axis=0)), resample_key)
        noise = self._noise(motion.noise_covariance(dt)[..., None], noise_key)
        return Cloud(motion.transition(state, dt) + noise, weight), surviving.sum(0)

    def forecast(self, belief: Cloud, look: Look) -> ParticleForecast:
        expected = linalg.stored(look.measure(belief.state))
        seen = linalg.stored(look.detectability(belief.state) * look.view.contains(expected))
        detection_probability = look.if_present(jnp.minimum((belief.weight * seen).sum(0), seen.max(0)))
        return ParticleForecast(belief, look, expected, look.extent_variance(belief.state), seen, detection_probability)

    def branch(self, belief: Cloud, width: int) -> Cloud:
        return Cloud(belief.state[:, :, None], jnp.repeat(belief.weight[:, None], width, axis=1))

    def merge(self, belief: Cloud, weights: Float[Array, "hypotheses slots"]) -> Cloud:
        return Cloud(belief.state[:, :, 0], (belief.weight * weights).sum(1))

    def pool(self, belief: Cloud, weights: Float[Array, "pools slots"], key: PRNGKeyArray) -> Cloud:
        hypothesis = jnp.minimum(jnp.arange(len(weights)), belief.weight.shape[1] - 1)
        return self._draw(belief.state, lambda source: belief.weight[:, hypothesis, source], weights, key)

    def pool_updates(
        self, forecast: ParticleForecast, weights: Float[Array, "detections slots"], key: PRNGKeyArray
    ) -> Cloud:
        return self._draw(forecast.cloud.state, forecast.updated_weights, weights, key)

    def _draw(
        self,
        state: Float[Array, "state particles 1 slots"],
        weights_in: Callable[[Int[Array, "draws pools"]], Float[Array, "particles draws pools"]],
        weights: Float[Array, "pools slots"],
        key: PRNGKeyArray,
    ) -> Cloud:
        """Draw a few slots for each pool, and then particles from those. All slots would dwarf the update."""
        slot_key, particle_key = jax.random.split(key)
        pools, slots = weights.shape
        # With a common factor, the evenly spaced points would meet the same particles in each draw of one slot.
        draws = next(n for n in itertools.count(max(8, self.particles // 64)) if math.gcd(n, self.particles) == 1)
        if slots <= draws:
            source, share = jnp.broadcast_to(jnp.arange(slots)[:, None], (slots, pools)), weights.T
        else:
            source, share = systematic_resample(weights.T, draws, slot_key), jnp.asarray(1 / draws)
        weight = weights_in(source) * share
        picked = systematic_resample(jnp.swapaxes(weight, 0, 1).reshape(-1, pools), self.particles, particle_key)
        draw, particle = jnp.divmod(picked, self.particles)
        state = state[:, particle, 0, jnp.take_along_axis(source, draw, axis=0)]
        return Cloud(state, jnp.full(picked.shape, 1 / self.particles, state.dtype))

    def _refresh(self, cloud: Cloud, key: PRNGKeyArray) -> Cloud:
        """Resample the slots whose effective size has fallen below half."""
        pick_key, jitter_key = jax.random.split(key)
        picked = systematic_resample(cloud.weight, self.particles, pick_key)
        state = jnp.take_along_axis(cloud.state, picked[None], axis=1, mode="promise_in_bounds")
        if self.jitter:
            size = len(state)
            width = self.jitter * (4 / (self.particles * (size + 2))) ** (1 / (size + 4))
            mean, covariance = self.moments(cloud)
            shrunk = mean[:, None] + (1 - width**2) ** 0.5 * (state - mean[:, None])
            state = shrunk + width * self._noise(covariance, jitter_key)
        depleted = (cloud.weight**2).sum(0) > 2 / self.particles
        return Cloud(jnp.where(depleted, state, cloud.state), jnp.where(depleted, 1 / self.particles, cloud.weight))

    def _noise(self, covariance: Float[Array, "state state slots"], key: PRNGKeyArray) -> Array:
        white = jax.random.normal(key, (len(covariance), self.particles, 1), covariance.dtype)
        return linalg.matvec(linalg.stored(linalg.cholesky(covariance))[:, :, None], linalg.stored(white))


@dataclasses.dataclass
class ParticleForecast(Forecast):
    cloud: Cloud
    look: Look
    expected: Float[Array, "z particles 1 slots"]
    extent: Float[Array, "z #particles 1 #slots"]
    """The variance that the target's extent adds to the noise."""
    seen: Float[Array, "particles 1 slots"]
    """p_D of each particle."""
    detection_probability: Float[Array, "hypotheses slots"]

    def log_likelihood(self) -> Float[Array, "detections hypotheses slots"]:
        return safe_log(self._fit_of_hypotheses(self._fit_of_particles(self._fit))) + self._log_peak()

    def condition(
        self, detection: Int[Array, "chosen slots"], parent: Int[Array, "chosen slots"] | None = None
    ) -> tuple[Cloud, Float[Array, "chosen slots"]]:
        prior = self.cloud.weight if parent is None else take_hypotheses(self.cloud.weight, parent)
        missed = detection == MISS
        innovation = self.look.view.wrap(take_detections(self.look.detections, detection[None]) - self.expected)
        precision = self._precision(self.extent, lambda scale: scale.take(detection[None], axis=1, mode="clip"))
        evidence, weight = (
            prior * jnp.where(missed, 1 - self._if_present(parent), self.seen * fit(innovation, precision))
            for fit in (self._fit, self._tempered_fit)
        )
        log_likelihood = safe_log(evidence.sum(0)) + jnp.where(missed, 0.0, self._log_peak())
        return Cloud(self.cloud.state, normalise(weight, axis=0)), log_likelihood

    def blend(
        self, missed: Float[Array, "hypotheses slots"], detected: Float[Array, "detections hypotheses slots"]
    ) -> Cloud:
        fit = self._fit_of_particles(self._tempered_fit)
        scaled = detected / jnp.maximum(self._fit_of_hypotheses(fit), 1e-18)
        support = jnp.einsum("sdp,dhs->phs", fit, scaled, precision=jax.lax.Precision.HIGHEST)
        factor = missed * (1 - self._if_present()) / (1 - self.detection_probability) + self.seen * support
        return Cloud(self.cloud.state, normalise(self.cloud.weight * factor, axis=0))

    def updated_weights(self, slot: Int[Array, "chosen detections"]) -> Float[Array, "particles chosen detections"]:
        """Of the first hypothesis of the chosen slots, each given the detection of its column."""
        expected, extent, weight = (
            linalg.stored(values[..., 0, :].take(slot, axis=-1, mode="clip"))
            for values in (self.expected, self.extent, self.cloud.weight * self.seen)
        )
        precision = self._precision(extent, lambda scale: scale[:, None, None])
        innovation = self.look.view.wrap(self.look.detections[:, None, None] - expected)
        return normalise(weight * self._tempered_fit(innovation, precision), axis=0)

    def _if_present(self, parent: Int[Array, "chosen slots"] | None = None) -> Float[Array, "particles #chosen slots"]:
        seen = self.look.if_present(self.seen)
        return seen if parent is None else take_hypotheses(seen, parent)

    def _precision(self, extent: Float[Array, "z *#batch"], lay_out: Callable[[Array], Array]) -> Array:
        """One over the noise's variance. `lay_out` puts the detections' own scales where the detections are."""
        std = lift(self.look.sensor.noise_std, extent.ndim - 1)
        if self.look.noise_scale is not None:
            std *= lay_out(self.look.noise_scale)
        return linalg.stored(1 / (std**2 + extent))

    def _fit(self, innovation: Float[Array, "z *batch"], precision: Float[Array, "z *#batch"]) -> Array:
        """h(z|x) over its peak with the sensor's `noise_std` alone."""
        fit = jnp.exp(-0.5 * linalg.add_up(precision * innovation**2))
        if self.look.sensor.extent_std is None and self.look.noise_scale is None:
            return fit
        return fit * math.prod(jnp.sqrt(precision) * lift(self.look.sensor.noise_std, precision.ndim - 1))

    def _tempered_fit(self, innovation: Float[Array, "z *batch"], precision: Float[Array, "z *#batch"]) -> Array:
        """What reweighs the particles. Errors that repeat should each move them less."""
        redundancy = self.look.sensor.redundancy
        return self._fit(innovation if redundancy is None else innovation / redundancy**0.5, precision)

    def _fit_of_particles(self, fit: Callable[[Array, Array], Array]) -> Float[Array, "slots detections particles"]:
        """Laid out as the product with the weights takes it."""
        expected = linalg.stored(jnp.swapaxes(self.expected, 1, 3))
        precision = self._precision(jnp.swapaxes(self.extent, 1, 3), lambda scale: scale[:, None, :, None])
        return fit(self.look.view.wrap(self.look.detections[:, None, :, None] - expected), precision)

    def _fit_of_hypotheses(self, fit: Float[Array, "slots detections particles"]) -> Array:
        weight = self.cloud.weight * self.seen
        return jnp.einsum("sdp,phs->dhs", fit, weight, precision=jax.lax.Precision.HIGHEST)

    def _log_peak(self) -> Float[Array, ""]:
        return -jnp.log(math.sqrt(2 * math.pi) * self.look.sensor.noise_std).sum()


def systematic_resample(
    weight: Float[Array, "items batch"], count: int, key: PRNGKeyArray
) -> Int[Array, "count batch"]:
    """`count` items of each column, by evenly spaced points with one random offset."""
    cumulative = jnp.cumsum(jax.lax.stop_gradient(weight), axis=0)
    points_before = jnp.ceil(count * cumulative[:-1] / cumulative[-1] - jax.random.uniform(key)).astype(jnp.int32)
    # Counting the items that end before each point is linear, where a search for each point is not.
    ends = jnp.zeros((count + 1, weight.shape[1]), jnp.int32).at[points_before, jnp.arange(weight.shape[1])].add(1)
    return jnp.cumsum(ends[:-1], axis=0, dtype=jnp.int32)
