"""The truncated multi-sensor CPHD filter, from the paper's last appendix."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmember.densities.base import take_pairs
from jaxmember.filters.base import State
from jaxmember.filters.cphd import CPHD, Families, Targets
from jaxmember.filters.partitioning import Subsets
from jaxmember.models.scans import Scans
from jaxmember.models.stacked import StackedModel


@dataclasses.dataclass(frozen=True, kw_only=True)
class MSTCPHD(CPHD):
    """A subset updates only the component that scores it best. That is MS-CPHD while targets stay apart."""

    name = "ms-tcphd"

    def _imply_targets(
        self,
        families: Families,
        subsets: Subsets,
        log_share: Float[Array, " slots"],
        model: StackedModel,
        state: State,
        scan: Scans,
    ) -> Targets:
        subset, proposer = families.subset, families.proposer
        log_evidence = log_share[proposer] + subsets.log_score[subset, proposer]
        return Targets(
            log_evidence, proposer[:, None], jnp.ones((len(proposer), 1)), take_pairs(subsets.belief, subset, proposer)
        )
