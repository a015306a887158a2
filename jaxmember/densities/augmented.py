"""Any density, augmented by what a track carries for the model: motion modes, lasting errors, traits and memories."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.densities.base import MISS, Belief, Density, Forecast, Moments, safe_log, take_hypotheses
from jaxmember.densities.gaussian import Gaussian
from jaxmember.densities.memories import Memories, MemoryForecast, mix_memories
from jaxmember.densities.switching import Switching
from jaxmember.errors import InputError
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look
from jaxmember.models.motion import Motion
from jaxmember.models.parameters import shares
from jaxmember.models.stacked import StackedModel
from jaxmember.models.traits import Chances

# Evidence never rules a value out altogether, so that no quotient or gradient meets a zero.
_LEAST = 1e-12


class AugmentedBelief(NamedTuple):
    state: Belief
    """The inner density's, about the motion's state followed by the persistent errors."""
    traits: dict[str, Chances]
    memories: Memories


def augmented(density: Density, model: StackedModel) -> Density:
    """The density itself, if the model asks for nothing more."""
    if not (model.embedded or model.traits or model.memories):
        return density
    if model.motion.modes:
        assert isinstance(density, Gaussian)
        density = Switching(density, model)
    return Augmented(density, model)


def chance_real(model: StackedModel, belief: Belief) -> Float[Array, " slots"] | None:
    """That each component is a target and no false object, if the model has any of those."""
    return belief.traits[name][0, 0] if (name := model.trait_with("source")) else None


def mode_and_label_chances(model: StackedModel, belief: Belief) -> list[Float[Array, "slots _"]]:
    """Each is empty if the model lacks it."""
    modes = belief.state.weight if model.motion.modes else None
    labels = belief.traits[name][:, 0] if (name := model.trait_with("label")) else None
    slots = jax.tree.leaves(belief)[0].shape[-1]
    return [jnp.zeros((slots, 0)) if chances is None else chances.T for chances in (modes, labels)]


def reported_marks(model: StackedModel, belief: Belief) -> Float[Array, "slots shown"]:
    """What tracks show of each memory, in the order of the memories' names."""
    return jnp.concatenate([part.reported(belief.memories[name]) for name, part in sorted(model.memories.items())]).T


@dataclasses.dataclass(frozen=True)
class Augmented(Density):
    """It holds the model's numbers, so it lives only for the length of one step."""

    inner: Density
    model: StackedModel

    @property
    def single_mode(self) -> bool:  # type: ignore[override]
        return self.inner.single_mode

    def from_moments(self, moments: Moments, key: PRNGKeyArray) -> AugmentedBelief:
        if len(moments.mean) == self.model.motion.state_size:
            moments = moments.extended(self.model.error_std)
        slots = moments.mean.shape[-1]
        traits = {name: jnp.repeat(law.prior[..., None], slots, axis=-1) for name, law in self.model.traits.items()}
        memories = {name: jnp.repeat(law.blank()[:, None], slots, axis=1) for name, law in self.model.memories.items()}
        return AugmentedBelief(self.inner.from_moments(moments, key), traits, memories)

    def moments(self, belief: AugmentedBelief) -> Moments:
        size, (mean, covariance) = self.model.motion.state_size, self.inner.moments(belief.state)
        return Moments(mean[:size], covariance[:size, :size])

    def predict(
        self, belief: AugmentedBelief, motion: Motion, dt: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[AugmentedBelief, Float[Array, " slots"]]:
        state, survival = self.inner.predict(belief.state, self.model.modes[0], dt, key)
        traits = {}
        for name, law in self.model.traits.items():
            traits[name], lasting = law.advance(belief.traits[name], dt)
            survival *= lasting
        memories = {name: law.aged(belief.memories[name], dt) for name, law in self.model.memories.items()}
        return AugmentedBelief(state, traits, memories), survival

    def forecast(self, belief: AugmentedBelief, look: Look) -> TraitForecast:
        seen = {
            name: (look.row_of(belief.traits[name]) * lift(evidence.seen, 2)).sum(0)
            for name, evidence in look.evidence.items()
        }
        presence = jnp.minimum(math.prod(seen.values()), 1.0) if seen else None
        marks = MemoryForecast(belief.memories, look)
        if (scale := marks.error_scale) is not None and self.inner.needs_key:
            raise InputError("Particles cannot hold errors that grow with a size. Use the unscented density.")
        inner = self.inner.forecast(belief.state, look.replace(presence=presence, error_scale=scale))
        return TraitForecast(inner, belief.traits, seen, marks, look, inner.detection_probability)

    def branch(self, belief: AugmentedBelief, width: int) -> AugmentedBelief:
        return AugmentedBelief(
            self.inner.branch(belief.state, width), *super().branch((belief.traits, belief.memories), width)
        )

    def merge(self, belief: AugmentedBelief, weights: Float[Array, "hypotheses slots"]) -> AugmentedBelief:
        return AugmentedBelief(
            self.inner.merge(belief.state, weights), *self._mix(belief.traits, belief.memories, weights, -2)
        )

    def pool(self, belief: AugmentedBelief, weights: Float[Array, "pools slots"], key: PRNGKeyArray) -> AugmentedBelief:
        return AugmentedBelief(
            self.inner.pool(belief.state, weights, key), *self._mix(belief.traits, belief.memories, weights, -1)
        )

    def pool_updates(
        self, forecast: Any, weights: Float[Array, "detections slots"], key: PRNGKeyArray
    ) -> AugmentedBelief:
        each = jnp.arange(len(weights))[:, None]
        (traits, _), (memories, _) = forecast.condition_traits(each, None), forecast.marks.condition(each, None)
        return AugmentedBelief(
            self.inner.pool_updates(forecast.inner, weights, key), *self._mix(traits, memories, weights, -1)
        )

    def _mix(
        self, traits: dict[str, Chances], memories: Memories, weights: Float[Array, "hypotheses slots"], axis: int
    ) -> tuple[dict[str, Chances], Memories]:
        traits = jax.tree.map(lambda chances: (chances * weights).sum(axis), traits)
        return traits, mix_memories(self.model.memories, memories, weights, axis)


@dataclasses.dataclass
class TraitForecast(Forecast):
    inner: Forecast
    traits: dict[str, Chances]
    seen: dict[str, Float[Array, "hypotheses slots"]]
    """Each trait's mean factor on the chance of being detected."""
    marks: MemoryForecast
    look: Look
    detection_probability: Float[Array, "hypotheses slots"]

    def log_likelihood(self) -> Float[Array, "detections hypotheses slots"]:
        of_traits = sum(safe_log(self._if_hit(name).sum(0)) for name in self.seen)
        return sum(self.marks.log_ratios(), self.inner.log_likelihood() + of_traits)

    def condition(
        self, detection: Int[Array, "chosen slots"], parent: Int[Array, "chosen slots"] | None = None
    ) -> tuple[AugmentedBelief, Float[Array, "chosen slots"]]:
        state, log_likelihood = self.inner.condition(detection, parent)
        traits, log_factor = self.condition_traits(detection, parent)
        memories, log_ratios = self.marks.condition(detection, parent)
        return AugmentedBelief(state, traits, memories), sum(log_ratios, log_likelihood + log_factor)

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
    ) -> AugmentedBelief:
        traits = dict(self.traits)
        for name in self.seen:
            hit = shares(self._if_hit(name))
            alike = hit.shape[1] == 1
            row = missed * self._if_missed(name) + (hit[:, 0] * detected.sum(0) if alike else (hit * detected).sum(1))
            traits[name] = self.look.with_row(traits[name], shares(row + _LEAST))
        return AugmentedBelief(self.inner.blend(missed, detected), traits, self.marks.blend(missed, detected))

    def _if_hit(self, name: str) -> Float[Array, "values #detections hypotheses slots"]:
        return self.look.row_of(self.traits[name])[:, None] * lift(self.look.evidence[name].hit, 2) + _LEAST

    def _if_missed(self, name: str) -> Float[Array, "values hypotheses slots"]:
        if_seen = self.detection_probability / jnp.maximum(self.seen[name], _LEAST)
        missed = jnp.maximum(1 - lift(self.look.evidence[name].seen, 2) * if_seen, 0.0)
        return shares(self.look.row_of(self.traits[name]) * missed + _LEAST)
