"""Merging components that lie close together (Vo and Ma, 2006)."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.densities import linalg
from jaxmember.densities.base import Density, Moments, normalise
from jaxmember.filters.components import Components
from jaxmember.platforms.control import repeat_while

_MAX_VARIANCE_RATIO = 1e4
_PASSES = 8
"""Where their number is fixed. After an even number, a longer chain is only merged less."""


def reduced(
    components: Components,
    density: Density,
    threshold: float,
    capacity: int,
    key: PRNGKeyArray,
    limit: Int[Array, ""] | None = None,
) -> tuple[Components, Int[Array, ""]]:
    """Prune, merge and cap the components of a PHD. Also counts those that found no room."""
    if not threshold:
        return components.strongest(capacity, limit)
    weight = components.keep(components.alive).existence
    members = weight * find_clusters(weight, density.moments(components.belief), threshold)
    clusters = components._replace(existence=members.sum(1), belief=normalise(members, axis=1).T)
    kept, dropped = clusters.strongest(capacity, limit)
    return kept._replace(belief=density.pool(density.branch(components.belief, 1), kept.belief.T, key)), dropped


def find_clusters(weight: Float[Array, " slots"], moments: Moments, threshold: float) -> Bool[Array, "slots slots"]:
    """From the heaviest down, each component (a row) absorbs those within a squared Mahalanobis distance.

    The distance is measured by the covariance of the one that is absorbed.
    """
    mean, covariance = jax.lax.stop_gradient(moments)
    whitener, _ = linalg.whitener(covariance)
    close = linalg.whitened_square(whitener[:, :, None], mean[:, :, None] - mean[:, None]) < threshold
    # By that measure a vague component is close to everything, and even a trace of it would blur a sharp one.
    spread = covariance[0, 0] + covariance[1, 1]
    close &= spread <= _MAX_VARIANCE_RATIO * spread[:, None]
    slot = jnp.arange(len(weight))
    heavier = (weight[:, None] > weight) | ((weight[:, None] == weight) & (slot[:, None] < slot))
    can_absorb = close & heavier

    def revise(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        leads = ~(can_absorb & carry[0][:, None]).any(0)
        return leads, (leads != carry[0]).any()

    # The greedy loop's leaders are the fixed point, which takes as many passes as the longest chain.
    leads, _ = repeat_while(lambda carry: carry[1], revise, (jnp.ones(len(weight), bool), jnp.array(True)), _PASSES)
    leader = jnp.where(leads, slot, jnp.argmax(jnp.where(can_absorb & leads[:, None], weight[:, None], -1.0), axis=0))
    return leader == slot[:, None]


def near_heaviest(
    weights: Float[Array, "pools slots"], moments: Moments, threshold: float
) -> Bool[Array, "pools slots"]:
    """The members of each pool within a squared Mahalanobis distance of its heaviest."""
    mean, covariance = jax.lax.stop_gradient(moments)
    pool, heaviest = jnp.arange(len(weights)), jnp.argmax(weights, axis=1)
    whitener, _ = linalg.whitener(covariance[:, :, pool, heaviest, None])
    return linalg.whitened_square(whitener, mean - mean[:, pool, heaviest, None]) <= threshold
