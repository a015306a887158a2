"""The interface that every filter is written against.

A *belief* is a pytree that holds one target's density for each slot. The slot axis is the last of every
leaf. During an update a belief branches into rival hypotheses, along the axis before it; a leaf that all
hypotheses share, such as the particles under different weights, keeps length 1 there.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.models.geometry import lift
from jaxmember.models.geometry import safe_log as safe_log
from jaxmember.models.look import Look
from jaxmember.models.motion import Motion
from jaxmember.platforms.arrays import take_last
from jaxmember.platforms.fusion import stored

Belief: TypeAlias = Any
MISS = -1
"""In place of a detection's index: the sensor missed the target."""


class Moments(NamedTuple):
    """Means and covariances, with the batch as the last axes."""

    mean: Float[Array, "state *batch"]
    covariance: Float[Array, "state state *batch"]

    def extended(self, std: Float[Array, " more"]) -> Moments:
        """With further entries, which are independent and have a mean of zero."""
        grow, keep = [(0, len(std))], [(0, 0)] * (self.mean.ndim - 1)
        variance = lift(jnp.diag(jnp.pad(std**2, (len(self.mean), 0))), len(keep))
        return Moments(jnp.pad(self.mean, grow + keep), jnp.pad(self.covariance, 2 * grow + keep) + variance)


class Forecast(abc.ABC):
    """What a branched belief expects of one look, and the beliefs that can follow."""

    detection_probability: Float[Array, "hypotheses slots"]
    """<p, p_D>, with the field of view taken into account."""

    @abc.abstractmethod
    def log_likelihood(self) -> Float[Array, "detections hypotheses slots"]:
        """log <p, p_D h(z|.)> for every pair of a hypothesis and a detection."""

    @abc.abstractmethod
    def condition(
        self, detection: Int[Array, "chosen slots"], parent: Int[Array, "chosen slots"] | None = None
    ) -> tuple[Belief, Float[Array, "chosen slots"]]:
        """Update each hypothesis, or each chosen parent, with one detection or `MISS`.

        Also returns the log-likelihood of that outcome.
        """

    @abc.abstractmethod
    def blend(
        self, missed: Float[Array, "hypotheses slots"], detected: Float[Array, "detections hypotheses slots"]
    ) -> Belief:
        """Mix each hypothesis's updates over all outcomes, whose weights sum to 1."""


@dataclasses.dataclass(frozen=True)
class Density(abc.ABC):
    """A way to hold and update beliefs. It has static settings only."""

    needs_key: ClassVar[bool] = False
    single_mode: ClassVar[bool] = False
    """Whether a mixture of beliefs far apart would be blurred into one."""

    @abc.abstractmethod
    def from_moments(self, moments: Moments, key: PRNGKeyArray) -> Belief:
        """The belief that stands for a Gaussian in each slot."""

    @abc.abstractmethod
    def moments(self, belief: Belief) -> Moments: ...

    @abc.abstractmethod
    def predict(
        self, belief: Belief, motion: Motion, dt: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Belief, Float[Array, " slots"]]:
        """The belief about survivors `dt` seconds on, and the chance of surviving."""

    @abc.abstractmethod
    def forecast(self, belief: Belief, look: Look) -> Forecast: ...

    @abc.abstractmethod
    def merge(self, belief: Belief, weights: Float[Array, "hypotheses slots"]) -> Belief:
        """Mix each slot's hypotheses into one unbranched belief. The weights sum to 1."""

    @abc.abstractmethod
    def pool(self, belief: Belief, weights: Float[Array, "pools slots"], key: PRNGKeyArray) -> Belief:
        """Mix across slots: hypothesis k of all slots becomes slot k. Each row of weights sums to 1."""

    def pool_updates(self, forecast: Any, weights: Float[Array, "detections slots"], key: PRNGKeyArray) -> Belief:
        """Update every slot with detection k, and `pool` the results into slot k."""
        return self.pool(forecast.condition(jnp.arange(len(weights))[:, None])[0], weights, key)

    def branch(self, belief: Belief, width: int) -> Belief:
        """Copy each slot into `width` hypotheses."""
        belief = jax.tree.map(stored, belief) if width > 1 else belief
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None, :], width, axis=-2), belief)


def take_hypotheses(tree: Any, index: Int[Array, "chosen slots"]) -> Any:
    """For each slot, the chosen hypotheses."""

    def take(leaf: Array) -> Array:
        count = leaf.shape[-2]
        if count <= 8:  # a few selects vectorise, where a gather does not
            return functools.reduce(
                lambda kept, k: jnp.where(index == k, leaf[..., k : k + 1, :], kept), range(1, count), leaf[..., :1, :]
            )
        return jnp.take_along_axis(leaf, jnp.expand_dims(index, range(leaf.ndim - 2)), -2, mode="promise_in_bounds")

    return jax.tree.map(take, tree)


def take_detections(
    values: Float[Array, "*each detections"], detection: Int[Array, "*batch"]
) -> Float[Array, "*each *batch"]:
    """The values of one chosen detection for each member of the batch, and zero for a miss."""
    taken = take_last(values, jnp.maximum(detection, 0).ravel()).reshape(values.shape[:-1] + detection.shape)
    # XLA would fuse the gather into the loop that reads it, and leave that unvectorised.
    return jnp.where(detection == MISS, 0.0, stored(taken))


def take_pairs(tree: Any, hypothesis: Int[Array, " chosen"], slot: Int[Array, " chosen"]) -> Any:
    """An unbranched tree with one slot for each chosen pair."""

    def take(leaf: Array) -> Array:
        *rest, hypotheses, slots = leaf.shape
        return take_last(leaf.reshape(*rest, -1), jnp.minimum(hypothesis, hypotheses - 1) * slots + slot)

    return jax.tree.map(take, tree)


def normalise(weights: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """Weights that sum to 1 along an axis. Where there is no weight at all, the first entry gets it."""
    total = weights.sum(axis, keepdims=True)
    some = total > 1e-18  # the gradient squares the total
    first = jax.lax.broadcasted_iota(int, weights.shape, axis % weights.ndim) == 0
    return jnp.where(some, weights / jnp.where(some, total, 1.0), first)
