"""Choosing the best few of many scores.

That is `lax.top_k`. On a CPU it is a library call, and a loop that holds one cannot be compiled whole. So small
choices are written out as comparisons there, with the same result.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmember.platforms.control import by_platform
from jaxmember.platforms.fusion import stored

_FEW_CANDIDATES = 256
_FEW_CHOSEN = 8
_LANES = 32

_Leaders = list[tuple[Array, Array]]


def best(
    scores: Float[Array, "candidates *batch"], count: int, contenders: Int[Array, ""] | None = None
) -> Int[Array, "count *batch"]:
    """The indices of the highest scores, best first; a tie goes to the lower index.

    A caller who knows that the best are among the first `contenders` can save time by saying so.
    Gradients do not pass through the choice. They pass through whatever is gathered with it.
    """
    scores = _as_keys(scores)
    on_cpu: Callable[[Array], Array]
    if scores.ndim == 1 and len(scores) <= _LANES:
        return by_rank(scores, count)
    if scores.ndim == 1 and len(scores) <= _FEW_CANDIDATES:
        on_cpu = functools.partial(by_rank, count=count)
    elif scores.ndim > 1 and count <= _FEW_CHOSEN:
        on_cpu = functools.partial(by_insertion, count=count, contenders=contenders)
    else:
        return by_top_k(scores, count)
    return by_platform(scores, cpu=on_cpu, accelerator=functools.partial(by_top_k, count=count))


def nearly_best(
    scores: Float[Array, "*candidates slots"], count: int, contenders: Int[Array, ""] | None = None
) -> Int[Array, "count slots"]:
    """`best`, as flat indices over all axes but the last. On an accelerator, scores equal to five digits may tie."""
    exactly = functools.partial(best, scores.reshape(-1, scores.shape[-1]), count, contenders)
    if count > _FEW_CHOSEN or math.prod(scores.shape[:-1]) > _FEW_CANDIDATES:
        return exactly()
    return by_platform(cpu=exactly, accelerator=functools.partial(by_packed_keys, _as_keys(scores), count))


def _as_keys(scores: Array) -> Array:
    """On a CPU, any type but float32 turns top_k into a full sort."""
    return jax.lax.stop_gradient(scores).astype(jnp.float32)


def _as_integers(scores: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    """In the same order."""
    bits = jax.lax.bitcast_convert_type(scores, jnp.int32)
    return jnp.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


def by_packed_keys(scores: Float[Array, "*candidates slots"], count: int) -> Int[Array, "count slots"]:
    """By reductions, so that the scores are never stored. Each index takes the place of its score's last bits."""
    *candidates, _ = scores.shape
    spare, lowest = np.int32(2 ** (math.prod(candidates) - 1).bit_length() - 1), np.int32(-(2**31))
    # Not flattened: XLA would store the scores rather than fuse across a reshape.
    keys = (_as_integers(scores) | spare) - np.arange(math.prod(candidates), dtype=np.int32).reshape(*candidates, 1)

    def merge(a: list[Array], b: list[Array]) -> list[Array]:
        rivals = ([a[k], b[k], *(jnp.minimum(a[i], b[k - 1 - i]) for i in range(k))] for k in range(count))
        return [functools.reduce(jnp.maximum, each) for each in rivals]

    leaders = [keys] + [jnp.full_like(keys, lowest)] * (count - 1)
    for _ in candidates:
        leaders = jax.lax.reduce(leaders, [lowest] * count, merge, [0])
    return ~jnp.stack(leaders) & spare


def by_top_k(scores: Float[Array, "candidates *batch"], count: int) -> Int[Array, "count *batch"]:
    scores = _as_keys(scores)
    # On a CPU, top_k becomes a full sort if it keeps every candidate, or if its result is sliced.
    if count == len(scores):
        scores = jnp.concatenate([scores, jnp.full_like(scores[:1], -jnp.inf)])
    _, indices = jax.lax.top_k(jnp.moveaxis(scores, 0, -1), count)
    return jnp.moveaxis(jax.lax.optimization_barrier(indices), -1, 0)


def by_rank(scores: Float[Array, " candidates"], count: int) -> Int[Array, " count"]:
    """Count the candidates that are ahead of each."""
    place = np.arange(len(scores), dtype=np.int32)
    # As integers in the same order, one comparison settles ties as well.
    key = stored(_as_integers(scores))
    rank = _sum_over(lambda k, p: jnp.where(k + (p < place) > key, 1, 0).astype(jnp.int32), key, place)
    return _sum_over(lambda r, p: jnp.where(r == place[:count], p, 0), rank, place)


def _sum_over(term: Callable[..., Array], *columns: Array | np.ndarray) -> Int[Array, " sums"]:
    """The sum of a vector-valued term over the rows of some columns. XLA vectorises no long reduction."""
    if len(columns[0]) <= _LANES:
        return jax.vmap(term)(*columns).sum(0, dtype=jnp.int32)
    block = math.gcd(len(columns[0]), 4)

    def add_block(total: Array, rows: list[Array]) -> tuple[Array, None]:
        return total + sum(term(*row) for row in zip(*rows, strict=True)), None

    zero = jnp.zeros(term(*(column[0] for column in columns)).shape, jnp.int32)
    return jax.lax.scan(add_block, zero, [jnp.reshape(column, (-1, block)) for column in columns])[0]


def by_insertion(
    scores: Float[Array, "candidates *batch"], count: int, contenders: Int[Array, ""] | None = None
) -> Int[Array, "count *batch"]:
    """Pass each candidate down a sorted list, in all of the batch at once."""
    batch, scores = scores.shape[1:], scores.reshape(len(scores), -1)

    def insert(index: Array, leaders: _Leaders) -> _Leaders:
        # Not padded to whole pairs: XLA would fuse that with the scores' arithmetic, and leave it unvectorised.
        score = jnp.where(index < len(scores), scores[index], -jnp.inf)
        moving, updated = (score, index), []
        for leader in leaders:
            beaten = ~(score <= leader[0])  # an empty place holds NaN, which even minus infinity beats
            updated.append((jnp.where(beaten, moving[0], leader[0]), jnp.where(beaten, moving[1], leader[1])))
            moving = (jnp.where(beaten, leader[0], score), jnp.where(beaten, leader[1], index))
        return updated

    def insert_pair(pair: Array, leaders: _Leaders) -> _Leaders:  # each turn of the loop copies the list
        return insert(2 * pair + 1, insert(2 * pair, leaders))

    empty = (jnp.full_like(scores[0], jnp.nan), jnp.zeros(scores.shape[1:], jnp.int32))
    pairs = (jnp.int32(len(scores) if contenders is None else contenders) + 1) // 2
    leaders = jax.lax.fori_loop(jnp.int32(0), pairs, insert_pair, [empty] * count)
    return jnp.stack([index.reshape(batch) for _, index in leaders])
