"""The multi-sensor multi-Bernoulli filter of Saucan, Coates and Rabbat."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.association.partitions import best_partitions
from jaxmember.association.ranking import IMPOSSIBLE, best, divide
from jaxmember.densities.base import MISS, safe_log, take_pairs
from jaxmember.filters.base import Posterior, State, key_or_unused
from jaxmember.filters.births import start_from_unexplained
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.estimates import likeliest_count
from jaxmember.filters.partitioning import PartitionFilter, Subsets, unexplained_given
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
    """log beta."""
    partitions: Bool[Array, "partitions subsets slots"]
    log_weight: Float[Array, " partitions"]
    """log alpha_P, but for a constant."""
    existence: Float[Array, "subsets slots"]
    """Of each slot's child by each subset, before pruning."""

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
        return self._associate(state.components, self._search_subsets(stacked, state, scan), scan)

    def _associate(self, prior: Components, subsets: Subsets, scan: Scans) -> Association:
        # phi: with no detection the target is either unseen or not there.
        unseen = prior.existence * jnp.exp(subsets.log_score[0])
        undetected = 1 - prior.existence + unseen
        detected = jnp.where(prior.existence > 0, safe_log(prior.existence) + subsets.log_score, IMPOSSIBLE)
        log_scores = detected.at[0].set(jnp.log(undetected))
        chosen, log_weight = best_partitions(
            log_scores, subsets.detections, scan.max_detections, self._order(prior), self.max_partitions
        )
        log_weight += subsets.log_count_factor((chosen & (subsets.detections[:, None] != MISS)).sum((2, 3)))

        # Summing alpha_P over the partitions that agree on a parent and its subset is the collapse.
        used = (jax.nn.softmax(log_weight)[:, None, None] * chosen).sum(0)
        existence = used.at[0].mul(unseen / undetected)
        return Association(prior.existence, subsets.detections, log_scores, chosen, log_weight, existence)

    def _update(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> Posterior:
        prior, subsets = state.components, self._search_subsets(model, state, scan)
        *_, log_weight, existence = self._associate(prior, subsets, scan)
        unexplained = unexplained_given(subsets.detections, existence, scan)
        components, count, dropped = self._prune(prior, subsets, existence)
        nursery = state.nursery.remember_pruned(existence[:, self.capacity :].sum(0), self.prune_threshold)
        claims = None
        if self.assigns:
            claims = Claims.of_subsets(subsets.detections, existence, prior.label, scan.max_detections)
            claims = claims.with_births(nursery, unexplained, model, scan, self.density)
        components, nursery, crowded_out = start_from_unexplained(
            components, nursery, unexplained, model, scan, self.density, self.prune_threshold, key
        )
        log_likelihood = jax.nn.logsumexp(log_weight) + subsets.log_background
        return Posterior(State(components, nursery), count, log_likelihood, unexplained, dropped + crowded_out, claims)

    def _order(self, prior: Components) -> Int[Array, " slots"]:
        """The beam is greedy, so established components choose first, then births, and empty slots never."""
        is_birth = jnp.arange(len(prior.existence)) >= self.capacity
        return best(jnp.where(prior.existence > 0, prior.existence - is_birth, -2.0), len(is_birth))

    def _prune(
        self, prior: Components, subsets: Subsets, existence: Float[Array, "subsets slots"]
    ) -> tuple[Components, Int[Array, ""], Int[Array, ""]]:
        alive = (existence > prior.floor).ravel()
        chosen = best(jnp.where(alive, existence.ravel(), 0.0), self.capacity)
        subset, parent = divide(chosen, existence.shape[1])
        belief = take_pairs(subsets.belief, subset, parent)
        children = Components(existence.ravel()[chosen], prior.label[parent], prior.floor[parent], belief)
        count = likeliest_count(children.keep(alive[chosen]).existence)
        wanted = jnp.minimum(alive.sum(dtype=jnp.int32), self.components_per_target * jnp.maximum(count, 1))
        return children.keep(jnp.arange(self.capacity) < wanted), count, jnp.maximum(wanted - self.capacity, 0)
