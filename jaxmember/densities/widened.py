"""Any density, widened by what the model has a track carry: motion modes, persistent errors and traits."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.densities.base import MISS, Belief, Density, Forecast, Moments, safe_log, take_hypotheses
from jaxmember.densities.gaussian import Gaussian
from jaxmember.densities.switching import Switching
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look
from jaxmember.models.motion import Motion
from jaxmember.models.parameters import shares
from jaxmember.models.stacked import StackedModel
from jaxmember.models.traits import Chances

# Evidence never rules a value out altogether, so that no quotient or gradient meets a zero.
_LEAST = 1e-12


class Wide(NamedTuple):
    state: Belief
    """The inner density's, about the motion's state followed by the persistent errors."""
    traits: dict[str, Chances]


def widened(density: Density, model: StackedModel) -> Density:
    """The density itself, if the model asks for nothing more."""
    if not model.embedded and not model.traits:
        return density
    if model.motion.modes:
        assert isinstance(density, Gaussian)
        density = Switching(density, model)
    return Widened(density, model)


@dataclasses.dataclass(frozen=True)
class Widened(Density):
    """It holds the model's numbers, so it lives only for the length of one step."""

    inner: Density
    model: StackedModel

    @property
    def single_mode(self) -> bool:  # type: ignore[override]
        return self.inner.single_mode

    def from_moments(self, moments: Moments, key: PRNGKeyArray) -> Wide:
        if len(moments.mean) == self.model.motion.state_size:
            moments = moments.extended(self.model.error_std)
        slots = moments.mean.shape[-1]
        traits = {name: jnp.repeat(law.prior[..., None], slots, axis=-1) for name, law in self.model.traits.items()}
        return Wide(self.inner.from_moments(moments, key), traits)

    def moments(self, belief: Wide) -> Moments:
        size, (mean, covariance) = self.model.motion.state_size, self.inner.moments(belief.state)
        return Moments(mean[:size], covariance[:size, :size])

    def predict(
        self, belief: Wide, motion: Motion, dt: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Wide, Float[Array, " slots"]]:
        state, survival = self.inner.predict(belief.state, self.model.modes[0], dt, key)
        traits = {}
        for name, law in self.model.traits.items():
            traits[name], lasting = law.advance(belief.traits[name], dt)
            survival *= lasting
        return Wide(state, traits), survival

    def forecast(self, belief: Wide, look: Look) -> TraitForecast:
        seen = {
            name: (look.row_of(belief.traits[name]) * lift(evidence.seen, 2)).sum(0)
            for name, evidence in look.evidence.items()
        }
        presence = jnp.minimum(math.prod(seen.values()), 1.0) if seen else None
        inner = self.inner.forecast(belief.state, look.replace(presence=presence))
        return TraitForecast(inner, belief.traits, seen, look, inner.detection_probability)

    def branch(self, belief: Wide, width: int) -> Wide:
        return Wide(self.inner.branch(belief.state, width), super().branch(belief.traits, width))

    def merge(self, belief: Wide, weights: Float[Array, "hypotheses slots"]) -> Wide:
        return Wide(self.inner.merge(belief.state, weights), _mix(belief.traits, weights, axis=-2))

    def pool(self, belief: Wide, weights: Float[Array, "pools slots"], key: PRNGKeyArray) -> Wide:
        return Wide(self.inner.pool(belief.state, weights, key), _mix(belief.traits, weights, axis=-1))

    def pool_updates(self, forecast: Any, weights: Float[Array, "detections slots"], key: PRNGKeyArray) -> Wide:
        traits, _ = forecast.condition_traits(jnp.arange(len(weights))[:, None], None)
        return Wide(self.inner.pool_updates(forecast.inner, weights, key), _mix(traits, weights, axis=-1))


@dataclasses.dataclass
class TraitForecast(Forecast):
    inner: Forecast
    traits: dict[str, Chances]
    seen: dict[str, Float[Array, "hypotheses slots"]]
    """Each trait's mean factor on the chance of being detected."""
    look: Look
    detection_probability: Float[Array, "hypotheses slots"]

    def log_likelihood(self) -> Float[Array, "detections hypotheses slots"]:
        return self.inner.log_likelihood() + sum(safe_log(self._if_hit(name).sum(0)) for name in self.seen)

    def condition(
        self, detection: Int[Array, "chosen slots"], parent: Int[Array, "chosen slots"] | None = None
    ) -> tuple[Wide, Float[Array, "chosen slots"]]:
        state, log_likelihood = self.inner.condition(detection, parent)
        traits, log_factor = self.condition_traits(detection, parent)
        return Wide(state, traits), log_likelihood + log_factor

    def condition_traits(
        self, detection: Int[Array, "chosen slots"], parent: Int[Array, "chosen slots"] | None
    ) -> tuple[dict[str, Chances], Float[Array, "#chosen #slots"]]:
        def chosen(tree: Any) -> Any:
            return tree if parent is None else take_hypotheses(tree, parent)

        shape = jnp.broadcast_shapes(detection.shape, chosen(self.detection_probability).shape)
        traits = {name: jnp.broadcast_to(old, old.shape[:2] + shape) for name, old in chosen(self.traits).items()}
        log_factor = jnp.zeros(())
        for name, evidence in self.look.evidence.items():
            hit = self.look.row_of(traits[name]) * evidence.hit.take(detection, axis=1, mode="clip") + _LEAST
            log_factor += jnp.where(detection == MISS, 0.0, jnp.log(hit.sum(0)))
            row = jnp.where(detection == MISS, chosen(self._if_missed(name)), shares(hit))
            traits[name] = self.look.with_row(traits[name], row)
        return traits, log_factor

    def blend(
        self, missed: Float[Array, "hypotheses slots"], detected: Float[Array, "detections hypotheses slots"]
    ) -> Wide:
        traits = dict(self.traits)
        for name in self.seen:
            hit = shares(self._if_hit(name))
            alike = hit.shape[1] == 1
            row = missed * self._if_missed(name) + (hit[:, 0] * detected.sum(0) if alike else (hit * detected).sum(1))
            traits[name] = self.look.with_row(traits[name], shares(row + _LEAST))
        return Wide(self.inner.blend(missed, detected), traits)

    def _if_hit(self, name: str) -> Float[Array, "values #detections hypotheses slots"]:
        return self.look.row_of(self.traits[name])[:, None] * lift(self.look.evidence[name].hit, 2) + _LEAST

    def _if_missed(self, name: str) -> Float[Array, "values hypotheses slots"]:
        if_seen = self.detection_probability / jnp.maximum(self.seen[name], _LEAST)
        missed = jnp.maximum(1 - lift(self.look.evidence[name].seen, 2) * if_seen, 0.0)
        return shares(self.look.row_of(self.traits[name]) * missed + _LEAST)


def _mix(traits: dict[str, Chances], weights: Float[Array, "hypotheses slots"], axis: int) -> dict[str, Chances]:
    return jax.tree.map(lambda chances: (chances * weights).sum(axis), traits)
