"""Keeping a gradient useful where tracks compete.

In exact Bayes, what later scans say of a track is modest in the track's own units: the log-likelihood moves by a
few nats for a standard deviation of its mean, and by at most one for a unit of its log-odds. A filter that
averages rival associations is chaotic in a crowd, and there its derivative grows without bound from scan to scan.
So a track's sensitivity is scaled back whenever it passes a limit. Below the limit nothing changes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Float

from jaxmember.densities import linalg
from jaxmember.densities.augmented import AugmentedBelief
from jaxmember.densities.base import Moments
from jaxmember.filters.components import Components
from jaxmember.gradients import in_one_piece

Loss = Callable[..., tuple[Array, Array]]

MAX_NATS = 10.0
"""The limit for a log-likelihood."""
MAX_MISSED_TARGETS = 100.0
"""The limit for summed GOSPA, where one track can count in every scan of its life."""


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def with_clipped_gradient(components: Components, limit: float) -> Components:
    """The components as they are. No track passes back a sensitivity above `limit`."""
    return components


def _scale_back(limit: float, components: Components, slopes: Components) -> tuple[Components]:
    def square(value: Any, slope: Any) -> Float[Array, " slots"]:
        if isinstance(value, Moments):
            by_mean = linalg.add_up(slope.mean * linalg.matvec(value.covariance, slope.mean))
            terms = jnp.abs(by_mean) + (slope.covariance * value.covariance).sum((0, 1)) ** 2
        else:  # a probability, by its log-odds
            terms = (slope * value * (1.01 - value)) ** 2
        return terms.reshape(-1, terms.shape[-1]).sum(0)

    carried = [(part.existence, part.belief) for part in (components, slopes)]
    # A memory has no units of its own to judge a sensitivity in. It is scaled back with the rest.
    judged = [
        (r, belief._replace(memories={}) if isinstance(belief, AugmentedBelief) else belief) for r, belief in carried
    ]
    squares = jax.tree.map(square, *judged, is_leaf=lambda node: isinstance(node, Moments))
    factor = limit * jax.lax.rsqrt(jnp.maximum(linalg.add_up(jax.tree.leaves(squares)), limit**2))
    existence, belief = jax.tree.map(lambda slope: slope * factor, carried[1])
    return (slopes._replace(existence=existence, belief=belief),)


with_clipped_gradient.defvjp(lambda components, limit: (components, components), _scale_back)


def by_reverse_mode(loss: Loss) -> Loss:
    """A loss and a count, differentiated through the loss's own gradient.

    The limit then holds in the loss's units, however a caller scales it, and forward mode works too.
    """

    def run(*inputs: Any) -> tuple[Array, Array]:
        traced = jaxpr_as_fun(jax.make_jaxpr(loss)(*inputs))  # once, for the value and for its derivative
        wrapped = jax.custom_jvp(lambda *leaves: tuple(traced(*leaves)))
        wrapped.defjvp(functools.partial(_derivative, traced), symbolic_zeros=True)
        return wrapped(*jax.tree.leaves(inputs))

    return run


def _derivative(loss: Loss, leaves: tuple[Array, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
    moved = [place for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    (value, count), slopes = in_one_piece(jax.value_and_grad(loss, moved, has_aux=True))(*leaves)
    terms = ((slope * changes[place]).sum() for place, slope in zip(moved, slopes, strict=True))
    return (value, count), (sum(terms, jnp.zeros_like(value)), SymbolicZero(jax.typeof(count).to_tangent_aval()))
