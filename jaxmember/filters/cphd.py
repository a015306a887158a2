"""The multi-sensor CPHD recursion that MS-CPHD and MS-TCPHD share (Nannuru et al., 2016).

The components' weights form the PHD, and the state carries the law of the number of targets beside them.
"""

from __future__ import annotations

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxmember.association.partitions import best_partitions
from jaxmember.association.ranking import IMPOSSIBLE, best, is_possible
from jaxmember.densities.base import MISS, Belief, normalise, safe_log, take_pairs
from jaxmember.filters import cardinality
from jaxmember.filters.base import Posterior, State
from jaxmember.filters.cardinalised import Cardinalised, law_of
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.merging import reduced
from jaxmember.filters.partitioning import PartitionFilter, Subsets, unexplained_given
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.settings import check_number


class Families(NamedTuple):
    """The best families of disjoint subsets, over a short list of the subsets that they use."""

    detections: Int[Array, "sensors listed"]
    subset: Int[Array, " listed"]
    proposer: Int[Array, " listed"]
    """With `subset`, where in the subset beam each came from."""
    uses: Bool[Array, "families listed"]
    valid: Bool[Array, " families"]
    unlisted: Int[Array, ""]
    """Subsets that found no room on the list."""


class Targets(NamedTuple):
    """The target that each listed subset W implies."""

    log_evidence: Float[Array, " listed"]
    """log d_W."""
    parent: Int[Array, "listed parents"]
    share: Float[Array, "listed parents"]
    belief: Belief
    """Each parent updated with the subset, in the order of `parent.ravel()`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class CPHD(PartitionFilter, Cardinalised):
    merge_threshold: float = 4.0
    """Components within this squared Mahalanobis distance merge after the update. Zero merges none."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("merge_threshold", self.merge_threshold, 0)

    @abc.abstractmethod
    def _imply_targets(
        self,
        families: Families,
        subsets: Subsets,
        log_share: Float[Array, " slots"],
        model: StackedModel,
        state: State,
        scan: Scans,
    ) -> Targets: ...

    def update(self, model: StackedModel, state: State, scan: Scans, key: PRNGKeyArray) -> Posterior:
        merge_key, birth_key = jax.random.split(key)
        prior, subsets = state.components, self.search_subsets(model, state, scan)
        share = normalise(prior.existence, axis=0) * (prior.existence > 0)
        log_share = jnp.where(prior.existence > 0, safe_log(share), IMPOSSIBLE)
        families = self._best_families(prior, subsets, scan)
        targets = self._imply_targets(families, subsets, log_share, model, state, scan)

        unseen = share * jnp.exp(subsets.log_score[0])
        claimed = (families.uses & (families.detections[:, None] != MISS)).sum(-1)
        log_weight = jnp.where(families.uses, targets.log_evidence, 0.0).sum(1) + subsets.log_count_factor(claimed)
        log_weight = jnp.where(families.valid, log_weight, IMPOSSIBLE)[:, None]
        sizes = families.uses.sum(1)
        joint = log_weight + cardinality.log_derivative_terms(law_of(state), sizes, unseen.sum())
        log_total = jax.nn.logsumexp(joint)
        chances = jnp.exp(joint - log_total)
        used = (chances.sum(1)[:, None] * families.uses).sum(0)
        # alpha_0 gamma is the expected number of targets that no subset accounts for.
        undetected = (chances * jnp.maximum(jnp.arange(joint.shape[1]) - sizes[:, None], 0)).sum()
        law = jnp.maximum(jax.nn.logsumexp(joint, axis=0) - log_total, IMPOSSIBLE)
        count = jnp.argmax(law).astype(jnp.int32)

        slots = jnp.arange(len(share))
        legacy = prior._replace(
            existence=undetected * jax.nn.softmax(log_share + subsets.log_score[0]) * (share > 0),
            belief=take_pairs(subsets.belief, jnp.zeros_like(slots), slots),
        )
        parent = targets.parent.ravel()
        detected = Components(
            (used[:, None] * targets.share).ravel(), prior.label[parent], prior.floor[parent], targets.belief
        )
        limit = self.components_per_target * jnp.maximum(count, 1)
        kept, dropped = reduced(
            detected.join(legacy), self.density, self.merge_threshold, self.capacity, merge_key, limit
        )

        unexplained = unexplained_given(families.detections, used, scan)
        nursery = state.nursery.remember_pruned(legacy.existence[self.capacity :], self.prune_threshold)
        claims = None
        if self.assigns:
            made = used * (families.detections[:, None] == jnp.arange(scan.max_detections)[:, None])
            heir = prior.label[targets.parent[jnp.arange(len(used)), targets.share.argmax(1)]]
            claims = Claims.strongest(made, heir, used, shares_labels=True)
        dropped += families.unlisted + (law[-1] > jnp.log(1e-6))
        posterior = Posterior(
            State(kept, nursery), count, log_total + subsets.log_background, unexplained, dropped, claims
        )
        posterior = self._with_new_tracks(posterior, model, scan, birth_key)
        if model.detection_birth is not None:
            law = cardinality.add_poisson(law, posterior.state.components.existence.sum() - kept.existence.sum())
        return posterior._replace(state=posterior.state._replace(log_cardinality=law))

    def _best_families(self, prior: Components, subsets: Subsets, scan: Scans) -> Families:
        """The partition beam takes or leaves each distinct subset, best first, and so meets a family once.

        A PHD component may stand for several targets, so it may supply several of a family's subsets.
        """
        sensors, _, slots = subsets.detections.shape
        detections = subsets.detections[:, 1:].reshape(sensors, -1)
        gain = jnp.where(prior.existence > 0, safe_log(prior.existence) + subsets.log_score[1:], IMPOSSIBLE).ravel()
        order = best(gain, len(gain))
        detections, gain = detections[:, order], gain[order]
        place = jnp.arange(len(gain))
        repeats = ((detections[:, :, None] == detections[:, None]).all(0) & (place[:, None] < place)).any(0)
        options = jnp.stack([jnp.zeros_like(gain), jnp.where(repeats, IMPOSSIBLE, gain)])
        nothing_or_subset = jnp.stack([jnp.full_like(detections, MISS), detections], axis=1)
        chosen, log_weight = best_partitions(
            options, nothing_or_subset, scan.max_detections, place, self.max_partitions
        )

        valid = is_possible(log_weight)
        uses = chosen[:, 1] & valid[:, None]
        # The cap allows several components a target, so far fewer subsets than slots are ever in use.
        room = min(-(-self.capacity // 2), len(gain))
        listed = best(uses.any(0), room)
        subset, proposer = jnp.divmod(order[listed], slots)
        unlisted = jnp.maximum(uses.any(0).sum(dtype=jnp.int32) - room, 0)
        return Families(detections[:, listed], subset + 1, proposer, uses[:, listed], valid, unlisted)
