"""Sizes that change slowly, such as a box's width and height or a cell's area."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmember.errors import InputError
from jaxmember.models.draws import as_choice
from jaxmember.models.fields import number, positive, probability, setting
from jaxmember.models.geometry import lift
from jaxmember.models.parts.base import Causes
from jaxmember.models.parts.remembered import Correlations, Memory, RememberedMark
from jaxmember.pytree import Leaf, is_traced

if TYPE_CHECKING:
    from jaxmember.models.look import Look
    from jaxmember.models.sensor import Sensor

FINEST = 1e-3
"""Sizes that repeat exactly would let a likelihood grow without bound as the noise shrinks."""
_JUMPS = (0.0, 0.1, 40.0)
"""The square of a size's correlation across no jump, a small one and a large one is exp(-this)."""


class Sizes(RememberedMark):
    """Columns of positive numbers that change slowly for each target. A blank or 0 says nothing.

    The logarithm of each is an Ornstein-Uhlenbeck process with jumps, so a `noise` of 0.05 is about 5%.
    A memory holds the means of the logarithms, and then their variances.
    """

    names: tuple[str, ...] = setting("names")
    typical: Float[Leaf, " sizes"] = positive(form="one_or_list")
    """The geometric mean over all targets."""
    spread: Float[Leaf, " sizes"] = positive(default=1.0, form="one_or_list", above=FINEST)
    """How much targets differ."""
    noise: Float[Leaf, " sizes"] = positive(default=0.05, form="one_or_list", above=FINEST, fit="default")
    drift: Float[Leaf, " sizes"] = positive(default=0.05, form="one_or_list", at_least=0, fit="default")
    """How far a target's size wanders in one second."""
    jump_probability: Float[Leaf, ""] = probability(default=0.05, above=0, below=1, fit="default")
    """The chance that sizes change at once, as when a target is partly hidden, by about a third of `spread`.
    With the same probability, a jump is to any size at all."""
    error_growth: Float[Leaf, ""] | None = number(default=None, at_least=0, at_most=2, fit="default")
    """The sensor's errors are as stated for a typical target, and grow with this power of its size."""

    summary = "a target's size changes slowly"
    memory = "sizes"
    if_blank = least = 0.0

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def blank(self) -> Float[Array, " values"]:
        return jnp.concatenate(self._population(0))

    def noted(self, marks: Float[Array, "sizes *batch"]) -> Memory:
        centre, prior = self._population(marks.ndim - 1)
        noise = lift(self.noise**2, marks.ndim - 1)
        gain, left = (marks > 0) * prior / (prior + noise), jnp.where(marks > 0, noise / (prior + noise), 1.0)
        return jnp.concatenate([centre + gain * (_log(marks) - centre), left * prior])

    def combined(self, own: Memory, other: Memory) -> tuple[Memory, Float[Array, "*batch"]]:
        centre, prior = self._population(own.ndim)
        a, var_a = jnp.split(self._faded(own[:, None], lift(jnp.asarray(_JUMPS), own.ndim - 1)), 2)
        b, var_b = jnp.split(other[:, None], 2)
        var_a, var_b = jnp.minimum(var_a, prior), jnp.minimum(var_b, prior)
        # For each kind of jump, the product of two Gaussians, divided by the prior that both hold.
        total = var_a + var_b
        offset, variance = a - centre + var_a / total * (b - a), var_a * var_b / total
        widening = prior / (prior - variance)
        log_fit = (jnp.log(widening * prior / total) - (a - b) ** 2 / total + widening * offset**2 / prior).sum(0) / 2
        log_fit += lift(jnp.log(self._jump_chances), own.ndim - 1)
        log_ratio = jax.nn.logsumexp(log_fit, axis=0)
        joint = jnp.concatenate([centre + widening * offset, widening * variance])
        return self.mixed(joint, jnp.exp(log_fit - log_ratio)), log_ratio

    def aged(self, memory: Memory, dt: Leaf) -> Memory:
        return self._faded(memory, lift((self.drift / self.spread) ** 2, memory.ndim - 1) * dt)

    def _faded(self, memory: Memory, decay: Array) -> Memory:
        (mean, variance), (centre, prior) = jnp.split(memory, 2), self._population(memory.ndim - 1)
        mean = mean + jnp.expm1(-decay / 2) * (mean - centre)
        return jnp.concatenate([mean, variance + jnp.expm1(-decay) * (variance - prior)])

    @property
    def _jump_chances(self) -> Float[Array, " 3"]:
        chance = self.jump_probability
        return jnp.array([1 - chance, chance * (1 - chance), chance**2])

    def mixed(self, memories: Float[Array, "values rivals *batch"], weights: Float[Array, "rivals *batch"]) -> Memory:
        means, variances = jnp.split(memories, 2)
        mean = (weights * means).sum(1)
        # Where a slot is empty, all the weights may be zero.
        variance = jnp.maximum((weights * (variances + (means - mean[:, None]) ** 2)).sum(1), 1e-9)
        return jnp.concatenate([mean, variance])

    def error_scale(self, memory: Memory) -> Float[Array, "*batch"] | None:
        if self.error_growth is None:
            return None
        return jnp.exp(self.error_growth * (jnp.split(memory, 2)[0] - self._population(memory.ndim - 1)[0]).mean(0))

    def likelihoods(self, look: Look) -> tuple[Float[Array, " detections"], Float[Array, " detections"]]:
        marks, (centre, prior) = look.attributes[self.memory], self._population(1)
        variance = prior + self.noise[:, None] ** 2
        each = -((_log(marks) - centre) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2
        density = jnp.exp(jnp.clip(each.sum(0, where=marks > 0), -20.0, 20.0))
        return density, density

    def reported(self, memory: Memory) -> Float[Array, "sizes *batch"]:
        return jnp.exp(jnp.split(memory, 2)[0])

    def as_columns(self, reported: Float[np.ndarray, "rows sizes"]) -> dict[str, Any]:
        return dict(zip(self.names, reported.T, strict=True))

    def persistence(self, dt: Float[Array, " scans"], uniform: Float[Array, "scans slots"]) -> Correlations:
        jump = jnp.asarray(_JUMPS)[as_choice(lift(self._jump_chances, 2), uniform)]
        return jnp.exp(-(lift(dt[:, None] * (self.drift / self.spread) ** 2, 1) + jump[:, None]) / 2)

    def true_memory(self, latent: Float[Array, "sizes *batch"]) -> Memory:
        centre, prior = self._population(latent.ndim - 1)
        return jnp.concatenate([centre + jnp.sqrt(prior) * latent, 0 * latent])

    def draw(self, causes: Causes) -> Float[Array, "sizes detections"]:
        own = causes.latent[self.memory]
        unrelated, noise = jax.random.normal(causes.key, (2, *own.shape))
        true = self.true_memory(jnp.where(causes.is_clutter, unrelated, own))
        return self.reported(true) * jnp.exp(self.noise[:, None] * noise)

    def _population(self, batch_rank: int) -> tuple[Array, Array]:
        """The mean and the variance of the logarithms."""
        return lift(jnp.log(self.typical), batch_rank), lift(jnp.square(self.spread), batch_rank)

    def check(self) -> None:
        super().check()
        if not self.names or not all(isinstance(name, str) and name.strip() for name in self.names):
            raise InputError(f"names must be the headings of one or more columns, not {list(self.names)}.")
        for name in ("typical", "spread", "noise", "drift"):
            value = getattr(self, name)
            if np.shape(value) not in ((), (len(self.names),)):
                raise InputError(f"{name} must be one number, or one for each of {', '.join(self.names)}.")
            self._set(name, value * (jnp if is_traced(value) else np).ones(len(self.names)))

    def check_in_sensor(self, sensor: Sensor) -> None:
        if self.error_growth is not None and sensor.noise_columns:
            raise InputError("noise_columns state each detection's noise, so sizes cannot also have error_growth.")


def _log(marks: Array) -> Array:
    return jnp.log(jnp.where(marks > 0, marks, 1.0))
