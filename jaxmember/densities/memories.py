"""What tracks remember of marks, and how a look changes that."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmember.densities.base import MISS, take_detections, take_hypotheses
from jaxmember.models.look import Look
from jaxmember.models.parts.remembered import Memory, RememberedMark

Memories = dict[str, Memory]


def mix_memories(
    laws: Mapping[str, RememberedMark], memories: Memories, weights: Float[Array, "hypotheses slots"], axis: int
) -> Memories:
    """Over the hypotheses if `axis` is -2, and over the slots if it is -1."""
    weights = jnp.moveaxis(weights, axis, 0)
    return {name: laws[name].mixed(jnp.moveaxis(memory, axis, 1), weights) for name, memory in memories.items()}


@dataclasses.dataclass
class MemoryForecast:
    """The counterpart of a `Forecast`. Its likelihoods are over that of a target about which nothing is known."""

    memories: Memories
    look: Look

    @property
    def error_scale(self) -> Float[Array, "hypotheses slots"] | None:
        return self.look.sensor.error_scale(self.memories)

    def log_ratios(self) -> list[Float[Array, "detections hypotheses slots"]]:
        return [part.taken_in(self.memories[name], self.look)[1] for name, part in self.look.sensor.memories.items()]

    def condition(
        self, detection: Int[Array, "chosen slots"], parent: Int[Array, "chosen slots"] | None
    ) -> tuple[Memories, list[Float[Array, "chosen slots"]]]:
        memories, log_ratios = dict(self.memories if parent is None else take_hypotheses(self.memories, parent)), []
        for name, old in memories.items():
            memories[name] = old = jnp.broadcast_to(old, jnp.broadcast_shapes(old.shape, detection.shape))
            if part := self.look.sensor.memories.get(name):
                new, log_ratio = part.combined(old, part.noted(take_detections(self.look.attributes[name], detection)))
                memories[name] = jnp.where(detection == MISS, old, new)
                log_ratios.append(jnp.where(detection == MISS, 0.0, log_ratio))
        return memories, log_ratios

    def blend(
        self, missed: Float[Array, "hypotheses slots"], detected: Float[Array, "detections hypotheses slots"]
    ) -> Memories:
        memories = dict(self.memories)
        for name, part in self.look.sensor.memories.items():
            # In two steps, so that the array of all pairs is summed where it is made and is never stored.
            seen = detected.sum(0)
            if_seen = part.mixed(part.taken_in(memories[name], self.look)[0], detected / jnp.maximum(seen, 1e-12))
            memories[name] = part.mixed(jnp.stack([memories[name], if_seen], axis=1), jnp.stack([missed, seen]))
        return memories
