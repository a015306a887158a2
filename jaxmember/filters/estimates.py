"""From components to reported targets."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.filters.components import Components
from jaxmember.platforms.arrays import count_law
from jaxmember.pytree import describe, with_fields


class Estimates(NamedTuple):
    """Every slot of a filter, by falling existence. The tracks are those where `reported` holds."""

    reported: Bool[Array, "*scans slots"]
    label: Int[Array, "*scans slots"]
    """Stable over time, and unique among the reported."""
    existence: Float[Array, "*scans slots"]
    mean: Float[Array, "*scans slots state"]
    covariance: Float[Array, "*scans slots state state"]

    def __repr__(self) -> str:
        return describe(self)


DetailedEstimates = with_fields(Estimates, "DetailedEstimates", "mode_probability", "class_probability")
"""Of a model with motion modes or classes. Their chances are `[*scans, slots, modes]` and `[..., classes]`."""
MarkedEstimates = with_fields(DetailedEstimates, "MarkedEstimates", "marks")
"""Of a model whose tracks remember marks: what each of `Model.memories` reports, side by side on the last axis."""


def likeliest_count(existence: Float[Array, " slots"]) -> Int[Array, ""]:
    return jnp.argmax(count_law(jax.lax.stop_gradient(existence))).astype(jnp.int32)


def separate_labels(
    components: Components, reported: Bool[Array, " slots"], next_label: Int[Array, ""]
) -> tuple[Components, Int[Array, ""]]:
    """Where reported components share a label, the first and strongest keeps it and the others get new ones."""
    label = components.label
    earlier = np.tri(len(label), k=-1, dtype=bool)
    repeats = reported & ((label[:, None] == label) & reported & earlier).any(1)
    fresh = next_label + (repeats & earlier).sum(1, dtype=jnp.int32)
    return components._replace(label=jnp.where(repeats, fresh, label)), next_label + repeats.sum(dtype=jnp.int32)
