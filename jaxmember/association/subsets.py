"""One step of the subset beam: the paper's Algorithm 1, for all components at once."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmember.association.ranking import divide, nearly_best
from jaxmember.gradients import kept


class Extension(NamedTuple):
    parent: Int[Array, "paths slots"]
    detection: Int[Array, "paths slots"]
    """The detection that the path gains, or -1 for a miss."""


def best_extensions(scores: Float[Array, "outcomes parents slots"], count: int) -> Extension:
    """The best pairs of a path and an outcome. Outcome 0 is a miss, and outcome n + 1 is detection n."""
    return _extension(nearly_best(scores, count), scores.shape[1])


def extend_subsets(log_scores: Float[Array, "outcomes paths slots"], mask: Bool[Array, " detections"]) -> Extension:
    """Keep the beam's width, by the scores of equation (26). Path 0 stays the one that every sensor missed."""
    outcomes, paths, _ = log_scores.shape
    last_real = jnp.where(mask, jnp.arange(1, outcomes, dtype=jnp.int32), 0).max()
    all_missed = np.arange(outcomes * paths).reshape(outcomes, paths, 1) == 0
    others = kept(nearly_best(jnp.where(all_missed, -jnp.inf, log_scores), paths - 1, (1 + last_real) * paths))
    return _extension(jnp.concatenate([jnp.zeros_like(others[:1]), others]), paths)


def _extension(index: Int[Array, "paths slots"], parents: int) -> Extension:
    outcome, parent = divide(index, parents)
    return Extension(parent, outcome - 1)
