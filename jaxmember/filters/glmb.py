"""The delta generalised labelled multi-Bernoulli filter, with joint prediction and update (Vo, Vo and Hoang, 2017)."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxmember.association.ranking import by_top_k
from jaxmember.filters.base import Posterior
from jaxmember.filters.pmbm import PMBM
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class GLMB(PMBM):
    """A mixture whose hypotheses also say which tracks exist, so that it needs more of them than `PMBM` does.

    Each scan ranks the assignments of detections, and then the deaths of the tracks that were missed. It reports
    the likeliest hypothesis among those with the likeliest number of targets.
    """

    max_hypotheses: int = 64
    report_threshold: float = 0.5
    """A track that a detection starts with no more existence than this is a birth of the next scan."""

    name = "glmb"

    def update(self, model: StackedModel, state: Any, scan: Scans, key: PRNGKeyArray) -> Posterior:
        posterior = super().update(model, state, scan, key)
        mixture: Any = posterior.state
        existence, label = mixture.components.existence, mixture.components.label
        # Decided now, nearly every new track would be lost before a second detection could confirm it.
        due = (existence > 0) & ((label < state.nursery.next_label) | (existence > self.report_threshold))
        hypotheses = mixture.hypotheses.decided(existence, due, math.log(max(self.hypothesis_threshold, 1e-18)))
        hypotheses = hypotheses.without_repeats()

        sizes, support = (hypotheses.holds & due).sum(1, dtype=jnp.int32), hypotheses.support
        # Of equal maxima argmax gives the first, which is the likeliest hypothesis of that size.
        best = jnp.argmax(jnp.where(sizes[:, None] == sizes, jnp.exp(hypotheses.log_weight), 0.0).sum(1))
        components = mixture.components._replace(existence=jnp.where(due, 1.0, existence)).keep(support > 0)
        order = by_top_k(components.existence * support + 2 * (hypotheses.holds[best] & due), self.capacity)
        hypotheses = hypotheses._replace(holds=hypotheses.holds[:, order])
        mixture = mixture._replace(components=components.take(order), hypotheses=hypotheses)
        return posterior._replace(state=mixture, target_count=sizes[best])
