"""Scores in logarithms, and choosing the best few of many."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.platforms.ranking import best, by_top_k, nearly_best

__all__ = ["IMPOSSIBLE", "Ranking", "best", "by_top_k", "divide", "is_possible", "nearly_best"]

IMPOSSIBLE = -1e30
"""The logarithm of a zero weight. Minus infinity would turn differences and gradients into NaN."""

Ranking = Callable[[Array, int], Array]


def is_possible(log_weight: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    return log_weight > IMPOSSIBLE / 2


def divide(index: Int[Array, "*batch"], size: int) -> tuple[Int[Array, "*batch"], Int[Array, "*batch"]]:
    """`divmod` of flat indices. Unsigned, it needs none of the corrections that cost a kernel each."""
    quotient = (index.astype(jnp.uint32) // size).astype(index.dtype)
    return quotient, index - quotient * size
