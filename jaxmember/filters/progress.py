"""What a filter adds up as it takes in a scan's sensors one after another."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmember.filters.base import Posterior
from jaxmember.filters.births import Background
from jaxmember.filters.claims import Claims
from jaxmember.models.look import Look
from jaxmember.models.scans import Scans


class Progress(NamedTuple):
    """A `Posterior` given the looks so far."""

    state: Any
    """In the filter's own form."""
    log_likelihood: Float[Array, ""]
    unexplained: Float[Array, "sensors detections"]
    dropped: Int[Array, ""]
    claims: Claims | None

    @classmethod
    def first(cls, state: Any, scan: Scans, assigns: bool) -> Progress:
        claims = Claims.none(scan.mask.shape) if assigns else None
        return cls(state, jnp.zeros(()), jnp.zeros(scan.mask.shape), jnp.int32(0), claims)

    def after(
        self, look: Look, background: Background, log_evidence: Array, unclaimed: Array, dropped: Array | int
    ) -> Progress:
        """With one more look's totals, which are as in a `Correction`."""
        return self._replace(
            log_likelihood=self.log_likelihood + log_evidence + background.log_likelihood(look),
            unexplained=self.unexplained.at[look.index].set(unclaimed * look.mask),
            dropped=self.dropped + dropped,
        )

    def finished(self, state: Any, target_count: Int[Array, ""], dropped: Int[Array, ""]) -> Posterior:
        """Given the pruned state, and what the pruning dropped."""
        return Posterior(
            state, target_count, self.log_likelihood, self.unexplained, self.dropped + dropped, self.claims
        )
