"""Components that are wider than the views and have yet to learn their velocity, as new ones on a narrow road are.

A miss cannot take one Gaussian out of the middle of a view, and one Gaussian for several outcomes is as wide again at
the next scan. Such components would pile up, share out every detection, and keep it from starting a track.
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmember.densities import linalg
from jaxmember.filters.estimates import Estimates

Pairs = Float[Array, "detections hypotheses slots"]


def is_vague(
    covariance: Float[Array, "state state *batch"], limits: Float[Array, "2 space"], dt: Float[Array, ""]
) -> Bool[Array, "*batch"]:
    """Whether, along some axis, the variances of position and of velocity both pass their limits.

    An axis counts only if a new component gets so wide within two steps. Otherwise misses end it in time.
    """
    limits = jnp.where(4 * limits[1] * (2 * dt) ** 2 > limits[0], limits, jnp.inf)
    variance = linalg.diagonal(covariance)[: limits.size].reshape(*limits.shape, *covariance.shape[2:])
    return (variance > jnp.expand_dims(limits, range(2, variance.ndim))).all(0).any(0)


def likeliest_or_lost(
    missed: Float[Array, "hypotheses slots"], detected: Pairs, vague: Bool[Array, "hypotheses slots"]
) -> tuple[Float[Array, "hypotheses slots"], Pairs]:
    """The weights with which a vague component takes its likeliest detection, or else ends."""
    return jnp.where(vague, 1e-12, missed), jnp.where(vague & (detected < detected.max(0)), 0.0, detected)


def without_guesses(estimates: Estimates, limits: Float[Array, "2 space"], dt: Float[Array, ""]) -> Estimates:
    """A component that another step of `dt` would leave vague is not yet reported. It may well end there."""
    covariance, space = jnp.moveaxis(estimates.covariance, 0, -1), limits.shape[1]
    position, velocity = jnp.split(linalg.diagonal(covariance)[: 2 * space], 2)
    ahead = linalg.diagonal_matrix(jnp.concatenate([position + dt**2 * velocity, velocity]))
    return estimates._replace(reported=estimates.reported & ~is_vague(ahead, limits, dt))
