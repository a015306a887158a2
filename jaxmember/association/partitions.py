"""The partition beam: the paper's Algorithms 2 and 3."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmember.association.ranking import IMPOSSIBLE, best, divide, is_possible
from jaxmember.platforms.control import repeat_while, with_shortcut


class Partitions(NamedTuple):
    chosen: Bool[Array, "partitions subsets slots"]
    """Which one of its subsets each slot gets."""
    log_weight: Float[Array, " partitions"]
    """The sum of the chosen subsets' scores. `IMPOSSIBLE` where the beam is not full."""


class _Beam(NamedTuple):
    score: Float[Array, " partitions"]
    """Relative to the best, as a sum over many slots would outgrow float32."""
    used: UInt32[Array, "partitions words"]
    choice: Int[Array, "partitions slots"]


def best_partitions(
    log_scores: Float[Array, "subsets slots"],
    detections: Int[Array, "sensors subsets slots"],
    max_detections: int,
    order: Int[Array, " slots"],
    width: int,
) -> Partitions:
    """Greedily give each slot one of its subsets, so that no detection is used twice.

    A partition's weight is the product of phi in the numerator of equation (19), so `log_scores` are log phi.
    Subset 0 must be the empty one. Slots choose in the given order.
    """
    subsets, slots = log_scores.shape
    gains = jax.lax.stop_gradient(log_scores - log_scores[0]).T
    bits = _as_bits(detections, max_detections)
    place = jnp.arange(slots)
    best_gain = gains[order, 1:].max(1)

    def can_change(search: tuple[Array, _Beam]) -> Array:
        # Once no later subset could lift the best partition above the worst, all later slots stay empty.
        step, beam = search
        return ((place >= step) & is_possible(best_gain) & (best_gain > beam.score[-1])).any()

    def visit(search: tuple[Array, _Beam]) -> tuple[Array, _Beam]:
        step, beam = search
        slot = order[step]
        overlap = (beam.used[:, None] & bits[slot]).any(-1)
        candidates = jnp.where(overlap, IMPOSSIBLE, jnp.maximum(beam.score[:, None] + gains[slot], IMPOSSIBLE))

        def extend() -> _Beam:
            kept = best(candidates.ravel(), width)
            parent, subset = divide(kept, subsets)
            score = candidates.ravel()[kept]
            choice = jnp.where(place == slot, subset[:, None], beam.choice[parent])
            return _Beam(score - score[0], beam.used[parent] | bits[slot, subset], choice)

        # Most slots are weaker siblings of earlier ones, whose detections are taken.
        return step + 1, with_shortcut(lambda: (~(candidates[:, 1:] > beam.score[-1]).any(), lambda: beam), extend)

    empty = _Beam(
        jnp.where(jnp.arange(width) == 0, 0.0, IMPOSSIBLE).astype(gains.dtype),
        jnp.zeros((width, bits.shape[-1]), bits.dtype),
        jnp.zeros((width, slots), jnp.int32),
    )
    # The search carries no gradient, which lets it stop early. The weights are summed afresh.
    _, (score, _, choice) = repeat_while(can_change, visit, (jnp.zeros((), jnp.int32), empty), slots)
    chosen = choice[:, None] == jnp.arange(subsets)[:, None]
    log_weight = jnp.where(chosen, log_scores, 0.0).sum((1, 2))
    return Partitions(chosen, jnp.where(is_possible(score), log_weight, IMPOSSIBLE))


def _as_bits(detections: Int[Array, "sensors subsets slots"], size: int) -> UInt32[Array, "slots subsets words"]:
    """Each subset as a bit set of detections, so that an overlap is a bitwise and."""
    index = detections.T[..., None].astype(jnp.uint32)
    in_word = index >> 5 == np.arange(-(-size // 32), dtype=np.uint32)  # never true of a miss
    bits = jnp.where(in_word, jnp.uint32(1) << (index & 31), jnp.uint32(0))
    return bits.reshape(*bits.shape[:2], -1)
