"""Several Gaussians a target, for beliefs with more than one mode."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmember.densities import linalg
from jaxmember.densities.base import MISS, Density, Moments, normalise, take_hypotheses
from jaxmember.densities.gaussian import Gaussian, Unscented
from jaxmember.densities.latent import LatentForecast, Mixture, match_moments
from jaxmember.errors import InputError
from jaxmember.models.geometry import lift
from jaxmember.models.look import Look
from jaxmember.models.motion import Motion
from jaxmember.settings import check_count


@dataclasses.dataclass(frozen=True)
class GaussianMixture(Density):
    """Keeps rival associations apart from scan to scan, where one Gaussian would average them."""

    max_gaussians: int = 3
    part: Gaussian = dataclasses.field(default_factory=Unscented)
    """How each Gaussian is predicted and updated."""

    def __post_init__(self) -> None:
        check_count("max_gaussians", self.max_gaussians, 256)
        if not isinstance(self.part, Gaussian):
            raise InputError(f"part must be Gaussian() or Unscented(), not {self.part!r}.")

    def from_moments(self, moments: Moments, key: PRNGKeyArray) -> Mixture:
        weight = jnp.zeros((self.max_gaussians, moments.mean.shape[-1])).at[0].set(1.0)
        return Mixture(weight, self.part.branch(moments, self.max_gaussians))

    def moments(self, belief: Mixture) -> Moments:
        return match_moments(belief.parts, belief.weight, axis=-2)

    def predict(
        self, belief: Mixture, motion: Motion, dt: Float[Array, ""], key: PRNGKeyArray
    ) -> tuple[Mixture, Float[Array, " slots"]]:
        parts, survival = self.part.predict(belief.parts, motion, dt, key)
        return Mixture(normalise(belief.weight * survival, axis=0), parts), (belief.weight * survival).sum(0)

    def forecast(self, belief: Mixture, look: Look) -> MixtureForecast:
        return MixtureForecast(belief.weight, self.part.forecast(belief.parts, look))

    def merge(self, belief: Mixture, weights: Float[Array, "hypotheses slots"]) -> Mixture:
        if len(weights) == 1:
            return jax.tree.map(lambda leaf: leaf[..., 0, :], belief)
        return self._reduce_over_hypotheses(belief._replace(weight=belief.weight * weights))

    def pool(self, belief: Mixture, weights: Float[Array, "pools slots"], key: PRNGKeyArray) -> Mixture:
        def slots_as_hypotheses(leaf: Array) -> Array:
            return jnp.swapaxes(jnp.broadcast_to(leaf, leaf.shape[:-2] + weights.shape), -1, -2)

        weighted = belief._replace(weight=belief.weight * weights)
        return self._reduce_over_hypotheses(jax.tree.map(slots_as_hypotheses, weighted))

    def _reduce_over_hypotheses(self, belief: Mixture) -> Mixture:
        flat = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-3], -1, leaf.shape[-1]), belief)
        return reduce_mixture(flat, self.max_gaussians)


class MixtureForecast(LatentForecast):
    """Its Gaussians mean nothing by themselves, so those of all outcomes are clustered afresh."""

    def blend(
        self, missed: Float[Array, "hypotheses slots"], detected: Float[Array, "detections hypotheses slots"]
    ) -> Mixture:
        def update(outcome: Array, share: Array) -> Mixture:
            updated, _ = self.condition(jnp.full(missed.shape, outcome))
            return updated._replace(weight=updated.weight * share)

        outcomes = jnp.arange(MISS, len(detected)), jnp.concatenate([missed[None], detected])
        every = jax.vmap(update, out_axes=-4)(*outcomes)
        flat = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-4], -1, missed.size), every)
        reduced = reduce_mixture(flat, len(self.weight))
        return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[:-1] + missed.shape), reduced)


def reduce_mixture(mixture: Mixture, size: int) -> Mixture:
    """Cluster the Gaussians and merge each cluster, which keeps the mixture's mean and covariance.

    The first cluster's seed is the heaviest Gaussian. Each next one is the Gaussian that the seeds so far
    serve worst, by weight times Kullback-Leibler divergence.
    """
    weight, (mean, covariance) = jax.lax.stop_gradient(mixture)
    whiteners, half_log_determinants = linalg.whitener(covariance)

    def add_seed(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cluster, nearest, need = carry
        seed = jnp.argmax(need, axis=0)[None]
        centre, whitener, half_log_determinant = take_hypotheses((mean, whiteners, half_log_determinants), seed)
        trace = linalg.add_up(linalg.add_up(linalg.matmul(whitener, covariance) * whitener))
        distance = linalg.whitened_square(whitener, mean - centre)
        divergence = (trace + distance - len(mean)) / 2 + half_log_determinant - half_log_determinants
        is_seed = jnp.arange(len(weight))[:, None] == seed
        divergence = jnp.where(is_seed, 0.0, jnp.clip(divergence, 0.0, 1e20))
        closer = jnp.minimum(nearest, divergence)
        return jnp.where(divergence < nearest, number, cluster), closer, weight * closer

    start = jnp.zeros(weight.shape, int), jnp.full_like(weight, jnp.inf), weight
    cluster, _, _ = jax.lax.fori_loop(0, size, add_seed, start)
    members = mixture.weight * (cluster == lift(jnp.arange(size), 2))
    parts = jax.tree.map(lambda leaf: leaf[..., None, :, :], mixture.parts)
    return Mixture(normalise(members.sum(1), axis=0), match_moments(parts, normalise(members, axis=1), axis=-2))
