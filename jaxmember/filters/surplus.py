"""Reporting no more tracks in one place than the filter believes are there."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.densities import linalg
from jaxmember.densities.base import Moments

_EXAMINED = 64
"""Only so many of the weakest tracks, so that the cost does not grow as the square of the capacity."""


def surplus(
    existence: Float[Array, " slots"], moments: Moments, count: Int[Array, ""], threshold: float
) -> Bool[Array, " slots"]:
    """Which of the first `count` slots, by falling existence, only repeat stronger ones.

    Two detections of one target can keep three like components at an existence of 2/3 each. Not all can be real.
    """
    existence, (mean, covariance) = jax.lax.stop_gradient((existence, moments))
    slots, examined = jnp.arange(len(existence)), min(len(existence), _EXAMINED)
    first = jnp.maximum(count - examined, 0) if examined < len(slots) else 0

    def own(values: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, first, examined)

    variance = linalg.diagonal(covariance)
    gaps = ((m[:, None] - own(m)) ** 2 / (v[:, None] + own(v) + 1e-20) for m, v in zip(mean, variance, strict=True))
    alike = linalg.add_up(gaps) < len(mean)
    # The least chance that it and all stronger ones there exist together, however they depend on each other.
    together = own(existence) - ((alike & (slots[:, None] < own(slots))) * (1 - existence[:, None])).sum(0)
    return jax.lax.dynamic_update_slice_in_dim(jnp.zeros(len(slots), bool), together < threshold, first, 0)
