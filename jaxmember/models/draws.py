"""Uniform numbers turned into counts, noise and points. More room never changes what is drawn."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.models.counts import CountLaw, count_log_probabilities
from jaxmember.models.geometry import safe_log
from jaxmember.models.grid import Grid
from jaxmember.models.region import Region


def as_count(law: CountLaw | None, mean: Float[Array, ""], room: int, uniform: Float[Array, ""]) -> Int[Array, ""]:
    """By inverting the distribution, so that one draw gives similar counts at similar means.

    A count above `room` is only known to be above it.
    """
    probabilities = jnp.exp(count_log_probabilities(law, mean, 2 * room + 32))
    # What rounding takes from the sum is no tail, and one that counted as such would never end.
    total = probabilities.sum()
    has_tail = (total < 0.9) | ((total < 0.999) & (probabilities[-1] > 1e-12))
    from_far_end = jnp.cumsum(probabilities[::-1])[::-1]
    at_least = jnp.where(has_tail, from_far_end + (1 - total), from_far_end / jnp.maximum(total, 0.9))
    return (1 - uniform <= at_least[1:]).sum(dtype=jnp.int32)


def as_choice(weights: Float[Array, "choices *#shape"], uniform: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    cumulative = jnp.cumsum(weights, axis=0)
    return (cumulative[:-1] <= uniform * cumulative[-1]).sum(0, dtype=jnp.int32)


def log_chance_of_count(
    law: CountLaw | None, mean: Float[Array, ""], room: int, count: Int[Array, ""]
) -> Float[Array, ""]:
    return count_log_probabilities(law, mean, 2 * room + 32)[count]


def log_chance_of_choice(
    weights: Float[Array, "choices *#shape"], chosen: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    own = sum(jnp.where(chosen == choice, weight, 0.0) for choice, weight in enumerate(weights))
    return safe_log(own / weights.sum(0))


def log_chance_of_event(chance: Float[Array, "*#shape"], happened: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    return safe_log(jnp.where(happened, chance, 1 - chance))


def as_normal(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1 + jnp.finfo(uniform.dtype).eps)


def as_points(
    grid: Grid | None, region: Region, uniform: Float[Array, "z points"], choice: Float[Array, " points"]
) -> Float[Array, "z points"]:
    return region.at_fraction(uniform if grid is None else grid.redistribute(region, uniform, choice))


def nth_true(flags: Bool[Array, " n"], count: int) -> Int[Array, " count"]:
    """The indices of the first `count` true flags, and then `len(flags)`."""
    if len(flags) > 256:
        return jnp.searchsorted(jnp.cumsum(flags), jnp.arange(1, count + 1))
    seen = (flags[:, None] & np.tri(len(flags), dtype=bool).T).sum(0, dtype=jnp.int32)  # quicker than cumsum
    return (seen[:, None] <= jnp.arange(count)).sum(0, dtype=jnp.int32)
