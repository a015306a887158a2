"""OSPA and GOSPA of padded sets, under `jit`, `vmap` and `grad`."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmember.errors import InputError
from jaxmember.metrics.assignment import best_matching


class SetErrors(NamedTuple):
    ospa: Float[Array, "*scans"]
    gospa: Float[Array, "*scans"]
    """With alpha = 2. Its `order`-th power is the sum of the three parts."""
    localisation: Float[Array, "*scans"]
    missed: Float[Array, "*scans"]
    false: Float[Array, "*scans"]


def set_errors(
    estimates: Float[Array, "slots space"],
    reported: Bool[Array, " slots"],
    truth: Float[Array, "targets space"],
    alive: Bool[Array, " targets"],
    cutoff: float | Float[Array, ""] = 100.0,
    order: float = 1.0,
) -> SetErrors:
    """Score one scan's padded estimates by an exact assignment. It works under `jit`, `vmap` and `grad`.

    Args:
        estimates, reported: Positions in slots, and which of them count.
        truth, alive: The same for the true targets.
        cutoff, order: Those of OSPA and GOSPA.

    Returns:
        OSPA, GOSPA and their parts.
    """
    if estimates.shape[1:] != truth.shape[1:]:
        raise InputError(f"Estimates {estimates.shape} and truth {truth.shape} need the same axes: give positions.")
    if not len(alive) or not len(reported):  # the solver needs a row and a column
        estimates, truth = (jnp.pad(points, [(0, 1), (0, 0)]) for points in (estimates, truth))
        reported, alive = jnp.pad(reported, (0, 1)), jnp.pad(alive, (0, 1))
    real = alive[:, None] & reported
    square = sum(
        jnp.where(real, (t[:, None] - e) / cutoff, 1.0) ** 2 for t, e in zip(truth.T, estimates.T, strict=True)
    )
    cost = _root(jnp.minimum(square, 1.0), 2 / order)  # in units of the cutoff, so that no power overflows
    matched = best_matching(1 - cost)[:, None] == jnp.arange(len(reported))
    pairs, targets, tracks = matched.sum(), alive.sum(), reported.sum()
    localisation, missed, false = jnp.where(matched, cost, 0.0).sum(), (targets - pairs) / 2, (tracks - pairs) / 2
    larger = jnp.maximum(targets, tracks)
    ospa = cutoff * _root((localisation + (larger - pairs)) / jnp.maximum(larger, 1), order)
    gospa = cutoff * _root(localisation + missed + false, order)
    return SetErrors(ospa, gospa, *(jnp.power(cutoff, order) * part for part in (localisation, missed, false)))


def _root(x: Array, degree: float) -> Array:
    """With a finite gradient at zero."""
    if degree == 1:
        return x
    safe = jnp.where(x > 0, x, 1.0)
    return jnp.where(x > 0, jnp.sqrt(safe) if degree == 2 else safe ** (1 / degree), 0.0)
