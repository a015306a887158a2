"""OSPA(2) and IDF1 between padded tracks and true paths, under `jit` and `vmap`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmember.metrics.assignment import best_matching


class Paths(NamedTuple):
    """Within any one window of scans, a column holds one label."""

    present: Bool[Array, "scans columns"]
    points: Float[Array, "scans space columns"]

    @classmethod
    def of(
        cls,
        points: Float[Array, "scans slots space"],
        present: Bool[Array, "scans slots"],
        label: Int[Array, "scans slots"],
        columns: int,
        window: int,
    ) -> tuple[Paths, Int[Array, ""]]:
        """From slots whose labels change from scan to scan. Also counts the points that found no column."""

        def place(carry: tuple[Array, Array], scan: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (owner, absence), (present, label) = carry, scan
            free = absence >= window
            known = present[:, None] & (label[:, None] == owner) & ~free
            new = present & ~known.any(1)
            placed = known | (new[:, None] & free & (new.cumsum()[:, None] == free.cumsum()))
            slot = jnp.where(placed, jnp.arange(len(label))[:, None], -1).max(0)
            return (jnp.where(slot >= 0, label[slot], owner), jnp.where(slot >= 0, 1, absence + 1)), slot

        start = jnp.zeros(columns, label.dtype), jnp.full(columns, window, jnp.int32)
        _, slot = jax.lax.scan(place, start, (present, label))
        chosen = jnp.take_along_axis(points, slot[..., None], axis=1)
        return cls(slot >= 0, jnp.swapaxes(chosen, 1, 2)), present.sum() - (slot >= 0).sum()

    def ending_at(self, scan: Int[Array, ""], window: int) -> Paths:
        """The last `window` scans up to this one, or as many as there are."""
        first = jnp.maximum(scan - window + 1, 0)
        present, points = (jax.lax.dynamic_slice_in_dim(leaf, first, window) for leaf in self)
        return Paths(present & (first + jnp.arange(window) <= scan)[:, None], points)


def ospa2(tracks: Paths, truth: Paths, cutoff: float | Float[Array, ""], order: float) -> Float[Array, ""]:
    """Two paths are as far apart as their mean cost over the scans in which either exists."""
    both, square = _meetings(tracks, truth, cutoff)
    shared, lives = both.sum(0), (truth.present.sum(0), tracks.present.sum(0))
    either = lives[0][:, None] + lives[1] - shared
    near = jnp.minimum(square, 1.0)
    total = jnp.where(both, jnp.sqrt(near) if order == 1 else near ** (order / 2), 0.0).sum(0) + (either - shared)
    cost = jnp.where(shared > 0, total / either, 1.0)
    matched, larger = _matched(1 - cost), jnp.maximum(*(jnp.count_nonzero(life) for life in lives))
    return cutoff * (((matched * cost).sum() + (larger - matched.sum())) / jnp.maximum(larger, 1)) ** (1 / order)


def idf1(tracks: Paths, truth: Paths, cutoff: float | Float[Array, ""]) -> Float[Array, ""]:
    """The share of all points that lie within the cutoff of their partner, when whole paths are paired at best."""
    both, square = _meetings(tracks, truth, cutoff)
    hits = (both & (square < 1)).sum(0).astype(float)
    return 2 * (_matched(hits) * hits).sum() / jnp.maximum(tracks.present.sum() + truth.present.sum(), 1)


def _meetings(
    tracks: Paths, truth: Paths, cutoff: float | Float[Array, ""]
) -> tuple[Bool[Array, "scans targets tracks"], Float[Array, "scans targets tracks"]]:
    """Whether both exist, and their squared distance in cutoffs."""
    axes = zip(jnp.unstack(truth.points / cutoff, axis=1), jnp.unstack(tracks.points / cutoff, axis=1), strict=True)
    square = sum((theirs[:, :, None] - ours[:, None]) ** 2 for theirs, ours in axes)
    return truth.present[:, :, None] & tracks.present[:, None], jnp.asarray(square)


def _matched(gain: Float[Array, "targets tracks"]) -> Bool[Array, "targets tracks"]:
    return best_matching(gain)[:, None] == jnp.arange(gain.shape[1])
