"""The multi-sensor cardinalised PHD filter."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.association.ranking import best
from jaxmember.densities.base import Belief, take_pairs
from jaxmember.filters.base import State
from jaxmember.filters.births import Background
from jaxmember.filters.cphd import CPHD, Families, Targets
from jaxmember.filters.partitioning import Subsets
from jaxmember.models.look import Look
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel
from jaxmember.settings import check_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class MSCPHD(CPHD):
    """Every subset updates every component of the PHD, whichever of them proposed it."""

    max_parents: int = 4
    """All components count towards a subset's weight. The likeliest this many keep their update, and share it."""

    name = "ms-cphd"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("max_parents", self.max_parents, 65_536)

    def _imply_targets(
        self,
        families: Families,
        subsets: Subsets,
        log_share: Float[Array, " slots"],
        model: StackedModel,
        state: State,
        scan: Scans,
    ) -> Targets:
        def take_in(carry: tuple[Belief, Array], look: Look) -> tuple[Belief, Array]:
            belief, log_score = carry
            detection = families.detections[look.index][:, None]
            belief, log_likelihood = self.density.forecast(belief, look).condition(detection)
            background = Background.of(state.nursery, model, look)
            return belief, log_score + log_likelihood - background.log_intensity_at(detection)

        listed = len(families.proposer)
        start = self.density.branch(state.components.belief, listed), jnp.tile(log_share, (listed, 1))
        belief, log_score = model.fold(take_in, start, scan)
        parent = best(log_score.T, min(self.max_parents, len(log_share))).T
        share = jax.nn.softmax(jnp.take_along_axis(log_score, parent, axis=1), axis=1)
        updated = take_pairs(belief, jnp.repeat(jnp.arange(listed), parent.shape[1]), parent.ravel())
        return Targets(jax.nn.logsumexp(log_score, axis=1), parent, share, updated)
