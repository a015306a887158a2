"""The multi-sensor multi-Bernoulli filter of Saucan, Coates and Rabbat.

Here and in `partitioning` and `association`, equations have their numbers in the paper, arXiv:1609.05108.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.association.partitions import best_partitions
from jaxmember.association.ranking import IMPOSSIBLE, best
from jaxmember.densities.base import MISS, safe_log
from jaxmember.filters.base import State
from jaxmember.filters.components import Components
from jaxmember.filters.loop import key_or_unused
from jaxmember.filters.partitioning import PartitionFilter, Subsets
from jaxmember.models.model import Model
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.pytree import describe


class Association(NamedTuple):
    """One update from the inside. The slots are the state's, then the Gaussian births'."""

    predicted_existence: Float[Array, " slots"]
    subsets: Int[Array, "sensors subsets slots"]
    """Each sensor's detection in each subset W, or -1 for a miss."""
    log_score: Float[Array, "subsets slots"]
    """log beta, which is phi[1] of equation (17) with each detection's factor divided by the clutter rate."""
    partitions: Bool[Array, "partitions subsets slots"]
    log_weight: Float[Array, " partitions"]
    """log alpha_P of equation (19), but for a constant."""
    existence: Float[Array, "subsets slots"]
    """Of each slot's child by each subset, before pruning: equation (23), summed over the partitions."""

    def __repr__(self) -> str:
        return describe(self)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MSMeMBer(PartitionFilter):
    """The paper's filter: a beam of subsets for each component, then a beam of partitions over them.

    It loses tracks when targets come close, since all of a track's subsets can clash with its neighbours'.
    """

    name = "ms-member"

    @functools.partial(jax.jit, static_argnums=0)
    def explain(self, model: Model, state: State, scan: Scans, key: PRNGKeyArray | None = None) -> Association:
        """The subsets and partitions that `step` would form from the same arguments."""
        self._check_inputs(model, state, scan, key, rank=0)
        predict_key, birth_key, _ = jax.random.split(key_or_unused(key), 3)
        stacked = StackedModel.of(model)
        self = self._for(stacked)
        stacked, state, scan = self._anticipate(stacked, state, scan, predict_key, birth_key)
        return self._associate(state.components, self.search_subsets(stacked, state, scan), scan)

    def weigh_subsets(
        self, prior: Components, subsets: Subsets, scan: Scans
    ) -> tuple[Float[Array, "subsets slots"], Float[Array, ""]]:
        *_, log_weight, existence = self._associate(prior, subsets, scan)
        return existence, jax.nn.logsumexp(log_weight)

    def _associate(self, prior: Components, subsets: Subsets, scan: Scans) -> Association:
        # phi, equation (17): with no detection the target is either unseen or not there.
        unseen = prior.existence * jnp.exp(subsets.log_score[0])
        undetected = 1 - prior.existence + unseen
        detected = jnp.where(prior.existence > 0, safe_log(prior.existence) + subsets.log_score, IMPOSSIBLE)
        log_scores = detected.at[0].set(jnp.log(undetected))
        chosen, log_weight = best_partitions(
            log_scores, subsets.detections, scan.max_detections, self._order(prior), self.max_partitions
        )
        # K_P completes the numerator of equation (19).
        log_weight += subsets.log_count_factor((chosen & (subsets.detections[:, None] != MISS)).sum((2, 3)))

        # Equation (23). Summing alpha_P over the partitions that agree on a parent and its subset is the collapse.
        used = (jax.nn.softmax(log_weight)[:, None, None] * chosen).sum(0)
        existence = used.at[0].mul(unseen / undetected)
        return Association(prior.existence, subsets.detections, log_scores, chosen, log_weight, existence)

    def _order(self, prior: Components) -> Int[Array, " slots"]:
        """The beam is greedy, so established components choose first, then births, and empty slots never."""
        is_birth = jnp.arange(len(prior.existence)) >= self.capacity
        return best(jnp.where(prior.existence > 0, prior.existence - is_birth, -2.0), len(is_birth))
