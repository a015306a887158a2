"""The global nearest neighbour tracker, with track scores (Blackman and Popoli, 1999)."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmember.association.assignments import best_assignments
from jaxmember.association.ranking import IMPOSSIBLE
from jaxmember.densities.base import MISS, safe_log
from jaxmember.filters.births import Background
from jaxmember.filters.claims import Claims
from jaxmember.filters.components import Components
from jaxmember.filters.hypotheses import Hypotheses
from jaxmember.filters.sequential import Correction, SequentialFilter
from jaxmember.models.look import Look
from jaxmember.settings import check_count, check_number


@dataclasses.dataclass(frozen=True, kw_only=True)
class GNN(SequentialFilter):
    """Takes each sensor's likeliest assignment of detections to tracks as the truth.

    A track's score is the log-odds of its existence, to which each hit or miss adds its log-likelihood ratio.
    It is confirmed above `report_threshold`, and deleted at `prune_threshold`.
    """

    max_hypotheses: int = 32
    """The partial assignments that the search for the best one keeps."""
    max_candidates: int = 4
    """The tracks that are tried for each detection."""
    report_threshold: float = 0.5

    name = "gnn"
    shares_labels = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_hypotheses", self.max_hypotheses, 4096)
        check_count("max_candidates", self.max_candidates, 64)
        check_number("report_threshold", self.report_threshold, 0, 1)

    def correct(self, components: Components, look: Look, background: Background, key: PRNGKeyArray) -> Correction:
        existence, slots = components.existence, len(components.existence)
        forecast = self.density.forecast(self.density.branch(components.belief, 1), look)
        if_missed = 1 - forecast.detection_probability[0]
        if_hit = background.likelihood_ratio(forecast.log_likelihood(), look)[:, 0]

        def evidence(ratio: Array) -> Array:
            return 1 - existence + existence * ratio

        gains = jnp.where(if_hit > if_missed, safe_log(evidence(if_hit)) - jnp.log(evidence(if_missed)), IMPOSSIBLE)
        root = Hypotheses.nobody(self.max_hypotheses, 0).padded(slots, held=True)
        found = best_assignments(root.log_weight, root.holds, gains, self.max_candidates, log_cutoff=0.0)
        assigned = (found.slot[0][:, None] == jnp.arange(slots)) & (existence > 0)

        hit = assigned.any(0)
        ratio = jnp.where(hit, (assigned * if_hit).sum(0), if_missed)
        belief, _ = forecast.condition(jnp.where(hit, assigned.argmax(0), MISS)[None])
        updated = components._replace(
            existence=jnp.minimum(existence * ratio / evidence(ratio), 1.0),
            belief=self.density.merge(belief, jnp.ones((1, slots))),
        )
        made = assigned * updated.existence
        claims = Claims.strongest(made, updated.label, updated.existence) if self.assigns else None
        return Correction(updated, 1 - made.sum(1), jnp.log(evidence(ratio)).sum(), claims=claims)

    def count_targets(self, existence: Float[Array, " slots"]) -> Int[Array, ""]:
        return (existence > self.report_threshold).sum(dtype=jnp.int32)
