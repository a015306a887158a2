"""From simulated detections to the clumps of returns that they stand for."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.stats import poisson
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.densities import linalg
from jaxmember.models.draws import as_count, as_normal
from jaxmember.models.look import Look
from jaxmember.models.parts.many_returns import DEGREES_OF_FREEDOM, TARGET_SHAPE, ManyReturns

_MANY = 30
"""From this mean on, a Poisson count is drawn as a normal one."""


def scatter_returns(
    part: ManyReturns,
    look: Look,
    z: Float[Array, "z room"],
    total: Int[Array, ""],
    latent: Float[Array, "latent room"],
    is_clutter: Bool[Array, " room"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, "z room"], Int[Array, " room"], Int[Array, ""], Float[Array, ""]]:
    """The returns, the detection behind each, their number, and the log-probability of the counts."""
    room = z.shape[1]
    uniform = jax.random.uniform(key, (room, len(latent) + 4)).T
    is_unrelated, how_many, offset = uniform[0] < part.outlier_probability, uniform[1], as_normal(uniform[2:4])
    latent = jnp.where(is_clutter | is_unrelated, as_normal(uniform[4:]), latent)
    of_extent, of_rate = jnp.split(latent, [2 * DEGREES_OF_FREEDOM])

    # A gamma variable with a mean of 1 is the mean square of twice as many normal ones as its shape.
    assert len(of_rate) == 2 * TARGET_SHAPE
    mean = jnp.where(is_clutter, (part.clutter_count - 1) * of_rate[0] ** 2, (part.count - 1) * (of_rate**2).mean(0))
    few = jax.vmap(lambda mean, uniform: as_count(None, mean, _MANY, uniform))(jnp.minimum(mean, _MANY), how_many)
    many = jnp.maximum(jnp.round(mean + jnp.sqrt(mean) * as_normal(how_many)), 0).astype(jnp.int32)
    further, is_real = jnp.where(mean < _MANY, few, many), jnp.arange(room) < total
    ends = jnp.cumsum(is_real * (1 + further))
    parent = jnp.minimum(jnp.searchsorted(ends, jnp.arange(room), "right"), room - 1)

    # With W a Wishart matrix and L its Cholesky factor, L'^-1 turns standard normal values to the covariance W^-1.
    factors = of_extent.reshape(2, -1, room)
    whitener, _ = linalg.whitener(linalg.gram(factors, factors) / part.prior_scale)
    step = linalg.matvec(linalg.transpose(whitener)[..., parent], offset)
    centre = look.replace(detections=z[:, parent]).places
    at_rest = jnp.pad(centre, [(0, look.motion.state_size - len(centre)), (0, 0)])
    moved = look.measure(at_rest.at[:2].add(step)) - look.measure(at_rest)
    log_probability = jnp.sum(poisson.logpmf(further.astype(mean.dtype), mean + 1e-9), where=is_real)
    return look.view.as_reported(z[:, parent] + moved), parent, ends[-1] + jnp.maximum(total - room, 0), log_probability
