"""Global hypotheses over shared slots, and the merging of those that have come to agree."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxmember.association.ranking import IMPOSSIBLE, by_top_k, divide
from jaxmember.densities import linalg
from jaxmember.densities.base import Moments, safe_log
from jaxmember.platforms.control import repeat_while


class Hypotheses(NamedTuple):
    """Each is a set of slots, whose components are independent targets if it is true. The likeliest is first."""

    log_weight: Float[Array, " hypotheses"]
    """Normalised, and `IMPOSSIBLE` in an unused row."""
    holds: Bool[Array, "hypotheses slots"]

    @classmethod
    def nobody(cls, count: int, slots: int) -> Hypotheses:
        return cls(jnp.full(count, IMPOSSIBLE, float).at[0].set(0.0), jnp.zeros((count, slots), bool))

    @property
    def support(self) -> Float[Array, " slots"]:
        """The summed weight of the hypotheses that hold each slot."""
        return jnp.where(self.holds, jnp.exp(self.log_weight)[:, None], 0.0).sum(0)

    @property
    def together(self) -> Bool[Array, "slots slots"]:
        """Whether some hypothesis holds both."""
        bits = _as_bits(self.holds)
        return (bits[:, :, None] & bits[:, None] != 0).any(0)

    def padded(self, slots: int, held: bool) -> Hypotheses:
        """With further slots, which all hypotheses hold or none does."""
        more = jnp.broadcast_to((self.log_weight > IMPOSSIBLE)[:, None] & held, (len(self.holds), slots))
        return self._replace(holds=jnp.concatenate([self.holds, more], axis=1))

    def decided(self, existence: Float[Array, " slots"], due: Bool[Array, " slots"], log_cutoff: float) -> Hypotheses:
        """The likeliest of all the ways in which each hypothesis's `due` components may exist or not.

        A hypothesis then holds only those that do. It is left out if it is `log_cutoff` short of the best.
        """
        exists, absent = (jnp.where(due, safe_log(chance), 0.0) for chance in (existence, 1 - existence))
        likelier = self.log_weight + jnp.where(self.holds, jnp.maximum(exists, absent), 0.0).sum(1)
        gain = jnp.where(due, -jnp.abs(exists - absent), IMPOSSIBLE)
        parent, flipped, score = _best_flips(*jax.lax.stop_gradient((likelier, gain)), self.holds, log_cutoff)
        log_weight = likelier[parent] + jnp.where(flipped, gain, 0.0).sum(1)
        log_weight = jnp.where(score > score.max() + log_cutoff, log_weight, IMPOSSIBLE)
        holds = self.holds[parent] & ((exists >= absent) ^ flipped)
        return Hypotheses(jnp.maximum(jax.nn.log_softmax(log_weight), IMPOSSIBLE), holds)

    def without_twins(self, existence: Float[Array, " slots"], moments: Moments, threshold: float) -> Hypotheses:
        """Let the best supported of several nearly equal slots stand in for the others.

        Hypotheses that differ only in the distant past would otherwise fill the beam for good.
        """
        support, place = jax.lax.stop_gradient(self.support), np.arange(len(existence))
        together, live = self.together, support > 0
        ahead = (support[:, None] > support) | ((support[:, None] == support) & (place[:, None] < place))
        stands_for = ahead & live & ~together & (_distances(existence, moments) < threshold)
        stands_for &= ~stands_for.any(0)[:, None]
        leader = jnp.where(stands_for, place[:, None], len(place)).min(0)
        # Two targets of one hypothesis must not become one.
        blocked = (ahead & together & (leader[:, None] == leader)).any(0)
        leader = jnp.where(blocked | (leader == len(place)), place, leader)
        holds = jnp.zeros_like(self.holds.T).at[leader].max(self.holds.T, mode="promise_in_bounds")
        return self._replace(holds=holds.T)

    def without_repeats(self) -> Hypotheses:
        """Add up the weights of hypotheses that hold the same slots."""
        bits, count = _as_bits(self.holds.T), len(self.holds)
        same = (bits[:, :, None] == bits[:, None]).all(0)
        weight = jnp.where(same, jnp.exp(self.log_weight), 0.0).sum(1)
        kept = (weight > 0) & ~(same & np.tri(count, k=-1, dtype=bool)).any(1)
        log_weight = jnp.where(kept, safe_log(weight), IMPOSSIBLE)
        order = by_top_k(log_weight, count)
        return Hypotheses(log_weight[order], (self.holds & kept[:, None])[order])

    def relabelled(
        self, label: Int[Array, " slots"], wanted: Int[Array, " slots"], fixed: Array
    ) -> Int[Array, " slots"]:
        """The wanted label, unless a hypothesis would then hold it twice, or the `fixed` one uses the old one."""
        clash = self.together & (label[:, None] == wanted)
        in_use = self.holds[fixed][:, None] & (label[:, None] == label)
        return jnp.where((clash | in_use).any(0), label, wanted)


def _best_flips(
    score: Float[Array, " hypotheses"],
    gain: Float[Array, " slots"],
    holds: Bool[Array, "hypotheses slots"],
    log_cutoff: float,
) -> tuple[Int[Array, " hypotheses"], Bool[Array, "hypotheses slots"], Float[Array, " hypotheses"]]:
    """Each survivor's parent, the slots at which it takes the less likely choice, and its score.

    No gain is positive, so a beam loses none of the best.
    """
    rows, slots = holds.shape
    order = by_top_k(gain, slots)

    def can_change(search: tuple[Array, ...]) -> Array:
        step, _, _, score = search
        return (step < slots) & (gain[order[step]] > jnp.maximum(score.min() - score.max(), log_cutoff))

    def visit(search: tuple[Array, ...]) -> tuple[Array, ...]:
        step, parent, flipped, score = search
        slot = order[step]
        options = jnp.concatenate([score, jnp.where(holds[parent, slot], score + gain[slot], IMPOSSIBLE)])
        chosen = by_top_k(options, rows)
        flips, source = divide(chosen, rows)
        flipped = flipped[source] | ((flips > 0)[:, None] & (jnp.arange(slots) == slot))
        return step + 1, parent[source], flipped, options[chosen]

    start: tuple[Array, ...] = jnp.int32(0), jnp.arange(rows, dtype=jnp.int32), jnp.zeros_like(holds), score
    _, parent, flipped, score = repeat_while(can_change, visit, start, slots)
    return parent, flipped, score


def _distances(existence: Float[Array, " slots"], moments: Moments) -> Float[Array, "slots slots"]:
    """Squared, in the first slot's standard deviations, between means, spreads and existences."""
    existence, (mean, covariance) = jax.lax.stop_gradient((existence, moments))
    std = linalg.stored(jnp.sqrt(jnp.maximum(linalg.diagonal(covariance), 1e-20)))
    scale, log_existence = linalg.stored(1 / std), linalg.stored(safe_log(existence))

    def squared(values: Array, scale: Array | float) -> Array:
        return ((values[:, None] - values) * scale) ** 2

    by_axis = (squared(m, k[:, None]) + 2 * squared(s, k[:, None]) for m, s, k in zip(mean, std, scale, strict=True))
    return linalg.add_up(by_axis) + squared(log_existence, 4.0)


def _as_bits(flags: Bool[Array, "bits sets"]) -> UInt32[Array, "words sets"]:
    words = jnp.pad(flags, [(0, -len(flags) % 32), (0, 0)]).reshape(-1, 32, flags.shape[1])
    return jnp.where(words, (1 << np.arange(32, dtype=np.uint32))[:, None], jnp.uint32(0)).sum(1, dtype=jnp.uint32)
